"""The fingerprint preset on SOCOFing's small real prints, before and after ``fit``."""

import warnings

import numpy as np
from scipy import ndimage

from benchmarks import data
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.targets import at_least, at_most
from nlmlearn import NonlocalCascadeRegressor, denoise
from nlmlearn._types import Array
from nlmlearn.datasets import load_pairs
from nlmlearn.fingerprint.model import shows_ridges
from nlmlearn.learning.pairs.review import PairWarning
from nlmlearn.metrics import psnr

_TRAINING_SUBJECTS = 6


def _damaged(image: Array, rng: np.random.Generator) -> Array:
    """Fade a print in patches, cut it with three white lines, and add noise."""
    field = ndimage.gaussian_filter(rng.normal(size=image.shape), 6)
    ink = (255 - image) * np.clip(0.7 + 0.3 * field / field.std(), 0.05, 1)
    y, x = np.indices(image.shape) - np.array(image.shape)[:, None, None] / 2
    for angle, offset in rng.uniform((0, -25), (np.pi, 25), (3, 2)):
        ink *= np.abs(y * np.cos(angle) + x * np.sin(angle) - offset) > 1.5
    return np.asarray(255 - ink + rng.normal(0, 25, image.shape)).clip(0, 255)


@step
def blanks_and_scores() -> list[list[float]]:
    """Return the blank results of all prints, and the PSNR on other subjects' damaged prints."""
    folder, rng = data.path("socofing/Real"), np.random.default_rng(0)
    _, prints, names, _ = load_pairs(folder, folder)
    subjects = np.array([int(name.partition("_")[0]) for name in names])
    damaged = [_damaged(1.0 * image, rng) for image in prints]
    train, test = (np.flatnonzero((subjects <= _TRAINING_SUBJECTS) == x) for x in (True, False))
    model = NonlocalCascadeRegressor("fingerprint", random_state=0)
    with warnings.catch_warnings(action="ignore", category=PairWarning):
        model.fit([damaged[i] for i in train], [prints[i] for i in train], groups=subjects[train])
    ridges, rows = denoise([prints[i] for i in test], preset="fingerprint"), []
    for restore in (lambda images: denoise(images, preset="fingerprint")), model.transform:
        blank = sum(not shows_ridges(result) for result in restore(prints))
        rows.append([blank, psnr(ridges, restore([damaged[i] for i in test]), data_range=255)])
    return rows


def socofing() -> str:
    """Tabulate both figures.

    The damage is simulated: faded patches, three cuts and noise. ``fit`` gets the first six
    subjects. The PSNR is that of the other four, against the ridges that the preset finds in their
    undamaged prints.
    """
    preset, fitted = blanks_and_scores()
    at_most("blank results on SOCOFing", preset[0] + fitted[0], 0)
    at_least("gain of fit on damaged SOCOFing prints", fitted[1] - preset[1], 0)
    rows = [["The preset", str(preset[0]), preset[1]], ["After `fit`", str(fitted[0]), fitted[1]]]
    return table(["SOCOFing", "Blank results of 100", "Damaged prints, dB"], rows)
