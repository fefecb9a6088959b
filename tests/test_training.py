"""The scripts that train the shipped networks."""

import json
import os
from dataclasses import replace
from itertools import islice, product

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

from nlmlearn.cascade.model import run_cascade
from nlmlearn.cascade.presets import FOLDER, load_preset, read_network
from nlmlearn.noise import network
from nlmlearn.noise.block_features import block_features
from nlmlearn.noise.sampling import lattice
from nlmlearn.optimize.momentum import Momentum
from nlmlearn.paper import converter
from nlmlearn.protocol import Tile

pytest.importorskip("cv2", reason="needs the extra 'train'")

from training import features, paper_model, shots
from training.batches import Batch, batches
from training.examples import Example
from training.film_batches import film_batches
from training.instruments import Shot
from training.loss import assess, floor_of, forward
from training.recipes import RECIPES
from training.scenes import Scenes
from training.start import inherit
from training.teacher import taught
from training.truth import sampled

SCENES = Scenes([data.astronaut(), data.chelsea()], [])


@pytest.mark.parametrize(
    ("kind", "blind", "film"),
    [
        *product(["grey", "colour", "volume"], [False, True], [False]),
        *product(["grey", "colour"], [True], [True]),
    ],
)
def test_a_step_against_the_gradient_lowers_the_errors(kind, blind, film, rng):
    design, parameters = load_preset("fast", kind, blind, film)
    draw = film_batches if film else batches
    batch = next(draw(rng, SCENES, design, 3, 32, network.shipped_noise_network()))
    errors, gradient = assess(design, parameters, batch, True)
    moved = parameters - np.float32(0.01 / np.linalg.norm(gradient)) * gradient
    after = assess(design, moved, batch, False).errors
    assert np.log(after + 0.03).sum() < np.log(errors + 0.03).sum()


def test_the_pictures_of_a_batch_are_each_told_their_own_noise(rng):
    design, parameters = load_preset("fast", "grey", True)
    batch = next(batches(rng, SCENES, design, 3, 32))
    together = forward(design, parameters, batch, solve=False)[0]
    for i, (local, numbers) in enumerate(zip(*batch.context[::2], strict=True)):
        context = batch.context._make((local[None], batch.context.maps[:, i, None], numbers))
        one = Batch(batch.noisy[:, i, None], batch.clean, context)
        alone = forward(design, parameters, one, solve=False)[0]
        np.testing.assert_allclose(alone[:, 0], together[:, i], atol=1e-2)


@pytest.mark.parametrize("source", sorted(shots.GREY.keys() - {"processed", "magnitude"}))
def test_simulated_noise_has_no_mean(source, rng):
    drawn = (shots.picture_shot(rng, SCENES, 64, 1, source) for _ in range(20))
    noises = (shot.noisy - shot.clean for shot in drawn)
    assert abs(np.median([noise.mean() / (noise.std() + 0.3) for noise in noises])) < 0.03


@pytest.mark.parametrize(("kind", "channels"), [("grey", 1), ("colour", 3)])
def test_the_noise_network_is_the_same_in_pytorch(kind, channels, rng):
    pytest.importorskip("torch", reason="needs the extra 'train'")
    from training.noise_network import layers_of, run, stacked

    sample = lattice(rng.normal(size=(channels, 1, 64, 64)) + np.arange(64), 300)
    seen = block_features(sample)[0]
    ours = network.last_outputs(network.shipped_noise_network(), seen)
    example = Example(*seen[:4], sample.places, seen.guess, seen.guess, ours.traits[:, 0], 0)
    other = run(layers_of(network.shipped_noise_network(), kind), stacked([example]))[-1]
    for mine, theirs in zip(ours, other, strict=True):
        np.testing.assert_allclose(theirs.detach().numpy()[0], mine, atol=1e-2)


@pytest.mark.parametrize("name", ["blind-grey", "blind-colour", "film-grey", "film-colour"])
def test_the_cascade_and_its_loss_are_the_same_in_pytorch(name, rng, monkeypatch):
    torch = pytest.importorskip("torch", reason="needs the extra 'train'")
    from training.gpu.__main__ import unpacked
    from training.gpu.cascade import Cascade, Inputs
    from training.gpu.loss import Errors, fields_of

    monkeypatch.setattr(shots, "_FEATURED", 1)
    design, parameters = load_preset("fast", name.split("-")[1], True, "film" in name)
    design, cpu = replace(design, solver_tol=1e-5), torch.device("cpu")
    draw = film_batches if design.film else batches
    batch = next(draw(rng, SCENES, design, 4, 32, network.shipped_noise_network()))
    errors, gradient = assess(design, parameters, batch, True)
    rows = {key: torch.tensor(value) for key, value in fields_of(batch).items()}
    vector = torch.tensor(parameters, requires_grad=True)
    seen = Inputs(**{key: rows[key] for key in Inputs._fields if key in rows})
    result = Cascade(design, 100, cpu)(unpacked(design, vector), seen, torch.tensor(1e-5))
    theirs = Errors(32, cpu)(result, rows)
    (rows["weight"] * (theirs + floor_of(design)).log()).mean().backward()
    np.testing.assert_allclose(theirs.detach(), errors, rtol=5e-3, atol=1e-5)
    assert np.linalg.norm(vector.grad.numpy() - gradient) < 0.02 * np.linalg.norm(gradient)


def test_the_gpus_product_is_the_plain_one():
    torch = pytest.importorskip("torch", reason="needs the extra 'train'")
    device = "cuda" if torch.cuda.is_available() else "cpu"
    if device == "cpu" and "TRITON_INTERPRET" not in os.environ:
        pytest.skip("needs a GPU, or Triton with TRITON_INTERPRET=1")
    from training.gpu import cascade, product

    given = (
        torch.rand(2, 4, 16, 32).half(),
        torch.rand(2, 3, 16, 32),
        torch.tensor([1, -1, 33, -33]).int(),
    )
    found = product.laplacian(*(each.to(device) for each in given))
    np.testing.assert_allclose(found.cpu(), cascade._laplacian(*given), atol=1e-5)


def test_the_steps_are_the_same_in_pytorch(rng):
    torch = pytest.importorskip("torch", reason="needs the extra 'train'")
    from training.gpu.learner import Learner

    matrices = [np.arange(24).reshape(6, 4), np.arange(24, 39).reshape(3, 5)]
    vector, goal = rng.normal(size=(2, 45)).astype(np.float32)
    ours, ones = Momentum(45, matrices), np.ones(45)

    def loss(values):
        return ((values - torch.tensor(goal)) ** 4).sum()

    theirs = Learner(loss, vector, matrices, ones, 0 * ones, torch.device("cpu"))
    theirs.rate.fill_(0.1)
    for _ in range(10):
        vector = vector - 0.1 * ours.step(4 * (vector - goal) ** 3)
        theirs.step()
    np.testing.assert_allclose(theirs.vector, vector, atol=2e-3)


def test_a_faint_feature_has_the_significance_that_it_is_meant_to_have(rng, monkeypatch):
    monkeypatch.setattr(features, "log_uniform", lambda rng, low, high: low)
    noise = ndimage.gaussian_filter(rng.normal(0, 30, (64, 64)), 1).astype(np.float32)
    scores = []
    for _ in range(30):
        shot = features.with_features(rng, Shot(noise, 0 * noise))
        np.testing.assert_allclose(shot.noisy - shot.clean, noise, atol=1e-3)
        energy, response = (
            np.sum(shot.clean**2),
            signal.fftconvolve(np.tile(noise, (2, 2)), shot.clean, "valid"),
        )
        scores.append(energy / response.std())
    assert np.median(scores) == pytest.approx(4, rel=0.2)


def test_each_shipped_network_has_its_recipe():
    for path in set(FOLDER.glob("*.npz")) - {FOLDER / "fingerprint-ridges.npz"}:
        designs = {kind: design for kind, (design, _) in read_network(path)[0].items()}
        assert designs == RECIPES[path.stem].designs


@pytest.mark.usefixtures("float_products")
def test_a_grown_network_starts_where_its_parent_is(rng):
    design, parameters = load_preset("fast", "grey")
    larger = replace(design, widths=(32, 64, 96), blocks=(2, 2, 2))
    grown = larger.pack(inherit(larger, design.unpack(parameters), rng))
    tile = Tile(rng.normal(size=(1, 1, 32, 32)).astype(np.float32))
    results = run_cascade(design, parameters, tile)[0], run_cascade(larger, grown, tile)[0]
    np.testing.assert_allclose(*results, atol=5e-3)


def test_a_teachers_targets_stay_with_their_turned_crops(pair, rng):
    clean = np.stack([pair[1][y : y + 32, 60:92] / 25 for y in range(0, 120, 4)])[None]
    clean = clean.astype(np.float32)
    source = iter(lambda: Batch(clean + rng.standard_normal(clean.shape, np.float32), clean), None)
    (batch,) = islice(taught(rng, source, "grey"), 1)
    assert np.std(batch.noisy - batch.clean) == pytest.approx(1, abs=0.05)
    assert 0.05 < np.std(batch.target - batch.clean) < 0.4


@pytest.mark.parametrize("file", [converter.FILE, converter.ONE_SCALE_FILE], ids=["scales", "one"])
def test_the_paper_models_script_learns_and_writes_arguments_of_the_estimator(
    file, rng, monkeypatch
):
    monkeypatch.setattr(paper_model, "_SIDE", 32)
    model = paper_model.written("grey", json.loads(file.read_text("utf-8"))["grey"]["1"])
    crops = list(islice(paper_model.observations_of("grey", SCENES, True, rng), 2))
    method = paper_model.improved(model._applied_method(), crops, steps=2)
    text = paper_model.as_text({"1": paper_model.passes_of(model, method)})
    written = paper_model.written("grey", json.loads(text)["1"])._applied_method()
    before, after, again = (
        sum(np.log(np.std(each.result(crop) - crop.target)) for crop in crops)
        for each in (model._applied_method(), method, written)
    )
    assert after < before - 1e-3 and again == pytest.approx(after, abs=1e-3)


def test_a_simulated_picture_with_a_far_mask_gives_finite_blocks(rng):
    clean = np.full((1, 1, 64, 64), 100.0)
    noisy = rng.normal(clean)
    noisy[..., :20] = clean[..., :20] = 0
    assert all(np.isfinite(part.blocks).all() for part in sampled(Shot(noisy, clean, ""), 64))
