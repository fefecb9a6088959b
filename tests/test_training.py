"""The PyTorch twins that train the shipped networks compute what the package does."""

from dataclasses import replace

import numpy as np
import pytest

from nlmlearn.models.cascade.model import run_cascade
from nlmlearn.models.cascade.presets import load_preset
from nlmlearn.noise import reader
from nlmlearn.noise.models import Piece
from nlmlearn.noise.spectrum import Spectrum

torch = pytest.importorskip("torch", reason="needs the extra 'train'")

from training import reader as reader_twin  # noqa: E402
from training import twin  # noqa: E402
from training.batches import Batch  # noqa: E402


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
