"""Reading and writing image files."""

import struct
import tracemalloc
import zlib

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps

from nlmlearn.io import ImageFileError, Picture, read_image, read_pages, write_image, write_pages

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def random_image(dtype, shape=(9, 11)):
    top = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1000
    return np.random.default_rng(0).uniform(0, top, shape).astype(dtype)


@pytest.mark.parametrize(
    ("suffix", "dtypes", "shapes"),
    [
        (".PNG", ["u1", "u2"], [(9, 11), (9, 11, 2), (9, 11, 3), (9, 11, 4), (1, 1)]),
        (
            ".tif",
            ["u1", ">u2", "i2", "f4", "f8"],
            [(9, 11), (9, 11, 3), (9, 11, 4), (3, 9, 11), (2, 9, 11, 3)],
        ),
        (".bmp", ["u1"], [(9, 11), (9, 11, 3), (9, 11, 4)]),
        (".webp", ["u1"], [(9, 11, 3), (9, 11, 4)]),
        (".jp2", ["u1", "u2", "i2"], [(9, 11), (9, 11, 2), (9, 11, 3), (9, 11, 4)]),
        (".j2k", ["u1", "u2"], [(9, 11), (9, 11, 3)]),
        (".ome.tif", ["u1", "f4"], [(9, 11), (9, 11, 3), (3, 9, 11)]),
        (".fits", ["u1", "i1", "u2", "i4", "f4"], [(9, 11), (2, 3, 9, 11)]),
        (".mrc", ["i1", "u2", "f4"], [(9, 11), (3, 9, 11)]),
        (".pgm", ["u1", "u2"], [(9, 11)]),
        (".ppm", ["u1"], [(9, 11, 3)]),
        (".npy", ["u1", "i4", "f8"], [(9,), (9, 11), (2, 3, 4, 5)]),
    ],
)
def test_round_trips(tmp_path, suffix, dtypes, shapes):
    path = tmp_path / f"é scan{suffix}"
    for dtype in dtypes:
        for shape in shapes:
            write_image(path, image := random_image(dtype, shape), overwrite=True)
            assert read_image(path).dtype.name == image.dtype.name
            np.testing.assert_array_equal(read_image(path), image)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg", ".bmp"])
def test_resolution_and_profile_are_kept(tmp_path, suffix):
    source, copy = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    Image.new("RGB", (11, 9), (9, 99, 200)).save(source, dpi=(500, 250), icc_profile=PROFILE)
    write_image(copy, read_image(source) + 10.4, like=source)
    with Image.open(copy) as written:
        assert written.info["dpi"] == pytest.approx((500, 250), abs=0.02)
        assert suffix == ".bmp" or written.info["icc_profile"] == PROFILE
        np.testing.assert_allclose(np.asarray(written)[4, 4], (19, 109, 210), atol=2)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@given(st.sampled_from([1, 2, 4]), st.integers(1, 19))
def test_shallow_depths_are_kept(tmp_path, suffix, bits, width):
    pixels = random_image("u1", (5, width)) % 2**bits * (255 // (2**bits - 1))
    write_pages(path := tmp_path / f"a{suffix}", [Picture(pixels, bits=bits)], overwrite=True)
    assert read_pages(path)[0].bits == bits
    np.testing.assert_array_equal(read_image(path), pixels)
    with Image.open(path) as written:
        np.testing.assert_array_equal(written.convert("L"), pixels)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation_is_applied_once(tmp_path, suffix, orientation):
    exif = Image.Exif()
    image = Image.fromarray(np.kron(random_image("u1", (2, 3)), np.ones((8, 8), "u1")))
    exif[274] = orientation
    image.save(source := tmp_path / f"a{suffix}", exif=exif)
    image.info["exif"] = exif.tobytes()
    expected = np.asarray(ImageOps.exif_transpose(image), int)
    np.testing.assert_allclose(read_image(source), expected, atol=2)
    write_pages(copy := tmp_path / f"b{suffix}", read_pages(source))
    np.testing.assert_allclose(read_image(copy), expected, atol=3)


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "lzw"},
        {"byteorder": ">"},
        {"tile": (16, 16)},
        {"bigtiff": True},
        {"compression": "packbits"},
    ],
    ids=str,
)
def test_tiff_variants(tmp_path, options):
    tifffile.imwrite(
        tmp_path / "a.tif",
        image := random_image("u2", (20, 30)),
        photometric="miniswhite",
        **options,
    )
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), 65535 - image)
    write_pages(tmp_path / "b.tif", read_pages(tmp_path / "a.tif"))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), image)


@pytest.mark.parametrize(
    "text",
    [
        b"P2\n3 1\n4095\n0 7 4095\n",
        b"P2\r\n# a comment\r\n3  1\r\n4095\r\n0\t7\r\n4095",
        b"P5 3 1 4095\n" + struct.pack(">3H", 0, 7, 4095),
    ],
)
def test_12_bit_pgm_is_not_rescaled(tmp_path, text):
    (tmp_path / "a.pgm").write_bytes(text)
    assert read_image(tmp_path / "a.pgm").tolist() == [[0, 7, 4095]]
    write_image(tmp_path / "b.pgm", [[-3, 7.6, 5000]], like=tmp_path / "a.pgm")
    assert (tmp_path / "b.pgm").read_bytes() == b"P5\n3 1\n4095\n" + struct.pack(">3H", 0, 8, 4095)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0, 0.5, 1.1], [0, 128, 255]),
        ([-9, 99.6, 300], [0, 100, 255]),
        ([0, 7.2, 4000], [0, 7, 4000]),
    ],
)
def test_floats_are_rounded_for_integer_formats(tmp_path, values, expected):
    write_image(tmp_path / "a.png", np.array([values]))
    assert read_image(tmp_path / "a.png").tolist() == [expected]


def test_nothing_is_overwritten_or_half_written(tmp_path, monkeypatch):
    write_image(path := tmp_path / "a.png", image := random_image("u1"))
    with pytest.raises(FileExistsError, match="overwrite"):
        write_image(path, image * 0)
    with pytest.raises(ImageFileError, match="Use .tif or .npy"):
        write_image(tmp_path / "a.jpg", random_image("u2"))

    def full(_):
        raise OSError("The disk is full")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="full"):
        write_image(path, image * 0, overwrite=True)
    np.testing.assert_array_equal(read_image(path), image)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "suffix", [".png", ".tif", ".jpg", ".bmp", ".pgm", ".npy", ".webp", ".jp2", ".fits", ".mrc"]
)
def test_limits_and_damage_are_reported(tmp_path, suffix):
    write_image(path := tmp_path / f"a{suffix}", random_image("u1", (40, 50)))
    assert read_image(path, max_pixels=2000).shape[:2] == (40, 50)
    with pytest.raises(ImageFileError, match="2,000 pixels.*max_pixels"):
        read_image(path, max_pixels=1999)
    whole = path.read_bytes()
    for content in whole[: len(whole) // 2], whole[:12], b"", b"not an image":
        path.write_bytes(content)
        with pytest.raises(ImageFileError, match=f"Cannot read .*a{suffix}"):
            read_image(path)


def test_a_huge_header_is_refused_before_decoding(tmp_path):
    header = b"IHDR" + struct.pack(">IIBBBBB", 60000, 60000, 8, 0, 0, 0, 0)
    png = b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header))
    for name, content in ("a.png", png), ("a.pgm", b"P5 60000 60000 255\n0"):
        (tmp_path / name).write_bytes(content)
        tracemalloc.start()
        with pytest.raises(ImageFileError, match="3,600,000,000 pixels"):
            read_image(tmp_path / name)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert used < 5e6


def test_every_sample_file_reads_as_pillow_shows_it_and_is_written_back_whole(data, tmp_path):
    paths = sorted((data / "formats").rglob("*.*"))
    assert len(paths) > 50
    for path in paths:
        pages = read_pages(path)
        write_pages(tmp_path / path.name, pages)
        for page, copy in zip(pages, read_pages(tmp_path / path.name), strict=True):
            assert (page.bits, page.profile) == (copy.bits, copy.profile), path
            assert page.dpi == pytest.approx(copy.dpi), path
            difference = np.abs(page.joined().astype(float) - copy.joined())
            assert difference.mean() < 2 if path.suffix == ".jpg" else not difference.any(), path
        pixels = pages[0].pixels
        if pixels.dtype.kind == "u":
            with Image.open(path) as image:
                deep, mode = image.mode.startswith("I"), "L" if pixels.ndim == 2 else "RGBA"
                shown = np.asarray(image if deep else ImageOps.exif_transpose(image).convert(mode))
            ours = pixels >> 8 if pixels.dtype == np.uint16 and not deep else pixels
            np.testing.assert_array_equal(
                ours, shown[..., :3] if mode == "RGBA" else shown, str(path)
            )
        else:
            np.testing.assert_array_equal(pixels, tifffile.imread(path), str(path))
    assert read_image(data / "formats/pngsuite/basn2c16.png").dtype == np.uint16
    assert read_image(data / "formats/pngsuite/tbbn3p08.png").shape == (32, 32, 4)
