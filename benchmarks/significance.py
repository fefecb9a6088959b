"""How much of a faint but significant structure the default call keeps."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage, signal
from skimage.data import cell

from benchmarks import data
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.targets import at_least, at_most
from nlmlearn import denoise
from nlmlearn._types import Array

_SETS = ("fmd", "widefield", "oct", "scmos", "ct", "set12")
_WIDTHS, _REQUIRED = (1, 2, 4), {5: 65, 7: 80}
_IMAGES, _SPACING = 4, 48


def _blurred(image: Array, width: float) -> Array:
    return np.asarray(ndimage.gaussian_filter(image, width))


def _default(image: Array, **options: Any) -> Array:
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(denoise(image, **options))


def spots_kept(noisy: Array, clean: Array, width: float, scores: tuple[int, ...]) -> list[float]:
    """Add Gaussian spots of some significances; return the per cent of each that is kept.

    A spot's significance is its peak under a filter of its own width, over the local standard
    deviation of the noise under that filter. The same filter measures the change of the result.
    """
    at = tuple(np.mgrid[*(slice(_SPACING // 2, n - 12, _SPACING) for n in noisy.shape)])
    noise, points = _blurred(noisy - clean, width), np.zeros_like(noisy)
    points[at] = np.sqrt(_blurred((noise - _blurred(noise, 32)) ** 2, 24))[at]
    spots = _blurred(points, width) * 4 * np.pi * width**2
    before, unit = _default(noisy), _blurred(spots, width)[at]
    changes = (_blurred(_default(noisy + n * spots) - before, width)[at] / n for n in scores)
    return [100 * float(np.mean(change / unit)) for change in changes]


@step
def spots(name: str, width: int) -> list[float]:
    """Return the means of :func:`spots_kept` over some images of a set."""
    pairs = data.noisy_set(name, 25) if name == "set12" else data.real_pairs(name, "*")
    some = list(zip(*pairs, strict=True))[:: -(-len(pairs[0]) // _IMAGES)]
    return list(np.mean([spots_kept(*pair, width, tuple(_REQUIRED)) for pair in some], axis=0))


def lesion(rng: np.random.Generator) -> float:
    """Return the per cent of its contrast that a disc at 8σ keeps in the noise of a tomogram."""
    noise = _blurred(rng.normal(size=(384, 384)), 0.7)
    noise -= _blurred(noise, 2.5)
    discs = np.hypot(*(np.indices(noise.shape) % 64 - 32)) <= 6
    result = _default(100 - 20 * discs + 30 * noise / noise.std())
    return 5 * float(result[~discs].mean() - result[discs].mean())


def line_scan(rng: np.random.Generator) -> float:
    """Return the per cent that is kept of transients at 9σ, each of which begins in one row."""
    trace = 1 + 0.15 * signal.lfilter([1], [1, -np.exp(-1)], rng.random(400) < 0.05)
    scene = np.outer(trace, np.maximum(30 + 37 * _blurred(rng.normal(size=128), 4), 10))
    rises = scene.mean(axis=1) - scene.mean()
    return 100 * float(_default(1.0 * rng.poisson(scene)).mean(axis=1) @ rises / (rises @ rises))


def puncta(rng: np.random.Generator) -> tuple[float, float]:
    """Return the per cent of their height that puncta have in their own channel and in others."""
    body = _blurred(1.0 * (np.hypot(*np.mgrid[-128:128, -128:128]) < 105), 3)
    ground = np.maximum(5 + 25 * body * (1 + 3.5 * _blurred(rng.normal(size=body.shape), 4)), 1)
    points, at = np.zeros_like(body), np.s_[64:200:16, 64:200:16]
    points[at] = 40 * 2 * np.pi * 1.2**2
    scene = np.dstack([ground + _blurred(points, 1.2), ground, ground])
    result = _default(1.0 * rng.poisson(scene), channel_axis=-1) - ground[..., None]
    own, *others = 2.5 * result[at].mean(axis=(0, 1))
    return own, max(map(abs, others))


def transients(rng: np.random.Generator) -> tuple[float, float]:
    """Return the per cent of a transient at 5σ that a film has at its onset, and a frame before."""
    cells, onsets = np.hypot(*(np.indices((64, 64)) % 16 - 8)) <= 2, np.arange(10, 90, 25)
    trace = signal.lfilter([1], [1, -np.exp(-1 / 3)], np.isin(np.arange(100), onsets))
    noisy, height = rng.normal(cell()[200:264, 150:214], 10, (100, 64, 64)), 50 / np.sqrt(13)
    run = partial(_default, film=True)
    kept = (run(noisy + height * trace[:, None, None] * cells) - run(noisy))[:, cells].mean(axis=1)
    return 100 * kept[onsets].mean() / height, 100 * abs(kept[onsets - 1].mean()) / height


def crowded_field(rng: np.random.Generator) -> int:
    """Count the pixels of a dense, undersampled star field that come out over 10σ too bright."""
    stars = (rng.random((384, 384)) < 0.15) * 10 * rng.pareto(0.9, (384, 384)).clip(0, 400)
    scene = 500 + _blurred(stars, 0.45)
    return int(np.count_nonzero(_default(rng.normal(scene, 2)) - scene > 20))


@step
def simulated() -> list[float]:
    """Return the figures of the simulated cases."""
    cases = lesion, line_scan, puncta, transients, crowded_field
    return np.hstack([case(np.random.default_rng(1)) for case in cases]).tolist()


def significance() -> str:
    """Tabulate what is kept."""
    kept, rows = np.mean([[spots(name, w) for w in _WIDTHS] for name in _SETS], axis=0), []
    for (score, least), shares in zip(_REQUIRED.items(), kept.T, strict=True):
        at_least(f"spots at {score}σ, kept", shares.min(), least)
        rows.append(
            [f"Spots of widths 1, 2 and 4 at {score}σ", ", ".join(f"{s:.0f}%" for s in shares)]
        )
    cases = (
        ("A disc at 8σ in the noise of a tomogram", at_least, 75),
        ("Transients at 9σ in a line scan", at_least, 80),
        ("Puncta in one of three channels", at_least, 75),
        ("The same in the other two channels, where 0% is right", at_most, 5),
        ("The peak of a film's transient at 5σ", at_least, 60),
        ("The frame before it, where 0% is right", at_most, 5),
    )
    *figures, too_bright = simulated()
    for (name, check, bound), figure in zip(cases, figures, strict=True):
        check(name, figure, bound)
        rows.append([name, f"{figure:.0f}%"])
    at_most("pixels over 10σ too bright", too_bright, 0)
    rows.append(["Pixels over 10σ too bright in a crowded field", f"{too_bright:.0f}"])
    return table(["Structure", "Kept"], rows)
