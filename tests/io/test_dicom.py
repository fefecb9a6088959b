"""DICOM files and series."""

from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom import uid
from pydicom.encaps import encapsulate
from samples import PHOTO, is_clean, noisy

from nlmlearn import denoise
from nlmlearn.io import read_image, write_image

CHANGED = {"SOPInstanceUID", "SeriesInstanceUID", "ImageType", "PixelData", "SourceImageSequence"}
CHANGED |= {"DerivationDescription", "PhotometricInterpretation", "SeriesDescription"}


def image(pixels, bits=None, **elements):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = uid.CTImageStorage, "1.2.3"
    dataset.ImageType, dataset.PatientName = ["ORIGINAL", "PRIMARY"], "Phantom"
    dataset.set_pixel_data(pixels, "MONOCHROME2", bits or 8 * pixels.itemsize)
    dataset.update(elements)
    return dataset


def save(dataset, path):
    Path(path).parent.mkdir(exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)


def at_depth(z):
    return {"ImagePositionPatient": [0, 0, z], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}


def test_real_files_become_derived_images_with_all_else_kept(run, data):
    for path in sorted((data / "native").glob("*.dcm")):
        assert "does not keep" not in run(path, "out")
        old, new = pydicom.dcmread(path), pydicom.dcmread(Path("out", path.name))
        kept = [e for e in old if e.keyword not in CHANGED and e.tag.element and e.VR != "SQ"]
        assert [new.get(element.tag) for element in kept] == kept
        assert new.ImageType == ["DERIVED", *old.ImageType[1:]]
        assert new.SeriesDescription == f"{old.get('SeriesDescription', '')} (denoised)".strip()
        assert new.SeriesInstanceUID != old.SeriesInstanceUID
        assert new.SOPInstanceUID == new.file_meta.MediaStorageSOPInstanceUID != old.SOPInstanceUID
        assert new.SourceImageSequence[-1].ReferencedSOPInstanceUID == old.SOPInstanceUID
        before, after = old.pixel_array, new.pixel_array
        assert after.dtype == before.dtype and np.std(after - 1.0 * before) < 0.2 * before.std()
        padding = old.get("PixelPaddingValue", -1)
        np.testing.assert_array_equal(after == padding, before == padding)


@pytest.mark.usefixtures("float_products")
def test_a_series_is_a_volume_in_order_of_position(run):
    volume, order = noisy(6, dtype="i2"), [3, 0, 5, 1, 4, 2]
    for name, z in enumerate(order):
        scale = {"RescaleSlope": 1 / (z + 1), "RescaleIntercept": -1000}
        save(image(volume[z] * (z + 1), **at_depth(z), **scale), f"in/IM{name}")
    report = image(noisy())
    del report.PixelData, report.Rows
    save(report, "in/report.dcm")
    np.testing.assert_allclose(read_image("in"), volume - 1000, atol=1e-6)
    assert "report.dcm is skipped" in run("in", "out", "--volume")
    expected = denoise(volume, preset="fast", spatial_ndim=3)
    np.testing.assert_allclose(read_image("out") + 1000, expected, atol=1.1)
    files = [pydicom.dcmread(f"out/IM{name}") for name in range(6)]
    assert len({file.SeriesInstanceUID for file in files} - {"1.2.3"}) == 1
    assert len({file.SOPInstanceUID for file in files}) == 6
    assert [file.ImagePositionPatient[2] for file in files] == order
    assert "DICOM header" in run("in", "volume.nii.gz", "--volume")
    np.testing.assert_allclose(read_image("volume.nii.gz") + 1000, expected, atol=0.1)
    run("in", "in", "--overwrite")
    write_image("library", expected - 1000, like="in")
    assert is_clean(read_image("in") + 1000) and is_clean(read_image("library") + 1000)


def test_repeated_positions_are_times_and_other_series_stay_apart(run):
    for number, plane in enumerate(noisy(6)):
        save(image(plane, InstanceNumber=number, **at_depth(number % 3)), f"in/{9 - number}.dcm")
    np.testing.assert_array_equal(read_image("in"), noisy(6).reshape(2, 3, 48, 56))
    save(image(noisy()[:40], SeriesInstanceUID="1.2.4"), "in/other.dcm")
    run("in", "out")
    assert len({pydicom.dcmread(path).SeriesInstanceUID for path in Path("out").iterdir()}) == 2


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.JPEGLosslessSV1, imagecodecs.ljpeg_encode),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
    ],
)
def test_lossless_jpeg_needs_no_further_library(run, syntax, encode):
    values = noisy(dtype="i2") - 100
    dataset = image(values)
    dataset.PixelData = encapsulate([encode(values.view("u2"))])
    dataset["PixelData"].is_undefined_length, dataset.file_meta.TransferSyntaxUID = True, syntax
    save(dataset, "in.dcm")
    np.testing.assert_array_equal(read_image("in.dcm"), values)
    assert run("in.dcm", "out.dcm") == "" and is_clean(pydicom.dcmread("out.dcm").pixel_array + 100)


def test_padding_and_stale_elements(run):
    values = noisy(dtype="u2")
    values[:9] = 4090 + np.arange(56) % 3
    dataset = image(values, 12, RescaleSlope=2, RescaleIntercept=-5)
    for name, value in ("PixelPaddingValue", 4090), ("PixelPaddingRangeLimit", 4092):
        dataset.add_new(name, "US", value)
    dataset.add_new("SmallestImagePixelValue", "US", 0)
    dataset.add_new("LargestPixelValueInSeries", "US", 4092)
    save(dataset, "in.dcm")
    assert "LargestPixelValueInSeries" in run("in.dcm", "out.dcm")
    result = pydicom.dcmread("out.dcm")
    np.testing.assert_array_equal(result.pixel_array[:9], values[:9])
    assert is_clean(np.where(values > 4000, PHOTO, result.pixel_array))
    assert result.SmallestImagePixelValue == result.pixel_array.min()


def test_what_cannot_be_done_is_refused(run):
    save(image(noisy()), "in.dcm")
    assert "cannot hold float32" in run("in.dcm", "out.dcm", "--dtype float32", 1)
    assert "--max-pixels" in run("in.dcm", "out.dcm", "--max-pixels 100", 1)
    write_image("in.png", noisy())
    assert "header of a DICOM input" in run("in.png", "out.dcm", code=1)
    Path("in.dcm").write_bytes(Path("in.dcm").read_bytes()[:-500])
    assert "cut short" in run("in.dcm", "out.dcm", code=1) and not Path("out.dcm").exists()


@pytest.mark.parametrize(
    "elements",
    [
        {"SOPClassUID": uid.RTDoseStorage},
        {"Modality": "SEG"},
        {"SOPClassUID": uid.SegmentationStorage},
    ],
)
def test_doses_and_labels_pass_through(run, elements):
    save(image(noisy(3, dtype="u2"), SeriesInstanceUID="1.2.4", **elements), "in/a.dcm")
    save(image(noisy()), "in/b.dcm")
    run("in", "out"), run("in/a.dcm", "a.tif")
    assert Path("out/a.dcm").read_bytes() == Path("in/a.dcm").read_bytes()
    np.testing.assert_array_equal(read_image("a.tif"), noisy(3, dtype="u2"))
    assert is_clean(read_image("out/b.dcm"))


def test_magnitude_and_phase_in_one_file_each_have_their_own_noise(run):
    groups = [pydicom.Dataset() for _ in range(6)]
    for number, group in enumerate(groups):
        item = pydicom.Dataset()
        item.update(at_depth(number // 2) | {"RescaleSlope": [1, 0.001][number % 2]})
        item.ComplexImageComponent = ["MAGNITUDE", "PHASE"][number % 2]
        for name in (
            "PlanePosition",
            "PlaneOrientation",
            "MRImageFrameType",
            "PixelValueTransformation",
        ):
            setattr(group, f"{name}Sequence", [item])
    save(image(noisy(6, dtype="u2"), PerFrameFunctionalGroupsSequence=groups), "in.dcm")
    run("in.dcm", "out.dcm")
    assert is_clean(pydicom.dcmread("out.dcm").pixel_array)


def test_near_lossless_compression_is_recorded(run):
    dataset = image(noisy())
    dataset.PixelData = encapsulate([bytes(imagecodecs.jpegls_encode(noisy(), level=2))])
    dataset["PixelData"].VR, dataset.file_meta.TransferSyntaxUID = "OB", uid.JPEGLSNearLossless
    save(dataset, "in.dcm")
    run("in.dcm", "out.dcm")
    assert pydicom.dcmread("out.dcm").LossyImageCompression == "01"


@pytest.mark.parametrize("bits", [8, 12])
def test_min_is_white_looks_the_same_or_is_named(run, bits):
    stored = (2**bits - 1 - noisy(dtype="i2")).astype("u1" if bits == 8 else "u2")
    save(image(stored, bits, PhotometricInterpretation="MONOCHROME1"), "in.dcm")
    assert "polarity" not in run("in.dcm", "a.png") + run("in.dcm", "a.tif")
    assert is_clean(read_image("a.png")) and is_clean(2**bits - 1 - tifffile.imread("a.tif"))
    with tifffile.TiffFile("a.tif") as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
    assert all("polarity" in run("in.dcm", name) for name in ("a.nii", "a.ome.tif"))


def test_a_slice_that_is_cut_anywhere_is_named(run):
    for z, pixels in enumerate(noisy(3)):
        save(image(pixels, **at_depth(z)), f"in/{z}.dcm")
    whole = Path("in/1.dcm").read_bytes()
    for size in len(whole) - 9, *range(len(whole) - PHOTO.size, 0, -29), 0:
        Path("in/1.dcm").write_bytes(whole[:size])
        with pytest.raises(ValueError, match="1.dcm"):
            read_image("in")
    for size in 400, 0:
        Path("in/1.dcm").write_bytes(whole[:size])
        for target in "volume.tif", f"out{size}":
            assert "1.dcm: it is damaged or cut short" in run("in", target, code=1)
        assert sorted(path.name for path in Path(target).iterdir()) == ["0.dcm", "2.dcm"]
