"""FITS, MRC, the microscopes' own files, and the newer formats of photographs."""

import re
import struct
import sys
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from samples import PHOTO, is_clean, noisy

from nlmlearn.io import Picture, read_image, read_pages, write_image, write_pages


def ome_pixels(path):
    with tifffile.TiffFile(path) as file:
        images = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        pixels = [image["Pixels"] for image in np.atleast_1d(images)]
        return pixels, [series.axes for series in file.series], [s.asarray() for s in file.series]


def test_real_fits_and_mrc_files_keep_their_headers(run, data):
    for name in "extensions.fits", "gc_msx_e.fits":
        assert "does not keep" not in run(data / "native" / name, "out")
        with fits.open(data / "native" / name) as old, fits.open(f"out/{name}") as new:
            for before, after in zip(old, new, strict=True):
                ours = [card for card in after.header.cards if "nlmlearn" in card.image]
                rest = [card.image for card in after.header.cards if card not in ours]
                assert len(ours) == 1 and rest == [card.image for card in before.header.cards]
            assert all((a.data != b.data).any() for a, b in zip(old, new, strict=True))
    run(source := data / "native/HAADFscan.mrc", "out.mrc")
    with mrcfile.open(source) as old, mrcfile.open("out.mrc") as new:
        assert old.extended_header.tobytes() == new.extended_header.tobytes()
        assert old.header.cella == new.header.cella and new.header.dmax == new.data.max()


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.fit"])
@pytest.mark.parametrize("options", ["", "--dtype float32"])
def test_every_extension_of_a_fits_file(run, name, options):
    scaled = fits.ImageHDU(noisy(dtype="i2") * 4, name="SCI")
    scaled.data[:9] = -32768
    scaled.header.update(BSCALE=0.25, BZERO=100.0, BLANK=-32768, CRVAL1=12.5, DATAMAX=999)
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1.5])])
    units = [
        fits.PrimaryHDU(noisy(2, dtype="u2") + 40000),
        scaled,
        fits.ImageHDU(noisy(dtype="f4"), name="ERR"),
        fits.ImageHDU(noisy(dtype="u2"), name="DQ"),
        table,
        fits.CompImageHDU(noisy(dtype="i4"), name="PACKED"),
    ]
    fits.HDUList(units).writeto(name, checksum=True)
    assert run(name, "out", options) == ""
    with fits.open(f"out/{name}", checksum=True) as new:
        assert all(unit.verify_checksum() == 1 for unit in new)
        assert new[1].header.get("BSCALE") == (None if options else 0.25)
        assert new[0].data.dtype.kind == ("f" if options else "u") and is_clean(new[0].data - 4e4)
        assert np.isnan(new[1].data[:9]).all() and new[1].header["CRVAL1"] == 12.5
        assert new[1].header["DATAMAX"] == pytest.approx(np.nanmax(new[1].data))
        assert is_clean(np.where(np.isnan(new[1].data), PHOTO, new[1].data - 100))
        np.testing.assert_array_equal(new["ERR"].data, noisy(dtype="f4"))
        np.testing.assert_array_equal(new["DQ"].data, noisy(dtype="u2"))
        assert new[4].data["x"] == 1.5 and is_clean(new["PACKED"].data)


@pytest.mark.parametrize("dtype", ["i2", ">f4", "u2"])
@pytest.mark.parametrize("name", ["a.rec", "a.mrc.gz"])
def test_an_mrc_volume(run, dtype, name):
    with mrcfile.new(name, noisy(6, dtype=dtype), "gzip" if "gz" in name else None) as file:
        file.voxel_size, file.header.origin = 1.5, (1, 2, 3)
    for folder, options in ("same", "--volume"), ("floats", "--dtype float32"):
        assert run(".", folder, options) == "" and mrcfile.validate(f"{folder}/{name}")
        with mrcfile.open(f"{folder}/{name}") as file:
            assert file.voxel_size.x == 1.5 and file.header.origin.z == 3 and is_clean(file.data)


def test_imods_bytes_are_unsigned(run):
    mrcfile.new("in.mrc", noisy().view("i1")).close()
    data = bytearray(Path("in.mrc").read_bytes())
    struct.pack_into("<ii", data, 152, 1146047817, 0)
    Path("in.mrc").write_bytes(data)
    run("in.mrc", "out.mrc")
    assert is_clean(mrcfile.read("out.mrc").view("u1"))


def test_a_real_nd2_file(run, data):
    pytest.importorskip("bioio_nd2")
    assert "record of the instrument" in run(data / "native/cluster.nd2", "out")
    (pixels,), axes, (array,) = ome_pixels("out/cluster.ome.tif")
    assert axes == ["TCZYX"] and array.shape == (3, 2, 10, 31, 38)
    assert pixels["PhysicalSizeZ"] == 0.5 and pixels["Channel"][0]["Name"] == "5-FAM/pH 9.0"
    assert np.corrcoef(array.ravel(), read_image(data / "native/cluster.nd2").ravel())[0, 1] > 0.9


def test_a_real_czi_file_with_two_scenes(run, data):
    pytest.importorskip("aicspylibczi")
    run(source := data / "native/xyz__multiple_images.czi", "out.ome.tif")
    pixels, axes, arrays = ome_pixels("out.ome.tif")
    assert axes == ["ZYX"] * 2 and pixels[1]["PhysicalSizeX"] == pytest.approx(0.1956, abs=1e-4)
    for before, after in zip(read_image(source), arrays, strict=True):
        assert 0.8 < np.corrcoef(before.ravel(), after.ravel())[0, 1] < 1
    assert "use .ome.tif" in run(source, "out.nii", code=1)


def test_a_czi_in_colour_comes_as_rgb(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    rgb = np.dstack(noisy(3))
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        file.write(np.ascontiguousarray(rgb[..., ::-1]))
        file.write_metadata(scale_x=1e-6, scale_y=1e-6)
    np.testing.assert_array_equal(read_image(tmp_path / "a.czi"), rgb)


def test_a_lif_file(run):
    pytest.importorskip("liffile")
    stack, name = noisy(3), "MemBlock_1"
    dimensions = "".join(
        f'<DimensionDescription DimID="{i}" NumberOfElements="{n}" Origin="0" Unit="m" '
        f'Length="{(n - 1) * 2e-6}" BytesInc="{step}" BitInc="0"/>'
        for i, n, step in ((1, 56, 1), (2, 48, 56), (3, 3, 56 * 48))
    )
    text = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Children><Element Name="cells">'
        '<Data><Image><ImageDescription><Channels><ChannelDescription DataType="0" ChannelTag="0" '
        'Resolution="8" Min="0" Max="255" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="0" '
        f'BitInc="0" NameOfMeasuredQuantity=""/></Channels><Dimensions>{dimensions}</Dimensions>'
        f'</ImageDescription></Image></Data><Memory Size="{stack.size}" MemoryBlockID="{name}"/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )
    Path("in.lif").write_bytes(
        struct.pack("<IIBI", 0x70, 2 * len(text) + 5, 0x2A, len(text))
        + text.encode("utf-16-le")
        + struct.pack("<IIBQBI", 0x70, 2 * len(name) + 14, 0x2A, stack.size, 0x2A, len(name))
        + name.encode("utf-16-le")
        + stack.tobytes()
    )
    run("in.lif", "out")
    (pixels,), axes, (array,) = ome_pixels("out/in.ome.tif")
    assert axes == ["ZYX"] and is_clean(array) and pixels["PhysicalSizeZ"] == pytest.approx(2)


@pytest.mark.parametrize("lossless", [True, False])
def test_webp(run, lossless):
    exif = Image.Exif()
    exif[271] = "Maker"
    Image.fromarray(noisy()).save("in.webp", lossless=lossless, quality=100, exif=exif, xmp=b"<x/>")
    assert run("in.webp", "out.webp") == ""
    assert (b"VP8L" in Path("out.webp").read_bytes()) == lossless
    with Image.open("out.webp") as image:
        assert image.getexif()[271] == "Maker" and image.info["xmp"] == b"<x/>"
        assert np.std(np.asarray(image)[..., 1] - PHOTO) < 0.8 * np.std(noisy() - PHOTO)
    Image.fromarray(noisy()).save("film.webp", append_images=[Image.fromarray(noisy() // 2)])
    assert "animation" in run("film.webp", "other.webp", code=1)


def test_jpeg_2000_keeps_its_depth_and_boxes(run):
    picture = Picture(noisy(dtype="u2"), bits=12, dpi=(1000, 500))
    write_pages("in.jp2", [replace(picture, details={"boxes": [(b"xml ", b"<a/>")]})])
    assert run("in.jp2", "out.jp2") == "" and b"xml <a/>" in Path("out.jp2").read_bytes()
    (page,) = read_pages("out.jp2")
    assert page.bits == 12 and is_clean(page.pixels)
    with Image.open("out.jp2") as image:
        assert image.info["dpi"] == pytest.approx((1000, 500))
    assert "box xml" in run("in.jp2", "out.png")


def test_a_real_heic_file(run, data):
    source = data / "native/L_exif_xmp_iptc.heic"
    assert "does not keep" not in run(source, "out.heic")
    old, new = pillow_heif.open_heif(source), pillow_heif.open_heif("out.heic")
    assert all(old.info[key] == new.info[key] for key in ("exif", "metadata"))
    ours = rb"<rdf:li [^>]*><stEvt:action>filtered<.*?</rdf:li>"
    assert re.sub(ours, b"", new.info["xmp"]) == old.info["xmp"] != new.info["xmp"]
    assert new.mode == old.mode and np.abs(np.asarray(new) - 1.0 * np.asarray(old)).mean() < 5


def test_heic_keeps_its_depth_and_is_turned_once(run):
    exif, pixels = Image.Exif(), np.dstack([noisy(dtype="u2")] * 3) * 4
    exif[274] = 6
    heif = pillow_heif.from_bytes("RGB;10", (56, 48), pixels.tobytes())
    heif.add_frombytes("L", (56, 48), noisy().tobytes())
    heif.save("in.heic", quality=-1, exif=exif.tobytes(), primary_index=0)
    assert "further pictures" in run("in.heic", "out.heic")
    (page,) = read_pages("out.heic")
    assert page.bits == 10
    assert is_clean(np.rot90(page.pixels[..., 1]) / 4)


@pytest.mark.parametrize(
    ("module", "extra", "name"),
    [
        ("pydicom", "dicom", "693_UNCR.dcm"),
        ("astropy", "fits", "gc_msx_e.fits"),
        ("mrcfile", "mrc", "HAADFscan.mrc"),
        ("pillow_heif", "heic", "L_exif_xmp_iptc.heic"),
        ("bioio_nd2", "nd2", "cluster.nd2"),
        ("aicspylibczi", "czi", "xyz__multiple_images.czi"),
    ],
)
def test_a_missing_library_names_its_extra(run, data, module, extra, name, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    Path(name).write_bytes((data / "native" / name).read_bytes())
    assert f"nlmlearn[{extra}]" in run(name, "out", code=1)
    write_image("a.png", noisy())
    said = run(".", "out")
    assert f"{name} is skipped" in said and f"nlmlearn[{extra}]" in said


def test_other_images_and_videos_are_named_with_a_way_to_convert_them(run):
    Image.fromarray(noisy()).save("a.gif")
    Path("b.mp4").write_bytes(b"\0\0\0\x18ftypmp42" + bytes(20))
    Path("c.png").write_bytes(b"RIFF\0\0\0\0AVI LIST")
    tifffile.imwrite("d.nef", noisy())
    for name, words in ("a.gif", "GIF"), ("b.mp4", "ffmpeg"), ("c.png", "video"), ("d.nef", "raw"):
        assert words in run(name, "out.tif", code=1)
    Path("c.png").unlink()
    Path("notes.log").write_bytes(b"stray")
    write_image("e.png", noisy())
    said = run(".", "out")
    assert all(f"{name} is skipped" in said for name in ("a.gif", "b.mp4", "d.nef"))
    assert "notes" not in said
