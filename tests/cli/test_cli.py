"""The command line, and its report in a browser."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numba import njit

from nlmlearn import cli, denoise, load_model
from nlmlearn.io import read_image, read_pages, write_image
from nlmlearn.metrics import psnr

if os.name == "nt":  # Windows forbids tags in names.
    MARKUP, MODEL, INVALID = "c &amp; d.tif", "b.npz", "<b>.npz"
else:
    MARKUP, MODEL, INVALID = "<i>c &amp; d.tif", "<b>.npz", "m" * 300
NAMES = ["a.png", "B é.PNG", MARKUP, "e.bmp"]
FAST = "--preset fast"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, pairs):
    """Run a command in a folder with noisy/ and clean/ images."""
    monkeypatch.chdir(tmp_path)
    for folder, images in zip(map(Path, ("noisy", "clean")), pairs, strict=True):
        folder.mkdir()
        (folder / ".DS_Store").write_bytes(b"\0")
        (folder / "._a.png").write_bytes(b"\0")
        (folder / "notes.txt").write_text("stray")
        for name, image in zip(NAMES, images, strict=False):
            write_image(folder / name, image.clip(0, 255), dpi=500, data_range=255)

    def command(line, code=0):
        try:
            result = cli.main(line.split())
        except SystemExit as stop:
            result = stop.code
        output = "".join(capsys.readouterr())
        assert result == code, output
        return output

    return command


@pytest.mark.slow
def test_demo(run):
    photo, cleaned, noisy, *models = map(float, re.findall(r"([\d.]+) dB", run("demo")))
    paper, learned, cascade, tuned = models
    assert cleaned > photo + 5 and noisy + 5 < paper < learned - 1 and cascade < tuned - 0.3
    assert learned < tuned
    assert read_image("nlmlearn-demo.png").shape[1] > 1000
    assert "--overwrite" in run("demo -o nlmlearn-demo.png", 1)


def test_denoise_keeps_names_depth_and_resolution(run):
    assert "4 of 4" in run(f"denoise noisy -o out/new {FAST}")
    assert sorted(os.listdir("out/new")) == sorted(NAMES)
    for name in NAMES:
        (before,), (after,) = (read_pages(Path(folder, name)) for folder in ("noisy", "out/new"))
        assert after.pixels.dtype == before.pixels.dtype and after.dpi == pytest.approx(
            (500, 500), abs=0.02
        )
        np.testing.assert_allclose(
            after.pixels, denoise(before.pixels, preset="fast"), atol=1 if name[-1] == "f" else 9
        )
        assert psnr(read_image(Path("clean", name)), after.pixels) > 26
    assert run(f"denoise noisy -o out/new {FAST}", 1).count("already exists") == 4
    assert "already exists" in run(f"denoise noisy/a.png -o noisy {FAST}", 1)
    run(f"denoise noisy -o out/new {FAST} --overwrite")


def test_denoise_carries_alpha_pages_and_arrays(run, pairs):
    deep = (pairs[0].clip(0, 255) * 257).astype(np.uint16)
    write_image("rgba.png", rgba := np.dstack(deep[:4]))
    write_image("pages.tif", deep)
    write_image("array.npy", pairs[0])
    write_image("grey.png", np.dstack([deep[0]] * 3))
    run(f"denoise rgba.png pages.tif array.npy grey.png -o out {FAST}")
    result = read_image("out/rgba.png")
    np.testing.assert_array_equal(result[..., 3], rgba[..., 3])
    expected = denoise(rgba[..., :3], preset="fast", channel_axis=-1).clip(0, 65535)
    np.testing.assert_allclose(result[..., :3], expected, atol=1)
    np.testing.assert_allclose(
        read_image("out/pages.tif"), denoise(deep, preset="fast").clip(0, 65535), atol=1
    )
    np.testing.assert_array_equal(read_image("out/array.npy"), denoise(pairs[0], preset="fast"))
    np.testing.assert_array_equal(
        read_image("out/grey.png")[..., 1], read_image("out/pages.tif")[0]
    )
    run(f"denoise pages.tif -o volume.tif --volume --sigma 5000 {FAST}")
    expected = denoise(deep, 5000, preset="fast", spatial_ndim=3).clip(0, 65535)
    np.testing.assert_allclose(read_image("volume.tif"), expected, atol=1)


def test_bad_files_are_reported_while_the_rest_finish(run):
    Path("noisy/broken.png").write_bytes(Path("noisy/a.png").read_bytes()[:200])
    write_image("noisy/nan.tif", np.full((9, 9), np.nan))
    output = run(f"denoise noisy missing.png -o out --missing raise {FAST}", 1)
    assert all(
        re.search(f"error: .*{name}", output) for name in ("broken.png", "nan.tif", "missing.png")
    )
    assert sorted(os.listdir("out")) == sorted(NAMES)


@pytest.mark.slow
def test_every_sample_file_is_denoised_in_its_own_form(run, data):
    folders = sorted((data / "formats").iterdir())
    assert cli.main(["denoise", *map(str, folders), "-o", "out", *FAST.split()]) == 0
    for path in (data / "formats").rglob("*.*"):
        for before, after in zip(read_pages(path), read_pages(Path("out", path.name)), strict=True):
            assert (after.pixels.shape, after.pixels.dtype, after.bits) == (
                before.pixels.shape,
                before.pixels.dtype,
                before.bits,
            )
            np.testing.assert_array_equal(after.alpha, before.alpha)


@pytest.mark.parametrize("method", [f"{FAST} --max-iter 3", "--method bilevel"])
@pytest.mark.parametrize(
    "source", ["--noisy noisy --clean clean", "--clean clean --sigma 20", "--noisy noisy"]
)
def test_fit_then_denoise(run, method, source):
    run(f"fit {source} -o model.npz {method}")
    model = load_model("model.npz")
    assert model.loss == ("mse" if "clean" in source else "sure")
    run("denoise noisy/a.png -o a.png --model model.npz")
    result = model.transform(read_image("noisy/a.png")).clip(0, 255)
    np.testing.assert_allclose(read_image("a.png"), result, atol=1)
    assert psnr(read_image("clean/a.png"), result) > 26
    assert "already exists" in run(f"fit {source} -o model.npz {method}", 1)


def test_fit_names_what_it_cannot_pair(run):
    Path("noisy/a.png").rename("noisy/A_real.png")
    Path("clean/e.bmp").rename("clean/other.bmp")
    output = run("fit --noisy noisy --clean clean -o model.npz --method bilevel")
    assert "e.bmp is left out" in output and "other.bmp is left out" in output
    assert "Trained on 3 image" in output


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("", 2, "COMMAND"),
        ("fit --help", 0, "Example: nlmlearn fit"),
        ("denoise noisy -o out --sigma -1", 2, "at least 0"),
        ("denoise noisy -o out.png", 1, "Give a folder"),
        ("denoise noisy -o out --max-pixels 99", 1, "--max-pixels"),
        ("denoise noisy -o out --model noisy/a.png", 1, "not an nlmlearn model"),
        ("denoise noisy -o out --model missing.npz", 1, "missing.npz"),
        pytest.param(f"fit --noisy noisy -o {INVALID}", 1, "not a valid name", id="invalid"),
        ("fit -o m.npz", 1, "Give --noisy"),
        ("fit --clean clean -o m.npz", 1, "--sigma"),
        ("fit --noisy nowhere -o m.npz", 1, "not a folder"),
        ("fit --noisy . -o m.npz", 1, "no image files"),
        ("fit --noisy noisy -o m.npz --method bilevel --max-time 5", 1, "does not apply"),
    ],
)
def test_usage_errors(run, line, code, message):
    assert message in run(line, code)
    assert sorted(os.listdir()) == ["clean", "noisy"]


def test_says_when_it_compiles(run, monkeypatch):
    monkeypatch.setattr("nlmlearn.cli.demo.run", lambda options: njit(lambda: 0)())
    assert "Compiling" in run("demo")


@pytest.fixture
def evaluation(run):
    run(f"fit --noisy noisy --clean clean -o {MODEL} --method bilevel")
    return run(f"evaluate --noisy noisy --clean clean --model {MODEL} --report report.html")


def test_evaluate_prints_the_scores(evaluation):
    result = load_model(MODEL).transform(read_image("noisy/a.png"))
    row = next(line for line in evaluation.splitlines() if line.startswith("a.png"))
    assert float(row.split()[2]) == pytest.approx(psnr(read_image("clean/a.png"), result), abs=0.01)
    page = Path("report.html").read_text(encoding="utf-8")
    assert not re.search(r'<i>|<b>|<script|https?:|src="(?!data:)', page)


def in_a_browser(page, answer):
    """Open a page, and return the values of a JavaScript list, joined by bars."""
    names = "chromium", "chromium-browser", "google-chrome"
    browser, page = next(filter(None, map(shutil.which, names)), None), Path(page).resolve()
    if browser is None:
        pytest.skip("needs Chromium or Chrome on PATH")
    probe = f'<script>onload = () => document.write("@@" + {answer}.join("|") + "@@")</script>'
    page.write_text(page.read_text(encoding="utf-8") + probe, encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    profile = f"--user-data-dir={page.with_name('profile')}"
    command = [browser, *flags.split(), profile, page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout.split("@@")[
        1
    ]


def test_the_report_in_a_browser(evaluation):
    answer = f"""[
        [...document.querySelectorAll("td")].some(c => c.innerText == "{MARKUP}"),
        [...document.images].filter(image => image.naturalWidth == 48).length,
        document.querySelector("polyline").getBBox().width]"""
    assert in_a_browser("report.html", answer) == "true|12|400"


def test_the_slider_in_a_browser(run):
    assert run(f"denoise noisy -o out {FAST} --report page.html").count("Found ") == 4
    answer = """[
        [...document.querySelectorAll("h2")].some(h => h.innerText.endsWith("MARKUP")),
        [...document.images].filter(image => image.naturalWidth > 0).length,
        ...[20, 70].map(value => {
            const slider = document.querySelector("input[aria-label]");
            slider.value = value;
            slider.dispatchEvent(new Event("input", {bubbles: true}));
            return getComputedStyle(document.querySelector(".before")).clipPath;
        })]""".replace("MARKUP", MARKUP)
    named, images, left, right = in_a_browser("page.html", answer).split("|")
    assert (named, images) == ("true", "16") and "80%" in left and "30%" in right


@pytest.mark.slow
def test_fit_learns_everything_in_passes(run):
    run("fit --noisy noisy --clean clean -o m.npz --method bilevel --learn all --passes 2")
    model = load_model("m.npz")
    assert len(model.later_passes_) == 1 and model.step_ != 1
    assert model.history_[-1]["loss"] < model.start_["loss"]
