"""What a measurement on the result keeps: means, fluxes, traces, and magnitudes."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage
from skimage.data import cell

from benchmarks import data, peers
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.targets import at_least, at_most
from nlmlearn import denoise
from nlmlearn._types import Array
from nlmlearn.io import read_image

_BLUR, _DEFAULT, _NARROW = "Best blur", "`denoise`", "`keep_flux=1`"
_METHODS = (_BLUR, peers.SKIMAGE, peers.BM3D, _DEFAULT, _NARROW)
_REAL = ("fmd", "widefield", "oct", "scmos", "ct")
_SIDE = 160  # Of the crops, which keeps the time of bm3d in bounds.
# Parts of scikit-image's picture of a cell.
_PARTS = {"Cell": np.s_[200:456, 150:406], "Background alone": np.s_[250:410, 200:360]}


def _result(method: str, noisy: Array, clean: Array) -> Array:
    """Run a method on a picture or a film. Peers get the true level and their best strength."""
    if method in (_DEFAULT, _NARROW):
        keep_flux = 1 if method == _NARROW else "auto"
        return np.asarray(denoise(noisy, film=noisy.ndim == 3, keep_flux=keep_flux))
    sigma = float(np.std(noisy - clean))

    def run(rung: int) -> Array:
        if method == _BLUR:
            return np.asarray(ndimage.gaussian_filter(noisy, 1.25**rung))
        frames = noisy.reshape(-1, *noisy.shape[-2:])
        results = [peers.PEERS[method](frame, sigma * 1.4**rung) for frame in frames]
        return np.reshape(results, noisy.shape)

    results: dict[int, Array] = {}

    def score(rung: int) -> float:
        results[rung] = results[rung] if rung in results else run(rung)
        return -float(np.mean((results[rung] - clean) ** 2)) if abs(rung) < 12 else -np.inf

    if method == peers.BM3D and noisy.ndim == 3:
        return run(0)
    return results[peers.climb(score)]


def photomultiplier(clean: Array, photons: float, smear: float, rng: np.random.Generator) -> Array:
    """Count photons whose pulses have exponential heights, and smear them along the rows."""
    pulses = rng.gamma(np.maximum(rng.poisson(clean * photons), 1e-9)) / photons
    return np.asarray(ndimage.gaussian_filter(pulses, (0, smear)))


_SIMULATED: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "Photomultiplier, 1 photon": lambda clean, rng: photomultiplier(clean, 1, 0, rng),
    "The same, smeared": lambda clean, rng: photomultiplier(clean, 1, 0.6, rng),
    "Photomultiplier, 4 photons": lambda clean, rng: photomultiplier(clean, 4, 0, rng),
    "Photon noise, 2 photons": lambda clean, rng: rng.poisson(2 * clean) / 2,
    "Single-look speckle": lambda clean, rng: clean * rng.exponential(size=clean.shape),
}


@step
def simulated_scores(method: str, name: str, part: str) -> list[float]:
    """Return the PSNR, and the change of the mean in per cent."""
    clean = 0.1 + cell()[_PARTS[part]] / 255
    noisy = _SIMULATED[name](clean, np.random.default_rng(0))
    result = _result(method, noisy, clean)
    errors = float(np.mean((result - clean) ** 2))
    return [-10 * float(np.log10(errors)), 100 * float(result.mean() / noisy.mean() - 1)]


@step
def real_mean_change(name: str) -> float:
    """Return the greatest change of an image's mean under the default call, in per cent."""
    if name in _REAL:
        pairs = [(denoise(image), image) for image in data.real_pairs(name, "*")[0]]
    else:
        film = read_image(data.path(f"films/{name}.tif"))
        pairs = [(denoise(film, film=True), film)]
    return max(100 * abs(float(a.mean(dtype=float) / b.mean(dtype=float)) - 1) for a, b in pairs)


@step
def spot_figures(method: str, significance: float) -> list[float]:
    """Return the per cent of the flux that spots keep, and of the noise that the sky keeps."""
    points = np.zeros((_SIDE + 96,) * 2)
    points[16:-8:16, 16:-8:16] = 1
    shape, distance = (
        ndimage.gaussian_filter(points, 0.8),
        ndimage.distance_transform_edt(1 - points),
    )
    spots = shape * significance * np.sqrt(200 * points.sum() / np.sum(shape**2))
    noisy = np.random.default_rng(0).poisson(200 + spots).astype(float)
    result, aperture, sky = _result(method, noisy, 200 + spots), distance <= 3, distance > 6
    flux = np.sum(result[aperture] - result[sky].mean()) / spots[aperture].sum()
    return [100 * float(flux), 100 * float(result[sky].std() / noisy[sky].std())]


@step
def transient_figures(method: str) -> list[float]:
    """Return the per cent of their height that weak transients keep, and of the noise."""
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:64, :64]
    cells = np.array([np.hypot(y - i, x - j) < 3.5 for i in (12, 32, 52) for j in (12, 32, 52)])
    age = np.arange(48) - rng.integers(3, 20, (9, 1))
    traces = np.where(age >= 0, np.exp(-(age % 24) / 4), 0)
    clean = 25 + np.einsum("ct,cyx->tyx", 25 + 5 * traces, cells)
    noisy = rng.poisson(clean).astype(float)
    result = _result(method, noisy, clean)
    pairs = zip(traces, cells, strict=True)
    height = np.mean([np.polyfit(trace, result[:, own].mean(1), 1)[0] for trace, own in pairs])
    return [100 * float(height) / 5, 100 * float(np.std(result - clean) / np.std(noisy - clean))]


@step
def dim_tissue(method: str, ratio: float) -> float:
    """Return the mean of dim tissue in a magnitude image, in per cent of the truth."""
    radius, rng = np.hypot(*np.mgrid[-96:96, -96:96]), np.random.default_rng(0)
    clean = np.select([radius < 40, radius < 70], [20.0, 60.0], 0)
    noisy = np.hypot(rng.normal(clean, 20 / ratio), rng.normal(0, 20 / ratio, clean.shape))
    return 100 * float(_result(method, noisy, clean)[radius < 35].mean()) / 20


def _simulated_table(part: str) -> str:
    rows = []
    for name in _SIMULATED:
        scores = {method: simulated_scores(method, name, part) for method in _METHODS[:-1]}
        at_most(f"change of the mean, {name}", abs(scores[_DEFAULT][1]), 0.5)
        if "multiplier" in name or "smeared" in name:
            at_least(
                f"lead over the blur, {part}, {name}", scores[_DEFAULT][0] - scores[_BLUR][0], 1
            )
        rows.append(
            [name, *(f"{db:.2f} ({round(mean, 1) + 0:+.1f}%)" for db, mean in scores.values())]
        )
    return table([f"{part}: dB, and the change of the mean", *_METHODS[:-1]], rows)


def _kept_table() -> str:
    cases = {f"Spots at {n}σ": partial(spot_figures, significance=n) for n in (3, 5, 10)}
    rows = []
    for name, figures in (cases | {"Weak transients": partial(transient_figures)}).items():
        found = [figures(method) for method in _METHODS]
        at_least(f"{name}, kept", found[-1][0], 80)
        at_most(f"{name}, noise left", found[-1][1], 100 / 3)
        rows.append([name, *(f"{kept:.0f} ({noise:.0f})" for kept, noise in found)])
    for ratio in 1, 2, 3:
        means = [dim_tissue(method, ratio) for method in _METHODS]
        at_most(f"error of dim tissue at a ratio of {ratio}", abs(means[-2] - 100), 10)
        rows.append([f"Dim tissue, signal-to-noise ratio {ratio}", *(f"{m:.0f}" for m in means)])
    return table(["% kept, and % of the noise left", *_METHODS], rows)


def measurements() -> str:
    """Tabulate what each method keeps.

    - Noise is simulated on two parts of scikit-image's ``cell``: its edge, and its nearly
      featureless background, where a wide blur is hard to beat.
    - A photomultiplier's pulse heights are exponential. The smear is a Gaussian of 0.6 pixels along
      the rows.
    - Spots are 0.8 pixels wide, on 200 photons. Their significance is that of a matched filter.
    - In transients, cells of 50 photons per pixel brighten by 10%; we run with ``film=True``.
    - Dim tissue lies in a magnitude image, inside a ring that is three times as bright.

    Each peer gets the strength that is best on the test image itself, except that bm3d gets the
    true noise level on the film.
    """
    changes = {name: real_mean_change(name) for name in (*_REAL, "calcium")}
    at_most("change of a real image's mean", max(changes.values()), 0.5)
    names, most = ", ".join(f"`{name}`" for name in changes), max(changes.values())
    real = f"Over all images of {names}, `denoise` changes a mean by at most {most:.2f}%."
    return "\n\n".join([real, *map(_simulated_table, _PARTS), _kept_table()])
