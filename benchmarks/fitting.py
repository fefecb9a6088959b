"""What ``fit`` gains over ``denoise`` on unseen scenes, with and without references."""

import warnings

import numpy as np
from matplotlib import pyplot as plt
from scipy import ndimage
from skimage.restoration import wiener

from benchmarks import data
from benchmarks.checkpoint import step
from benchmarks.data import Pairs
from benchmarks.page import OUTPUT, table
from benchmarks.targets import at_least, at_most
from benchmarks.timing import timed
from nlmlearn import NonlocalCascadeRegressor, denoise
from nlmlearn._types import Array
from nlmlearn.datasets import add_noise
from nlmlearn.execution.layout import Layout
from nlmlearn.learning.losses import sure_objection
from nlmlearn.metrics import psnr

# The held-out files of each set's three folds. No scene is in two folds.
_FOLDS = {
    "oct": (("[1-3].*",), ("[4-6].*",), ("[7-9].*",)),
    "scmos": (("actin*",), ("membrane*",), ("mito*",)),
    "fmd": (("TwoPhoton*",), ("Confocal_BPAE*",), ("Confocal_FISH*",)),
    "widefield": (),  # It shows one specimen, so its folds are strips.
    "sidd": (("1[6-9]_*", "20_*"), ("1[1-5]_*",), ("?_*", "10_*")),
    "cc15": (
        data.CAMERA_TEST,
        ("5dmark3*_1_*", "d600*_[23]_*", "d800_iso1600_2_*", "d800_iso6400_1_*"),
        ("5dmark3*_2_*", "d800_iso1600_[13]_*", "d800_iso6400_2_*"),
    ),
    "polyu": (
        ("*bicycle*", "*desk*", "*fruit*", "*book*", "*ball*"),
        ("*chair*", "*circuit*", "*3200_toy*", "*waterhouse*"),
        ("*plug*", "*reciever*", "*1600_toy*", "*printer*"),
    ),
}
_LOSSES = ("mse", "ssim", "self", "sure")
_MOST_PAIRS = 12
_STRIP = 168  # The width of the strips of ``widefield``, in pixels.
_COUNTS = (1, 2, 4, 8, 16)  # Of the pairs in the learning curves.
_BLUR, _CONTRAST, _BLUR_SIGMA = 1.2, 0.5, 2.0


def _some(pairs: Pairs, count: int) -> Pairs:
    """Return at most so many pairs, evenly spaced."""
    indices = np.unique(np.linspace(0, len(pairs[0]) - 1, count).round().astype(int))
    return [pairs[0][i] for i in indices], [pairs[1][i] for i in indices]


def _split(name: str, fold: int, count: int = _MOST_PAIRS) -> tuple[Pairs, Pairs]:
    """Return a fold's training pairs and its held-out pairs."""
    if folds := _FOLDS[name]:
        others = (pattern for own in folds if own != folds[fold] for pattern in own)
        return _some(data.real_pairs(name, *others), count), data.real_pairs(name, *folds[fold])
    left, right, bottom = np.s_[:, :_STRIP], np.s_[:, -_STRIP:], np.s_[-_STRIP:, :]
    train, test = [
        (np.s_[:, _STRIP:], left),
        (np.s_[:, :-_STRIP], right),
        (np.s_[:-_STRIP, :], bottom),
    ][fold]
    noisy, clean = data.real_pairs(name, "*")
    return (
        ([a[train] for a in noisy], [a[train] for a in clean]),
        ([a[test] for a in noisy], [a[test] for a in clean]),
    )


def _score(name: str, clean: list[Array], results: list[Array]) -> float:
    peaks = [data.peak(name, reference) for reference in clean]
    axis = -1 if clean[0].ndim == 3 else None
    scores = zip(clean, results, peaks, strict=True)
    return float(np.mean([psnr(a, b, data_range=peak, channel_axis=axis) for a, b, peak in scores]))


def _fitted(name: str, loss: str, seed: int, train: Pairs, test: Pairs) -> dict[str, float]:
    axis = -1 if train[0][0].ndim == 3 else None
    model = NonlocalCascadeRegressor(loss=loss, channel_axis=axis, n_threads=1, random_state=seed)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        seconds = timed(lambda: model.fit(train[0], train[1] if loss in _LOSSES[:2] else None))[0]
        before, after = (
            _score(name, test[1], results)
            for results in (denoise(test[0], channel_axis=axis), model.transform(test[0]))
        )
    return {
        "denoise": before,
        "gain": after - before,
        "expected": model.expected_gain_,
        "error": model.expected_gain_se_,
        "seconds": seconds,
    }


@step
def after_fit(name: str, loss: str, fold: int) -> dict[str, float]:
    """Fit at the defaults, with the fold's number as the seed, and score on the held-out scenes."""
    train, test = _split(name, fold)
    layout = Layout(2, -1 if train[0][0].ndim == 3 else None)
    if loss == "sure" and sure_objection(list(map(layout.inward, train[0]))):
        return after_fit(name, "self", fold) | {"replaced": True}  # As ``fit`` itself does.
    return _fitted(name, loss, fold, train, test)


def real_noise() -> str:
    """Tabulate each set under each loss, as the gain over ``denoise``.

    Each set is divided by scene into three folds; those of ``widefield`` are strips of its one
    specimen. Each fold is scored by a default fit on up to 12 pairs of the other two, and the table
    gives the mean gain over ``denoise``. A † marks the sets in which SURE does not hold, so that
    ``fit`` uses "self". A gain of 0.00 means that the model stayed equal to ``denoise``. These sets
    guided the checks of pairs and the learning rates, so expect slightly less on other instruments.
    """
    rows, fits, gains = [], [], []
    for name in _FOLDS:
        runs = [[after_fit(name, loss, fold) for fold in range(3)] for loss in _LOSSES]
        gains.append([float(np.mean([fit["gain"] for fit in some])) for some in runs])
        at_least(f"{name}: least gain of any loss", min(gains[-1]), -0.05)
        marks = [" †" * all("replaced" in fit for fit in some) for some in runs]
        cells = (f"{round(g, 2) + 0:+.2f}{mark}" for g, mark in zip(gains[-1], marks, strict=True))
        rows.append([f"`{name}`", float(np.mean([fit["denoise"] for fit in runs[0]])), *cells])
        fits += [fit for some in runs for fit in some if "replaced" not in fit]
    means, slowest = np.mean(gains, axis=0), max(fit["seconds"] for fit in fits)
    rows.append(["Mean", "", *(f"{round(mean, 2) + 0:+.2f}" for mean in means)])
    trained = [fit for fit in fits if fit["expected"]]
    close, close_trained = (
        sum(round(abs(fit["gain"] - fit["expected"]), 2) <= 2 * fit["error"] for fit in some)
        for some in (fits, trained)
    )
    at_least("mean gain with pairs", means[0], 0.35)
    at_least("share of gains within two standard errors", close / len(fits), 0.8)
    at_most("seconds of the slowest fit", slowest, 120)
    return table(["dB", "`denoise`", *(f'`"{loss}"`' for loss in _LOSSES)], rows) + (
        f"\n\nThe lowest gain of a single fit is {min(fit['gain'] for fit in fits):+.2f} dB. The "
        f"gain lies within two standard errors of `expected_gain_` in {close} of {len(fits)} fits, "
        f"and in {close_trained} of the {len(trained)} that expect a gain. The median fit takes "
        f"{np.median([fit['seconds'] for fit in fits]):.0f} s, and the slowest {slowest:.0f} s."
    )


@step
def gain_from(name: str, count: int) -> float:
    """Return the gain of a fit on so many pairs."""
    if name != "prints":
        return _fitted(name, "mse", 0, *_split(name, 0, count))["gain"]
    (noisy, clean), more = data.prints(3), data.prints(2)
    train = (noisy + more[0])[:count], (clean + more[1])[:count]
    return _fitted(name, "mse", 0, train, data.prints(1))["gain"]


def learning_curves() -> str:
    """Plot and tabulate the gain against the number of pairs.

    There is one fit for each number of pairs, scored on the first fold.
    """
    counts = {"prints": _COUNTS, "sidd": _COUNTS, "oct": (1, 2, 4, 6), "fmd": (1, 2, 4, 8)}
    labels = {"prints": "Fingerprints", "sidd": "Phones", "oct": "OCT", "fmd": "Fluorescence"}
    figure, axis = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    columns, rows = sorted({n for some in counts.values() for n in some}), []
    for name, some in counts.items():
        gains = {count: gain_from(name, count) for count in some}
        axis.plot(some, list(gains.values()), "o-", label=labels[name])
        cells = (f"{round(gains[n], 2) + 0:+.2f}" if n in gains else "" for n in columns)
        rows.append([f"{labels[name]} (`{name.replace('prints', 'fvc2000')}`)", *cells])
    axis.set(xscale="log", xlabel="Training pairs", ylabel="Gain over denoise, dB")
    axis.set_xticks(_COUNTS, list(map(str, _COUNTS)))
    axis.minorticks_off()
    axis.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(OUTPUT / "learning-curves.png", dpi=110)
    return table(["Gain in dB, by pairs", *map(str, columns)], rows)


def _blurred(clean: list[Array], seed: int) -> list[Array]:
    faint = [128 + _CONTRAST * (ndimage.gaussian_filter(image, _BLUR) - 128) for image in clean]
    return list(add_noise(faint, _BLUR_SIGMA, random_state=seed))


@step
def deblurred(method: str) -> float:
    """Return the PSNR on Set12 of a cascade trained on ``train400``, or of Wiener's filter."""
    clean = data.images("set12")
    blurred = _blurred(clean, 0)
    if method == "cascade":
        train = data.images("train400")
        model = NonlocalCascadeRegressor(align=False, random_state=0).fit(_blurred(train, 1), train)
        return model.score(blurred, clean)
    spread = ndimage.gaussian_filter(np.pad([[1.0]], 5), _BLUR)
    # The filter takes an image to be periodic, so it is given a mirrored rim.
    padded = [np.pad((image - 128) / _CONTRAST + 128, 32, "symmetric") for image in blurred]
    return max(
        psnr(clean, [wiener(a, spread, balance, clip=False)[32:-32, 32:-32] for a in padded])
        for balance in np.geomspace(1e-3, 0.1, 13)
    )


def beyond_noise() -> str:
    """Tabulate the restoration of blurred, faint pictures.

    Set12 is blurred by a Gaussian of 1.2 pixels, its contrast is halved, and noise of σ = 2 is
    added. The cascade trains on ``train400``, degraded in the same way.
    """
    ours, theirs = deblurred("cascade"), deblurred("wiener")
    at_least("deblurring: lead over Wiener's filter", ours - theirs, 0)
    rows: list[list[object]] = [
        ["scikit-image's `wiener`, told the blur and the contrast, at its best balance", theirs],
        ["`NonlocalCascadeRegressor(align=False)`", ours],
    ]
    return table(["Set12", "dB"], rows)


@step
def by_noise2void(name: str) -> float:
    """Return the PSNR of Noise2Void, trained for as long as our fit without references took."""
    from benchmarks.noise2void import denoised  # It imports PyTorch.

    (noisy, _), test = _split(name, 0)
    return _score(name, test[1], denoised(noisy, test[0], after_fit(name, "self", 0)["seconds"]))


def without_references() -> str:
    """Tabulate ``loss="self"`` beside Noise2Void.

    Noise2Void gets the same noisy images, and trains on one core for as long as our whole ``fit``
    takes. It is designed for much longer runs.
    """
    rows = []
    for name in "oct", "fmd":
        ours, theirs = after_fit(name, "self", 0), by_noise2void(name)
        score = ours["denoise"] + ours["gain"]
        at_least(f"{name}: lead over Noise2Void", score - theirs, 0)
        rows.append([f"`{name}`", f"{ours['seconds']:.0f}", score, theirs])
    return table(["dB", "Seconds", '`loss="self"`', "CAREamics' Noise2Void"], rows)
