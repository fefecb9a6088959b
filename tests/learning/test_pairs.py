"""Training pairs that do not quite match."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data as pictures
from sklearn.base import clone

from nlmlearn import BilevelNonlocalRegressor, NonlocalCascadeRegressor, PairWarning
from nlmlearn.datasets import add_noise, make_pairs, make_synthetic_fingerprints
from nlmlearn.io import read_image
from nlmlearn.learning.pairs import match_pairs

MODELS = pytest.mark.parametrize(
    "model",
    [
        BilevelNonlocalRegressor(tol=0.02),
        NonlocalCascadeRegressor("fast", max_iter=8, random_state=0),
    ],
)


@pytest.fixture(scope="module")
def sets():
    names = ["astronaut", "coins", "coffee", "chelsea", "camera"]
    return tuple(map(np.stack, make_pairs(names, sigma=20, size=112, random_state=0)))


def inward(images):
    return [np.atleast_3d(image).transpose(2, 0, 1)[:, None] for image in images]


@MODELS
@pytest.mark.parametrize(
    ("factor", "shift", "side"), [(10, 100, 112), (257, 0, 112), (1 / 255, 0, 112), (3, -50, 40)]
)
def test_references_of_any_exposure_train_alike(model, factor, shift, side, sets):
    noisy, clean = (part[:, :side, :side] for part in sets)
    matched, other = (clone(model).fit(noisy, y) for y in (clean, factor * clean + shift))
    assert other.sigma_ == pytest.approx(matched.sigma_, rel=0.02)
    assert other.score(*sets) == pytest.approx(matched.score(*sets), abs=0.1)


@MODELS
@pytest.mark.parametrize("shift", [(1, 0), (-3, 7), (1.5, -0.7)])
def test_shifted_references_are_moved_back(model, shift, sets):
    moved = ndimage.shift(sets[1], (0, *shift), mode="nearest")
    with pytest.warns(PairWarning, match="5 misaligned"):
        corrected = clone(model).fit(sets[0], moved)
    cost = 0.3 if shift[0] % 1 else 0.1  # Interpolating there and back blurs the reference.
    assert corrected.score(*sets) > clone(model).fit(*sets).score(*sets) - cost


@MODELS
def test_hopeless_pairs_are_named_and_left_out(model, sets):
    noisy, clean = (part.copy() for part in sets)
    noisy[1], clean[1], clean[3] = sets[1][1], sets[0][1], sets[1][0]
    with pytest.warns(PairWarning, match="Pair 1.*swapped.*Pair 3.*different scenes"):
        fitted = clone(model).fit(noisy, clean)
    expected = clone(model).fit(*sets, sample_weight=[1, 0, 1, 0, 1])
    np.testing.assert_array_equal(fitted.transform(sets[0]), expected.transform(sets[0]))
    with pytest.raises(ValueError, match="No pair.*swapped"):
        clone(model).fit(*sets[::-1])
    with pytest.raises(ValueError, match="No pair.*different scenes"):
        clone(model).fit(sets[0], np.roll(sets[1], 1, axis=0))


def test_turned_references_and_other_fingers_are_named():
    clean = pictures.camera()[:256, 100:356].astype(float)
    noisy, prints = make_synthetic_fingerprints(2, random_state=0)
    for pair in (
        (
            add_noise(clean, 10, random_state=0),
            ndimage.rotate(clean, 1.2, reshape=False, mode="nearest"),
        ),
        (noisy[0], prints[1]),
    ):
        with pytest.raises(ValueError, match="No pair"):
            match_pairs(*(inward([image]) for image in pair))


@pytest.mark.parametrize("reference_noise", [0, 10])
def test_exposure_is_found_per_channel(reference_noise):
    clean = pictures.astronaut()[:256, :256].astype(float)
    exposed = clean * [0.8, 1, 3] + [4, 0, -3]
    noisy, reference = (
        add_noise(exposed, 10, random_state=0),
        add_noise(clean, reference_noise, random_state=1),
    )
    (target,), _ = match_pairs(inward([noisy]), inward([reference]))
    for channel, found in enumerate(target):
        line = np.polyfit(exposed[..., channel].ravel(), found.ravel(), 1)
        assert line[0] == pytest.approx(1, abs=0.01) and line[1] == pytest.approx(0, abs=2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("sigma", "clip"), [(3, None), (75, None), (20, (0, 255)), (50, (0, 255))])
def test_sound_pairs_are_left_alone(sigma, clip):
    stripes = 128 + 80 * np.sin(np.add.outer(np.arange(128) * 0.9, np.arange(128) * 0.4))
    clean = [np.full((99, 99), 9.0), stripes, *make_pairs(size=128)[1]]
    first, second = (add_noise(clean, sigma, clip=clip, random_state=seed) for seed in (0, 1))
    for references in map(inward, (clean, second)):
        targets, usable = match_pairs(inward(first), references)
        assert usable.all() and all(a is b for a, b in zip(targets, references, strict=True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("folder", ["sidd", "cc15", "polyu", "fmd", "widefield"])
def test_real_pairs_pass(folder, data):
    sides = (sorted((data / folder / side).iterdir()) for side in ("noisy", "clean"))
    assert match_pairs(*(inward(map(read_image, paths)) for paths in sides)).usable.all()
