"""A batch is planned before anything is written."""

import io
import os
import sys
from pathlib import Path

import pytest
from samples import is_clean, noisy

from nlmlearn import cli
from nlmlearn.cli import plan
from nlmlearn.io import read_image, write_image

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs the modes and links of POSIX")


def make(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        write_image(name, noisy())


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "denoise a b -o b --overwrite",
        "denoise a b -o out --skip-existing",
        "denoise a a/a -o out",
        "denoise . -o a/.. --report b/1.png --recursive --overwrite",
        "denoise a/1.png -o out --report a/1.png --overwrite",
        "denoise a/1.png -o out --report out/1.png",
        "denoise a/1.png b/2.png -o out --report b/../b/2.png --overwrite",
        "evaluate --noisy a --clean b --report b/1.png --overwrite",
        "fit --noisy a --clean b -o b/1.png --overwrite",
    ],
)
def test_no_output_replaces_an_input_or_another_output(run, command, capsys):
    make("a/1.png", "a/a/1.png", "b/1.png", "b/2.png")
    before = contents()
    assert cli.main(command.split()) == 1
    assert "Nothing was written" in capsys.readouterr().err and contents() == before


def test_names_that_differ_in_case_clash_only_on_a_disk_that_ignores_it(run, monkeypatch):
    make("in/a/x.png", "in/b/X.png")
    ignores_case = Path("IN").exists()
    run("in/*/*.png", "first", code=int(ignores_case))
    assert len(list(Path().glob("first/*"))) == 2 * (not ignores_case)
    monkeypatch.setattr(plan._Places, "_ignores_case", staticmethod(lambda _: True))
    assert "same name" in run("in/*/*.png", "second", code=1)


@POSIX
def test_an_input_that_links_to_an_output_is_safe(run):
    make("in/1.png", "out/1.png")
    Path("in/2.png").symlink_to("../out/1.png")
    assert "would replace the input" in run("in", "out", "--overwrite", 1)


@pytest.mark.parametrize("suffix", ["png", "tif", "npy", "nii", "zarr", "fits", "mrc"])
def test_in_place(run, suffix):
    make(name := f"a.{suffix}")
    os.chmod(name, 0o750)
    mode = os.stat(name).st_mode
    run(name, name, "--overwrite")
    assert is_clean(read_image(name)) and os.listdir() == [name] and os.stat(name).st_mode == mode


def test_wildcards_and_names_outside_the_code_page(run, monkeypatch):
    make("in [1]/фото.png", "in [1]/b.tif")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    run("in [1]/*.png", "out")
    console.flush()
    assert os.listdir("out") == ["фото.png"] and rb"\u0444" in console.buffer.getvalue()
    assert "No file matches" in run("*.jpg", "out", code=1)


@pytest.mark.parametrize("missing", [["a.png"], ["a_std.tif"], ["a.png", "a_std.tif"]])
def test_a_batch_with_error_maps_resumes_from_any_state(run, missing):
    make("in/a.png", "in/b.png")
    run("in", "out", "--std")
    whole = contents()
    for name in missing:
        Path("out", name).unlink()
    run("in", "out", "--std --skip-existing")
    assert contents() == whole


@POSIX
def test_a_full_disk_is_named(run):
    import resource

    write_image("in.tif", noisy(40))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        said = run("in.tif", "out.tif", code=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "nothing was written. Free some space" in said and os.listdir() == ["in.tif"]
