"""Pixel sizes come out as the instrument meant them, or not at all."""

import re
from pathlib import Path

import pytest
import tifffile
from samples import noisy


def stated(path):
    with tifffile.TiffFile(path) as file:
        pairs = re.findall(r'(?:PhysicalSize|Time)([XYZ]|Increment)="(.*?)"', file.ome_metadata)
    return {name: float(value) for name, value in pairs}


@pytest.mark.parametrize(
    ("name", "nanometres"), [("TVIPS_bin4.tif", 1.42), ("test_tiff_Zeiss_SEM_512pix.tif", 11.65)]
)
def test_real_files_of_makers(run, data, name, nanometres):
    run(data / "makers" / name, "out.ome.tif")
    assert 1e3 * stated("out.ome.tif")["X"] == pytest.approx(nanometres, rel=2e-3)


def test_zeiss_gives_the_size_for_a_line_of_1024_pixels(run):
    tag = "0\r\n0\r\n0\r\n5e-009\r\nAP_PIXEL_SIZE\r\nPixel Size = 5 nm\r\n"
    pixels = noisy()
    tifffile.imwrite("in.tif", pixels, metadata=None, extratags=[(34118, 2, None, tag, True)])
    run("in.tif", "out.ome.tif")
    assert stated("out.ome.tif")["X"] * pixels.shape[1] == pytest.approx(1024 * 5e-3)


def test_a_makers_tag_never_replaces_a_size_in_the_standard_fields(run):
    tag = (34118, 2, None, "0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 9 nm\r\n", True)
    size = {"resolution": (8e6, 8e6), "resolutionunit": "centimeter"}
    tifffile.imwrite("in.tif", noisy(), metadata=None, extratags=[tag], **size)
    run("in.tif", "out.ome.tif")
    assert stated("out.ome.tif")["X"] == pytest.approx(1.25e-3)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"unit": "nm", "zunit": "um", "spacing": 0.5}, {"X": 2e-4, "Y": 2e-4, "Z": 0.5}),
        ({"unit": "um", "yunit": "mm"}, {"X": 0.2, "Y": 200, "Z": 1}),
        ({"unit": "\\u00C5", "spacing": 2}, {"X": 2e-5, "Y": 2e-5, "Z": 2e-4}),
        ({"axes": "TYX", "unit": "pixel", "tunit": "ms", "finterval": 50}, {"Increment": 0.05}),
    ],
)
def test_imagej_units(run, fields, expected):
    fields = {"axes": "ZYX"} | fields
    tifffile.imwrite("in.tif", noisy(3), imagej=True, resolution=(5, 5), metadata=fields)
    run("in.tif", "out.ome.tif")
    assert stated("out.ome.tif") == pytest.approx(expected)


@pytest.mark.parametrize(("target", "lost"), [("nii", False), ("mrc", False), ("npy", True)])
def test_the_size_is_named_as_lost_only_if_it_is(run, target, lost):
    fields = {"axes": "ZYX", "unit": "um", "spacing": 0.5}
    tifffile.imwrite("in.tif", noisy(3), imagej=True, resolution=(5, 5), metadata=fields)
    assert ("pixel size" in run("in.tif", f"out.{target}")) == lost


def test_an_uncalibrated_nd2_file_gets_no_size(run, data):
    content = (data / "native" / "cluster.nd2").read_bytes()
    for name, size in ("bCalibrated", 1), ("dCalibration", 8):
        key = f"{name}\0".encode("utf-16-le")
        content = re.sub(re.escape(key) + b"." * size, key + bytes(size), content, flags=re.DOTALL)
    Path("in.nd2").write_bytes(content)
    run("in.nd2", "out.ome.tif")
    assert not stated("out.ome.tif").keys() & {"X", "Y"}
