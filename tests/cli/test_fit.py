"""``nlmlearn fit`` on real training sets."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from nlmlearn import cli, load_model
from nlmlearn.datasets import (
    add_noise,
    make_degraded_fingerprints,
    make_pairs,
    make_synthetic_fingerprints,
)
from nlmlearn.io import read_image, write_image

FIT = "fit -q --preset fast -o model.npz --noisy noisy --clean clean"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(**folders):
    for name, images in folders.items():
        Path(name).mkdir(exist_ok=True)
        for index, image in enumerate(images):
            write_image(f"{name}/{index}.tif", image, overwrite=True)


@pytest.fixture
def run(capsys):
    def command(line, code=0):
        result, output = cli.main(line.split()), "".join(capsys.readouterr())
        assert result == code, output
        return output

    return command


def test_validation_folders_validate(run, pairs):
    write(noisy=pairs[0][:6], clean=pairs[1][:6], other=pairs[0][6:], truth=pairs[1][6:])
    output = run(f"{FIT} --max-iter 3 --validation-noisy other --validation-clean truth")
    model = load_model("model.npz")
    assert model.validation_score_ == pytest.approx(model.score(pairs[0][6:], pairs[1][6:]))
    assert f"{model.validation_score_:.2f} dB now" in output
    assert "Give --validation-clean" in run(f"{FIT} --overwrite --validation-noisy other", 1)
    assert {path.name for path in Path().iterdir() if path.is_file()} == {"model.npz"}


def test_evaluate_corrects_and_leaves_out_references_as_fit_does(run):
    noisy, clean = make_pairs(sigma=10, size=96, random_state=0)
    references = [(image - 14) / 0.7 for image in clean[:4]] + [clean[6]]
    write(noisy=noisy[:5], clean=references, few=noisy[:4], true=clean[:4])
    command = "evaluate -q --preset fast --noisy noisy --clean clean"
    corrected, as_given = run(command), run(f"{command} --no-align")
    true = run("evaluate -q --preset fast --noisy few --clean true")
    assert "0.tif: its reference was multiplied by 0.7" in corrected
    assert "4.tif: its two images show different scenes" in corrected and "warning" not in as_given
    found, wrong, right = (
        float(o.split("Mean")[1].split()[1]) for o in (corrected, as_given, true)
    )
    assert found == pytest.approx(right, abs=0.2) and wrong < right - 8


def test_fit_states_its_expected_gain_or_that_there_is_none(run):
    noisy, clean = make_synthetic_fingerprints(4, shape=(64, 64), random_state=0)
    write(noisy=noisy, clean=clean)
    output, model = run(f"{FIT} --max-iter 8"), load_model("model.npz")
    assert f"{model.expected_gain_:.2f} dB (standard error {model.expected_gain_se_:.2f}" in output
    assert "No gain over nlmlearn denoise" in run(f"{FIT} --max-iter 0 --overwrite")


@pytest.mark.slow
def test_changes_name_their_files_and_no_align_makes_none(run):
    noisy, clean = make_pairs(sigma=10, size=64, random_state=0)
    write(noisy=[a.clip(0, 255).astype("u1") for a in noisy], clean=[257 * a for a in clean])
    assert "3.tif: its reference was multiplied by" in run(f"{FIT} --max-iter 2")
    assert "multiplied" not in run(f"{FIT} --max-iter 2 --overwrite --no-align")
    assert "--dtype float32" in run("denoise noisy/0.tif -o clipped.tif --model model.npz")
    run("denoise noisy/0.tif -o deep.tif --model model.npz --dtype float32")
    assert np.abs(read_image("deep.tif") / 257 - clean[0]).mean() < 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "flag", "loss"), [(0, "", "sure"), (0.8, "", "self"), (0, "--loss self", "self")]
)
def test_without_references_the_loss_suits_the_noise(run, width, flag, loss, rng):
    clean = np.stack(make_pairs(size=96)[1])
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), (0, width, width))
    write(noisy=clean + 15 * noise / noise.std())
    output = run(f"fit -q --preset fast -o model.npz --noisy noisy --max-iter 2 {flag}")
    assert load_model("model.npz").loss == loss and "Estimated validation PSNR" in output


def test_the_fingerprint_preset_trains_and_is_evaluated(run):
    degraded, ridges = make_degraded_fingerprints(4, shape=(96, 96), random_state=0)
    write(noisy=degraded, clean=ridges)
    run(f"{FIT} --preset fingerprint --max-iter 1")
    score = load_model("model.npz").score(degraded, ridges)
    assert f"{score:.2f}" in run("evaluate --noisy noisy --clean clean --model model.npz")


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_model(run, pairs):
    write(noisy=pairs[0], clean=pairs[1])
    line, checkpoint = f"{FIT} --max-iter 20", Path("model.npz.checkpoint")
    run(line)
    expected = load_model("model.npz")
    Path("model.npz").unlink()
    with subprocess.Popen([sys.executable, "-m", "nlmlearn", *line.split()]) as process:
        while not checkpoint.exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert "Continue it with --resume" in run(line, 1)
    assert "differs in: max_iter" in run(f"{line} --resume --max-iter 9", 1)
    assert "from the beginning" not in run(f"{line} --resume")
    np.testing.assert_array_equal(load_model("model.npz").parameters_, expected.parameters_)
    assert not checkpoint.exists() and "nothing to resume" in run(f"{line} --resume")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory from /proc")
@pytest.mark.slow
def test_memory_does_not_grow_with_the_folder(run):
    (photo,) = make_pairs(["camera"], size=512)[1]
    script = "import sys, nlmlearn.cli as c; c.main(sys.argv[1:]); "
    script += "print(open('/proc/self/status').read())"

    def peak(count):
        clean = [np.roll(photo, 7 * index, 1) for index in range(count)]
        write(noisy=add_noise(clean, 20, random_state=0), clean=clean)
        line = f"{FIT} --overwrite --max-iter 2 --threads 1".split()
        status = subprocess.check_output([sys.executable, "-c", script, *line], text=True)
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])

    peak(2)  # Compiling takes memory of its own.
    few = peak(10)
    assert peak(50) - few < 0.25 * 40 * 2 * photo.nbytes
