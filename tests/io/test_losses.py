"""The output differs only in its noise, and a warning names whatever is not kept."""

import io
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image
from samples import PHOTO, is_clean, noisy

from nlmlearn.io import MetadataWarning, png, read_image, read_pages, write_image, write_pages

MAP = {
    "driver": "GTiff",
    "width": 56,
    "height": 48,
    "crs": "EPSG:32633",
    "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6),
}
TILED = {"tiled": True, "blockxsize": 32, "blockysize": 32}


def point_at_appended(path, code, content):
    with tifffile.TiffFile(path) as file:
        place = file.pages[0].tags[code].offset + 8
    data = bytearray(Path(path).read_bytes())
    struct.pack_into("<I", data, place, len(data))
    Path(path).write_bytes(data + content)


@pytest.mark.parametrize("layout", [TILED, {"blockysize": 20}, {"interleave": "band"}], ids=str)
@pytest.mark.parametrize("bands", [1, 3])
@pytest.mark.parametrize("alike", [True, False])
def test_lerc_holes_stay_holes(run, layout, bands, alike):
    values = noisy(bands, dtype="f4")
    values[: None if alike else 1, 30:, 40:] = np.nan
    options = {"count": bands, "dtype": "float32", "compress": "lerc_zstd"}
    with rasterio.open("in.tif", "w", **MAP, **layout, **options) as file:
        file.write(values)
    np.testing.assert_array_equal(np.atleast_3d(read_image("in.tif")), np.moveaxis(values, 0, -1))
    run("in.tif", "out.tif")
    with rasterio.open("out.tif") as file:
        np.testing.assert_array_equal(np.isnan(file.read()), np.isnan(values))


@pytest.mark.parametrize(
    ("dtype", "nodata"), [("f4", float(np.finfo("f4").min)), ("i2", 32767), ("f8", np.nan)]
)
def test_absent_tiles_are_nodata(run, dtype, nodata):
    values = noisy(1, dtype=dtype)
    values[:, 32:, 32:] = nodata
    options = {"count": 1, "dtype": values.dtype, "nodata": nodata, "sparse_ok": True}
    with rasterio.open("in.tif", "w", **MAP, **TILED, **options) as file:
        file.write(values)
    assert run("in.tif", "out.tif") == ""
    with rasterio.open("out.tif") as file:
        result = file.read(1, masked=True)
    assert result.mask.sum() == 16 * 24 and result.mask[32:, 32:].all()
    assert is_clean(np.where(result.mask, PHOTO, result))


def test_side_files_follow_or_are_named(run):
    Path("in").mkdir()
    options = {"count": 1, "dtype": "uint8", "profile": "BASELINE", "tfw": True}
    with rasterio.open("in/a.tif", "w", **MAP, **options) as file:
        file.write(noisy(1))
    assert run("in", "out") == ""
    run("in/a.tif", "b.png")
    for name in "out/a.tif", "b.png":
        with rasterio.open(name) as file:
            assert (file.crs.to_epsg(), file.transform) == (32633, MAP["transform"])
    Path("in/a.tif.ovr").write_bytes(b"noisy")
    Path("c.tfw").write_bytes(b"mine")
    said = run("in/a.tif", "c.tif")
    assert "a.tif.ovr" in said and "a.tfw" in said and Path("c.tfw").read_bytes() == b"mine"


@pytest.mark.parametrize("description", [None, "ImageJ=1.54f\n"])
@pytest.mark.parametrize(("dtype", "unit"), [("u2", 1), ("i2", 1), ("f4", 1e-10)])
def test_min_is_white_keeps_its_values(run, description, dtype, unit):
    values = (noisy(dtype="f4") * unit).astype(dtype)
    tifffile.imwrite(
        "in.tif", values, photometric="miniswhite", description=description, metadata=None
    )
    for name, options in ("same.tif", ""), ("float.tif", "--dtype float32"):
        assert run("in.tif", name, options) == ""
        with tifffile.TiffFile(name) as file:
            assert file.pages[0].photometric == 0 and is_clean(file.asarray() / unit)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_palette_that_displays_measurements_is_kept(run, dtype):
    ramp = np.tile(np.linspace(65535, 0, np.iinfo(dtype).max + 1).astype("u2"), (3, 1))
    tifffile.imwrite("in.tif", noisy(dtype=dtype), photometric="palette", colormap=ramp)
    assert run("in.tif", "out.tif") == "" and is_clean(tifffile.imread("out.tif"))
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal(file.pages[0].colormap, ramp)
    assert "lookup table" in run("in.tif", "out.png")


@pytest.mark.parametrize("name", ["a.png", "a.bmp", "a.tif"])
def test_a_grey_palette_stays_grey(run, rng, name):
    order = rng.permutation(256).astype("u1")
    image = Image.fromarray(np.argsort(order).astype("u1")[noisy()])
    image.putpalette(order.repeat(3).tobytes())
    image.save(name)
    run(name, "out")
    assert read_image(f"out/{name}").shape == PHOTO.shape and is_clean(read_image(f"out/{name}"))


def test_a_map_keeps_its_ramp_and_a_map_of_classes_is_refused(run, rng):
    ramp = np.arange(256)[:, None] * [1, -1, 0] + [0, 255, 80]
    for name, colours in ("ramp.tif", ramp), ("classes.tif", rng.permutation(ramp)):
        options = {"count": 1, "dtype": "uint8", "photometric": "palette"}
        with rasterio.open(name, "w", **MAP, **options) as file:
            file.write_colormap(1, dict(enumerate(map(tuple, colours.tolist()))))
            file.write(noisy(1))
    assert run("ramp.tif", "out.tif") == "" and is_clean(tifffile.imread("out.tif"))
    assert "classes of a colour table" in run("classes.tif", "other.tif", code=1)


def test_each_plane_of_a_metamorph_stack_gets_a_page(run):
    stack, times = noisy(5, dtype="u2"), struct.pack("<30I", *[1, 2, 2459000, 1, 2459000, 1] * 5)
    tags = [(33628, 4, 2, (0, 0), True), (33629, 5, 15, times, True)]
    tifffile.imwrite("in.stk", stack[0], metadata=None, software="MetaMorph", extratags=tags)
    data = bytearray(Path("in.stk").read_bytes())
    with tifffile.TiffFile("in.stk") as file:
        for code, count in (33628, 1), (33629, 5):
            struct.pack_into("<I", data, file.pages[0].tags[code].offset + 4, count)
    Path("in.stk").write_bytes(data + stack[1:].tobytes())
    assert "UIC2tag" in run(".", "out")
    assert (result := tifffile.imread("out/in.stk.tif")).shape == stack.shape and is_clean(result)


@pytest.mark.parametrize("code", [37706, 60123])
def test_a_tag_that_is_an_offset_is_named_and_a_number_is_kept(run, code):
    tags = [(code, 4, 1, 8, True), (60124, 4, 1, 500, True)]
    tifffile.imwrite("in.tif", noisy(), metadata=None, extratags=tags)
    point_at_appended("in.tif", code, b"\1" + bytes(300))
    assert tifffile.TIFF.TAGS.get(code, str(code)) in run("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert code not in file.pages[0].tags and file.pages[0].tags[60124].value == 500


def test_each_page_keeps_its_own_tags(run):
    with tifffile.TiffWriter("in.tif") as file:
        for time, frame in enumerate(noisy(3)):
            text = None if time else "ImageJ=1.54\nimages=3\nframes=3\n"
            file.write(frame, metadata=None, description=text, extratags=[(60000, 3, 1, time)])
    assert run("in.tif", "out.tif") == ""
    with tifffile.TiffFile("out.tif") as file:
        assert [page.tags[60000].value for page in file.pages] == [0, 1, 2]


@pytest.mark.parametrize("flagged", [0, 1])
def test_the_main_image_behind_a_thumbnail(run, flagged):
    for name, tags in ("in.tif", []), ("raw.tif", [(50706, 1, 4, (1, 4, 0, 0))]):
        with tifffile.TiffWriter(name) as file:
            options = {"subfiletype": flagged, "subifds": 1, "extratags": tags}
            file.write(noisy()[::4, ::4], metadata=None, **options)
            file.write(noisy(dtype="u2"), metadata=None)
    assert "a thumbnail" in run("in.tif", "out.tif") and is_clean(tifffile.imread("out.tif"))
    assert "camera's raw file" in run("raw.tif", "other.tif", code=1)


@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}, {}], ids=str)
@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_an_inherited_description_is_no_damage(run, kind, compression):
    tifffile.imwrite("stack.tif", noisy(5), **kind)
    with Image.open("stack.tif") as image:
        image.save("slice.tif", compression=compression, description=image.tag_v2[270])
    run("slice.tif", "out.tif")
    assert read_image("out.tif").shape == PHOTO.shape and is_clean(read_image("out.tif"))


def test_a_stack_with_one_header_that_was_cut_is_refused(run):
    tifffile.imwrite("in.tif", noisy(5), imagej=True, truncate=True)
    Path("in.tif").write_bytes(Path("in.tif").read_bytes()[:-3000])
    assert "cut short" in run("in.tif", "out.tif", code=1)


def test_an_ome_series_with_no_planes(run):
    image = (
        '<Image ID="Image:{0}"><Pixels ID="Pixels:{0}" DimensionOrder="XYZCT" Type="uint8" '
        'SizeX="56" SizeY="48" SizeZ="2" SizeC="1" SizeT="1"><TiffData PlaneCount="{1}"/>'
        "</Pixels></Image>"
    ).format
    text = f'<?xml version="1.0"?><OME>{image(0, 2)}{image(1, 0)}</OME>'
    tifffile.imwrite("in.ome.tif", noisy(2), description=text, metadata=None)
    run("in.ome.tif", "out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as file:
        assert [series.shape for series in file.series] == [(2, 48, 56)]


def test_a_name_that_promises_ome_gets_it(run):
    metadata = {"axes": "ZCYX", "spacing": 2.5, "unit": "um"}
    tifffile.imwrite("in.tif", noisy(3, 2), imagej=True, resolution=(4, 4), metadata=metadata)
    run("in.tif", "out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as file:
        assert file.is_ome and file.series[0].axes == "ZCYX" and is_clean(file.asarray())
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeZ"]) == (0.25, 2.5)


def test_types_that_a_format_lacks(run):
    tifffile.imwrite("half.tif", noisy(dtype="f2"))
    run("half.tif", "out.nii")
    assert is_clean(read_image("out.nii"))
    tifffile.imwrite("complex.tif", noisy(dtype="c8"))
    assert "complex" in run("complex.tif", "out.tif", code=1)


def test_a_jpeg_keeps_its_segments_trailer_and_makers_note(run):
    Image.fromarray(noisy()[:8, :24]).save(small := io.BytesIO(), "JPEG")
    exif = b"II*\0" + struct.pack("<IHHHIIHHIII", 8, 2, 274, 3, 1, 6, 34665, 4, 1, 38, 56)
    exif += struct.pack("<HHHIII", 1, 37500, 7, 12, 200, 0)
    exif += struct.pack("<HHHIIHHIII", 2, 513, 4, 1, 212, 514, 4, 1, small.tell(), 0)
    exif = exif.ljust(200, b"\0") + b"Maker's note" + small.getvalue()
    Image.fromarray(noisy()).save(file := io.BytesIO(), "JPEG", exif=b"Exif\0\0" + exif)
    data, bodies = file.getvalue(), {0xE1: b"FLIR\0raw", 0xE3: b"\xff\xd9", 0xEB: b"jumbc2pa"}
    extra = b"".join(struct.pack(">BBH", 255, k, len(v) + 2) + v for k, v in bodies.items())
    Path("in.jpg").write_bytes(data[:20] + extra + data[20:] + b"a video")
    assert run("in.jpg", "out.jpg") == ""
    assert extra in (written := Path("out.jpg").read_bytes()) and written.endswith(b"\xd9a video")
    with Image.open("out.jpg") as image:
        kept = image.info["exif"][6:]
        assert image.getexif()[274] == 1 and kept[200:212] == b"Maker's note"
    assert Image.open(io.BytesIO(kept[212:])).size == (8, 24)
    said = run("in.jpg", "out.tif")
    assert all(name in said for name in ("APP1 FLIR", "APP11", "7 bytes", "maker's note"))


def test_what_no_rule_foresees_is_named(run):
    write_image("in.png", noisy())
    data, body = Path("in.png").read_bytes(), b"myOWdata"
    chunk = struct.pack(">I", 4) + body + struct.pack(">I", zlib.crc32(body))
    Path("in.png").write_bytes(data[:33] + chunk + data[33:] + b"more")
    said = run("in.png", "out.png")
    assert "the PNG chunk myOW" in said and "4 bytes after" in said
    Path("in.pgm").write_bytes(b"P5\n# a remark\n56 48\n255\n" + noisy().tobytes())
    assert "comments" in run("in.pgm", "out.pgm")


def test_a_writer_that_drops_something_is_found_out(tmp_path, monkeypatch):
    Image.fromarray(noisy()).save(tmp_path / "in.png")
    (page,) = read_pages(tmp_path / "in.png")
    page.details["chunks"].append((b"tEXt", b"a\0b"))
    write_pages(tmp_path / "text.png", [page])
    pages, chunk = read_pages(tmp_path / "text.png"), png._chunk
    monkeypatch.setattr(png, "_chunk", lambda name, *more: chunk(name, *more) * (name != b"tEXt"))
    with pytest.warns(MetadataWarning, match="tEXt"):
        write_pages(tmp_path / "out.png", pages)


def test_a_bmp_keeps_its_alpha(run):
    pixels = np.dstack([*noisy(3), np.tri(48, 56, dtype="u1") * 200])
    write_image("in.bmp", pixels, dpi=500)
    assert run("in.bmp", "out.bmp") == ""
    with Image.open("out.bmp") as image:
        assert image.info["dpi"] == pytest.approx((500, 500), abs=0.02)
        np.testing.assert_array_equal(np.asarray(image)[..., 3], pixels[..., 3])


def test_zarr_with_a_description_beside_it_and_shards_beyond_it(run):
    group = zarr.open_group("in.zarr", mode="w")
    series, axes = group.create_group("0"), [{"name": name, "type": "space"} for name in "zyx"]
    layout = {"chunks": (1, 64, 64), "shards": (256, 1024, 1024)}
    series.create_array("0", data=noisy(2, dtype="u2"), **layout)
    series.attrs["ome"] = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}]}]}
    group.create_group("OME")
    Path("in.zarr/OME/METADATA.ome.xml").write_bytes(b'<OME><Pixels ID="0" Type="uint16"/></OME>')
    assert run("in.zarr", "out.zarr", "--dtype float32") == ""
    assert b'Type="float"' in Path("out.zarr/OME/METADATA.ome.xml").read_bytes()
    assert run("in.zarr/0", "out") == "" and is_clean(read_image("out/0.zarr"))
