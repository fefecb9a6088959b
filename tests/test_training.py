"""The PyTorch twins that train the shipped networks compute what the package does."""

from dataclasses import replace

import numpy as np
import pytest

from nlmlearn.models.cascade.model import run_cascade
from nlmlearn.models.cascade.presets import FOLDER, load_preset, read_network
from nlmlearn.noise import reader
from nlmlearn.noise.models import Piece
from nlmlearn.noise.spectrum import Spectrum

torch = pytest.importorskip("torch", reason="needs the extra 'train'")

from training import reader as reader_twin  # noqa: E402
from training import twin  # noqa: E402
from training.batches import Batch  # noqa: E402
from training.recipes import RECIPES  # noqa: E402
from training.start import inherit  # noqa: E402
from training.teacher import taught  # noqa: E402


@pytest.mark.parametrize(
    ("kind", "correlated"),
    [("grey", False), ("colour", False), ("volume", False), ("grey", True), ("colour", True)],
)
def test_the_cascades_results_and_gradients(kind, correlated, pair, rng):
    design, parameters = load_preset("balanced", kind, correlated)
    design = replace(design, solver_tol=1e-5)
    shape = design.channels, design.slices, 32, 40
    noisy = (pair[1][40:72, 40:80] / 25 + rng.normal(size=shape)).astype(np.float32)
    context = Spectrum.white(1.0, noisy).context(noisy) if correlated else None
    result, pullback = run_cascade(design, parameters, Piece(noisy, differentiate=True), context)
    named = {n: torch.tensor(a, requires_grad=True) for n, a in design.unpack(parameters).items()}
    told = context and context._replace(numbers=context.numbers[None])
    other = twin.forward(design, named, Batch(noisy, noisy, told))
    np.testing.assert_allclose(other.detach(), result, atol=5e-3)
    by_result = rng.normal(size=shape).astype(np.float32)
    other.backward(torch.tensor(by_result))
    for name, gradient in design.unpack(pullback(by_result)).items():
        error = np.linalg.norm(named[name].grad.numpy() - gradient)
        assert error <= 0.03 * np.linalg.norm(gradient) + 1e-3, name


@pytest.mark.parametrize(("kind", "channels"), [("grey", 1), ("colour", 3)])
def test_the_readers_outputs(kind, channels, rng):
    blocks = rng.normal(size=(200, channels, 8, 8)) + rng.uniform(0, 9, (200, 1, 1, 1))
    seen = reader.evidence(blocks, 200 * 64)
    p = {name.removeprefix(f"{kind}/"): a for name, a in reader.shipped_reader().items()}
    batch = (torch.tensor(part)[None] for part in (seen.features, seen.shares, seen.overall))
    others = reader_twin.outputs({name: torch.tensor(a) for name, a in p.items()}, *batch)
    for ours, other in zip(reader.outputs(p, seen), others, strict=True):
        np.testing.assert_allclose(other[0], ours, atol=1e-3)


@pytest.mark.parametrize("name", RECIPES)
def test_each_shipped_network_has_its_recipe(name):
    shipped = read_network(FOLDER / f"{name}.npz")[0]
    assert {kind: design for kind, (design, _) in shipped.items()} == RECIPES[name].designs


def test_a_grown_network_starts_where_its_parent_is(rng):
    design, parameters = load_preset("fast", "grey")
    larger, named = (
        replace(design, widths=(32, 64, 96), blocks=(2, 2, 2)),
        design.unpack(parameters),
    )
    noisy = rng.normal(size=(1, 1, 32, 32)).astype(np.float32)
    grown = {name: torch.tensor(a) for name, a in inherit(larger, named, rng).items()}
    expected = run_cascade(design, parameters, Piece(noisy))[0]
    np.testing.assert_allclose(
        twin.forward(larger, grown, Batch(noisy, noisy)), expected, atol=5e-3
    )


def test_a_teachers_targets_stay_with_their_turned_crops(pair, rng):
    clean = np.stack([pair[1][y : y + 32, 60:92] / 25 for y in range(0, 120, 4)])[None]
    clean = clean.astype(np.float32)
    source = iter(lambda: Batch(clean + rng.standard_normal(clean.shape, np.float32), clean), None)
    batch = next(taught(rng, source, "grey", torch.float32))
    assert np.std(batch.noisy - batch.clean) == pytest.approx(1, abs=0.05)
    assert 0.05 < np.std(batch.target - batch.clean) < 0.4


def test_dormant_rectifiers_are_woken(rng):
    design, parameters = load_preset("fast", "grey")
    named = {n: torch.tensor(a, requires_grad=True) for n, a in design.unpack(parameters).items()}
    bias, terms = named["down0.0.expand_bias"], []
    bias.data[:2] = torch.tensor([-50.0, 50.0])
    noisy = rng.normal(size=(1, 2, 64, 64)).astype(np.float32)
    twin.forward(design, named, Batch(noisy, noisy), dormancy=terms)
    sum(terms).backward()
    assert bias.grad[0] < 0 == bias.grad[1]
