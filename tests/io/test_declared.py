"""What a file declares of its pixels is believed and kept: sizes, colours, polarity and meaning."""

import json
import os
import struct
from pathlib import Path

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from samples import PHOTO, is_clean, noisy

from nlmlearn import denoise
from nlmlearn.datasets import make_degraded_fingerprints
from nlmlearn.io import ImageFileError, read_image, read_pages


def text_tag(code, text):
    return code, 1, len(text.encode("latin-1")), text.encode("latin-1"), True


def lsm_tag():
    info = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    info["MagicNumber"], info["StructureSize"], info["DataType"] = 67127628, info.nbytes, 1
    info["DimensionX"], info["DimensionY"] = 56, 48
    info["DimensionZ"] = info["DimensionChannels"] = info["DimensionTime"] = 1
    info["VoxelSizeX"] = info["VoxelSizeY"] = 25e-8
    return 34412, 1, info.nbytes, info.tobytes(), True


SEM = "0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 250 nm\r\n"
MAKERS = {
    "FEI": [text_tag(34682, "[Scan]\r\nPixelWidth=2.5e-07\r\nPixelHeight=2.5e-07\r\n")],
    "Zeiss SEM": [text_tag(34118, SEM)],
    "Zeiss LSM": [lsm_tag()],
    "Tescan": [text_tag(50431, "PixelSizeX=250e-9\r\nPixelSizeY=250e-9\r\n")],
    "Gatan": [(65003, 2, 0, "nm", True), (65009, 12, 1, 250.0, True), (65010, 12, 1, 250.0, True)],
    "Micro-Manager": [(51123, 2, 0, json.dumps({"PixelSizeUm": 0.25}), True)],
}


def ome_size(path):
    with tifffile.TiffFile(path) as file:
        return tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]["PhysicalSizeX"]


@pytest.mark.parametrize("maker", MAKERS)
def test_a_makers_pixel_size_goes_into_standard_fields(run, maker):
    nominal = (72, 72) if maker == "Zeiss LSM" else None
    with tifffile.TiffWriter("in.tif") as file:
        file.write(noisy(), extratags=MAKERS[maker], metadata=None, resolution=nominal)
        file.write(
            noisy(3)[:, :9, :8], photometric="rgb", planarconfig=2, subfiletype=1, metadata=None
        )
    for name in "a.tif", "a.png", "a.ome.tif", "a.nii", "a.mrc", "a.zarr":
        run("in.tif", name)
    with tifffile.TiffFile("a.tif") as file:
        assert file.pages[0].get_resolution("micrometer") == pytest.approx((4, 4))
    assert read_pages("a.png")[0].dpi == pytest.approx((101600, 101600))
    assert ome_size("a.ome.tif") == nibabel.load("a.nii").header.get_zooms()[0] == 0.25
    with mrcfile.open("a.mrc") as file:
        assert file.voxel_size.x == 2500
    (image,) = json.loads(Path("a.zarr/.zattrs").read_bytes())["multiscales"]
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [0.25, 0.25]
    assert "the pixel size" in run("in.tif", "a.fits")


def test_an_olympus_size_that_only_the_thumbnail_holds(run):
    with tifffile.TiffWriter("in.tif") as file:
        file.write(noisy(), metadata=None)
        file.write(
            noisy()[:9, :9], subfiletype=1, metadata=None, extratags=[(33560, 4, 1, 0xABCDEF, True)]
        )
    data = Path("in.tif").read_bytes()
    header = struct.pack("<4s6x5h6x32sHhhI", b"SIS0", 0, 0, 1, 1, 99, b"a", 1, 1, 1, len(data) + 68)
    sizes = struct.pack("<10xhdd8xd2x34s32s", -9, 250, 250, 1, b"b", b"c")
    Path("in.tif").write_bytes(
        data.replace(b"\xef\xcd\xab\0", struct.pack("<I", len(data))) + header + sizes
    )
    run("in.tif", "out.ome.tif")
    assert ome_size("out.ome.tif") == 0.25


def test_a_wide_colour_space_is_kept_or_named(run):
    heif = pillow_heif.from_bytes(
        "RGB;10", (56, 48), (4 * np.dstack(noisy(3, dtype="u2"))).tobytes()
    )
    heif.save("in.heic", color_primaries=9, transfer_characteristics=16, matrix_coefficients=9)
    assert "colour space" not in run("in.heic", "a.png") + run("in.heic", "a.heic")
    assert b"cICP\x09\x10\0\1" in Path("a.png").read_bytes()
    assert pillow_heif.open_heif("a.heic").info["nclx_profile"]["color_primaries"] == 9
    assert "colour space" in run("in.heic", "a.tif")


@pytest.mark.parametrize(("space", "photometric"), [(12, 5), (16, 2), (20, None)])
def test_the_colour_space_of_four_jpeg_2000_bands(run, space, photometric):
    data = imagecodecs.jpeg2k_encode(
        np.dstack(noisy(4)), codecformat="jp2", colorspace="SRGB", planar=False
    )
    box = b"colr\1\0\0" + space.to_bytes(4)
    Path("in.jp2").write_bytes(
        bytes(data).replace(b"cdef", b"free").replace(box[:-1] + b"\x10", box)
    )
    assert "colour space" not in run("in.jp2", "a.jp2") and box in Path("a.jp2").read_bytes()
    assert ("colour space" in run("in.jp2", "a.tif")) == (photometric is None)
    if photometric:
        with tifffile.TiffFile("a.tif") as file:
            assert file.pages[0].photometric == photometric
        run("a.tif", "b.jp2")
        assert box in Path("b.jp2").read_bytes()
    assert ("colour space" in run("in.jp2", "a.npy")) == (space != 16)


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.bmp"])
def test_a_grey_palette_with_a_few_colours_says_that_it_becomes_rgb(run, name):
    table = np.repeat(np.arange(256, dtype="u1")[:, None], 3, 1)
    table[250] = 0, 255, 0
    image = Image.fromarray(noisy()).convert("P")
    image.putpalette(table.tobytes())
    image.save(name)
    assert "make the image RGB" in run(name, "out")


def test_the_fields_of_a_wsq_comment(run):
    codec = pytest.importorskip("_wsq")
    data = codec.compress(np.tile(noisy(), (2, 2))[:, :96].tobytes(), 96, 96, 0.75)
    start = data.index(b"NIST_COM")
    end = start - 2 + int.from_bytes(data[start - 2 : start])
    note = data[start:end].replace(b"NIST_COM 9", b"NIST_COM 10") + b"\nFING_POS 02"
    Path("in.wsq").write_bytes(data[: start - 2] + (len(note) + 2).to_bytes(2) + note + data[end:])
    assert run("in.wsq", "out.wsq") == "" and note in Path("out.wsq").read_bytes()
    assert "FING_POS" in run("in.wsq", "out.png")


def test_mrc_bytes_whose_range_shows_them_unsigned(run):
    with mrcfile.new("in.mrc", noisy().view("i1")) as file:
        file.header.dmin, file.header.dmax = noisy().min(), noisy().max()
    run("in.mrc", "out.rec")
    assert is_clean(read_image("out.rec"))


@pytest.mark.parametrize("width", [55, 56])
def test_mrc_with_four_bits(run, width):
    counts = noisy(2) // 16
    with mrcfile.new("in.mrc", (counts[..., ::2] + 16 * counts[..., 1::2]).view("i1")) as file:
        file.header.mode, file.header.nx = 101, width
    np.testing.assert_array_equal(read_image("in.mrc"), counts[..., :width])
    run("in.mrc", "a.mrc"), run("in.mrc", "b.mrc", "--dtype float32")
    assert os.path.getsize("a.mrc") == os.path.getsize("in.mrc")
    assert np.abs(read_image("a.mrc") - read_image("b.mrc")).max() < 1


def test_a_declared_mosaic_is_believed_unless_the_user_says_otherwise(run):
    raw = noisy(dtype="f4")
    fits.writeto("in.fits", raw, fits.Header({"BAYERPAT": "GRBG"}))
    for name, options, bayer in ("a.fit", "", True), ("b.fit", "--no-bayer", False):
        run("in.fits", name, options)
        np.testing.assert_allclose(
            fits.getdata(name), denoise(raw, preset="fast", bayer=bayer), atol=1e-3
        )


@pytest.mark.parametrize("with_picture", [True, False])
def test_fits_planes_that_are_no_pictures(run, with_picture):
    names = "WGT", "INVVAR", "NOISE", "STDDEV", "UNC", "COVERAGE", "SCI_RMS", "CCD1.WEIGHT"
    units = [
        fits.ImageHDU(noisy(dtype="f4"), name=name) for name in ("SCI",) * with_picture + names
    ]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("in.fits")
    run("in.fits", "out.fits")
    assert all((fits.getdata("out.fits", name) == noisy(dtype="f4")).all() for name in names)
    assert is_clean(fits.getdata("out.fits", 1)) == with_picture


def test_a_fits_file_that_is_cut_anywhere_within_an_extension(tmp_path):
    units = [fits.PrimaryHDU(noisy()), fits.ImageHDU(noisy(), name="ERR")]
    fits.HDUList(units).writeto(path := tmp_path / "a.fits")
    end = 3 * 2880 + PHOTO.size
    os.truncate(path, end)
    assert read_image(path).shape == PHOTO.shape
    for size in *range(end - 1, 2 * 2880, -211), 2 * 2880 + 3:
        os.truncate(path, size)
        with pytest.raises(ImageFileError, match="cut short"):
            read_image(path)


def test_ridges_fill_the_range_of_any_file(run):
    scan = make_degraded_fingerprints(1, shape=(128, 128), random_state=0)[0][0].clip(0, 255) // 4
    os.mkdir("in")
    Path("in/a.pgm").write_bytes(b"P5 128 128 63\n" + scan.astype("u1").tobytes())
    tifffile.imwrite("in/b.tif", 65535 - 999 * scan.astype("u2"), photometric="miniswhite")
    tifffile.imwrite("in/c.ome.tif", 999 * scan.astype("u2"))
    Image.fromarray(scan.astype("u1")).save("in/d.png")
    run("in", "out", "--preset fingerprint")
    expected = read_image("out/d.png")
    np.testing.assert_allclose(read_image("out/a.pgm") * (255 / 63), expected, atol=5.1)
    for result in read_image("out/b.tif"), tifffile.imread("out/c.ome.tif"):
        np.testing.assert_allclose(result * 1.0, expected, atol=1)
