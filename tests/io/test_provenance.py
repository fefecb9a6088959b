"""An output says that it was processed, and has no more readers than its input."""

import gzip
import os
import stat
from pathlib import Path

import numpy as np
import pytest
import tifffile
from samples import is_clean, noisy

from nlmlearn import __version__, cli
from nlmlearn.io import read_image, write_image

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs the modes of POSIX")
NOTE = f"Denoised by nlmlearn {__version__} (preset=fast".encode()


def content(path):
    files = sorted(file for file in [path, *path.rglob("*")] if file.is_file())
    whole = b"".join(map(Path.read_bytes, files))
    return gzip.decompress(whole) if path.suffix == ".gz" else whole


def modes(folder):
    return {stat.S_IMODE(path.stat().st_mode) for path in Path(folder).iterdir()}


@pytest.fixture
def usual_mask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize(
    "suffix",
    ["png", "jpg", "webp", "heic", "jp2", "pgm", "tif", "ome.tif", "nii.gz", "zarr", "fits", "mrc"],
)
def test_each_format_records_the_program_and_settings_but_no_name(run, suffix):
    write_image("patient.png", noisy())
    run("patient.png", f"out.{suffix}", "--strength 0.9")
    written = content(Path(f"out.{suffix}"))
    assert NOTE in written and b"strength=0.9" in written
    assert b"patient" not in written and os.fsencode(Path.cwd()) not in written


def test_restored_ridges_are_marked_as_no_evidence(run):
    write_image("in.png", noisy(), dpi=500)
    run("in.png", "out.png", "--preset fingerprint")
    assert b"Not to be used as evidence" in Path("out.png").read_bytes()


def test_a_fits_file_flags_its_error_plane_and_gets_a_map_with_its_coordinates(run):
    fits = pytest.importorskip("astropy.io.fits")
    pixels = noisy(dtype="f4")
    sky = fits.Header({"CTYPE1": "RA---TAN", "CRVAL1": 83.6, "CRPIX1": 20.0})
    planes = [fits.ImageHDU(pixels, sky, "SCI"), fits.ImageHDU(0 * pixels + 12, name="ERR")]
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto("in.fits")
    run("in.fits", "out.fits", "--std")
    with fits.open("out.fits") as result, fits.open("out_std.fits") as errors:
        assert NOTE.decode() in "".join(result["SCI"].header["HISTORY"])
        assert "still describe the input: ERR" in "".join(result["SCI"].header["HISTORY"])
        assert all(errors["SCI"].header[key] == sky[key] for key in sky)
        assert is_clean(result["SCI"].data) and 2 < errors["SCI"].data.mean() < 8.5


@POSIX
@pytest.mark.usefixtures("usual_mask")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o644])
def test_results_maps_reports_and_models_have_the_readers_of_their_input(run, mode):
    for folder in "in", "out":
        os.mkdir(folder)
    for name in "in/a.tif", "in/b.tif":
        tifffile.imwrite(name, noisy())
        os.chmod(name, mode)
    run("in", "out", "--std --report out/page.html")
    for command in (
        "fit --clean in --sigma 10 --preset fast --max-iter 1 -o out/model.npz",
        "evaluate --noisy in --clean in --preset fast --report out/scores.html",
    ):
        assert cli.main([*command.split(), "-q"]) == 0
    write_image("out/c.tif", read_image("in/a.tif"), like="in/a.tif")
    assert len(os.listdir("out")) == 8 and modes("out") == {mode}


@POSIX
@pytest.mark.usefixtures("usual_mask")
def test_a_report_is_as_private_as_its_most_private_input(run):
    os.mkdir("in")
    for name in "in/open.png", "in/private.png":
        write_image(name, noisy())
    os.chmod("in/private.png", 0o600)
    run("in", "out", "--report page.html")
    found = [Path(name).stat().st_mode & 0o777 for name in ("out/open.png", "page.html")]
    np.testing.assert_equal(found, [0o644, 0o600])
