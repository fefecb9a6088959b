"""The kernels that follow and merge patches, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage
from skimage import data

from nlmlearn.film import merging
from nlmlearn.film.flow import flow, is_cut, pyramid
from nlmlearn.film.patches import RIM, at_pixels, mirrored, patch_counts, read_patch, scratch
from nlmlearn.stages.onsets import scenes

FRAME = np.random.default_rng(0).normal(size=(40, 48)).astype("f4")


def lanczos(length, first):
    distances = np.arange(length) - first - np.arange(16)[:, None]
    taps = np.sinc(distances) * np.sinc(distances / 3) * (np.abs(distances) < 3)
    return taps / taps.sum(axis=1, keepdims=True)


def patch_at(frame, top, left):
    return lanczos(len(frame), top) @ frame @ lanczos(frame.shape[1], left).T


@given(st.integers(-3000, 6000), st.integers(-3000, 6000))
def test_a_patch_is_interpolated_and_never_read_from_outside(top, left):
    out = scratch(1)[0]
    read_patch(FRAME, top / 64, left / 64, out)
    expected = patch_at(FRAME, np.clip(top / 64, 2, 20), np.clip(left / 64, 2, 28))
    np.testing.assert_allclose(out[:256].reshape(16, 16), expected, atol=1e-5)


@pytest.mark.parametrize("shift", [(0, 0), (0.4, -1.3), (-6.5, 11.2)])
def test_flow_finds_a_shift(shift, rng):
    scene = data.gravel()[:200, :200] / 10
    frames = [a[20:180, 20:180] for a in (scene, ndimage.shift(scene, shift))]
    vectors = flow(*(pyramid(frame + rng.normal(size=frame.shape)) for frame in frames))
    assert np.abs(vectors[3:-3, 3:-3] - shift).mean() < 0.05


def merged_plainly(frames, fades, paths, powers, variances):
    means, _, window, coarse, reach = merging._tables()[2:].reshape(-1, 16, 16).astype(float)
    out, spans = frames[0].astype(float), np.zeros((3, *frames.shape[1:]))
    for i, j in np.ndindex(variances.shape):
        top, left = RIM - 8 + 8 * i, RIM - 8 + 8 * j
        sums, weights = 0, 1
        matches = zip(frames[1:], paths[:, i, j], fades[:, i, j], (0, 1, 1), strict=True)
        for frame, (y, x), fade, span in matches:
            difference = patch_at(frame, top + y, left + x) - patch_at(frames[0], top, left)
            difference -= fade * (abs(difference.mean() - fade) < abs(difference.mean()))
            spans[span, top : top + 16, left : left + 16] += window * difference / (1 + span)
            spectrum = fft.dctn(difference, norm="ortho")
            squares = spectrum**2 / (2 * powers * variances[i, j])
            whole, near = squares.ravel()[1:].mean(), means @ squares @ means.T
            logarithm = merging._WHOLE_RATE * max(whole - merging._WHOLE_ALLOWED, 0)
            logarithm += merging._NEAR_RATE * np.maximum(near - merging._NEAR_ALLOWED, 0)
            broad = max(np.sum(coarse * squares) - merging._COARSE_ALLOWED, 0)
            weight = np.exp(-logarithm - merging._COARSE_RATE * broad * reach)
            sums, weights = sums + weight * spectrum, weights + weight
        out[top : top + 16, left : left + 16] += window * fft.idctn(sums / weights, norm="ortho")
    return out[RIM:-RIM, RIM:-RIM], spans[:, RIM:-RIM, RIM:-RIM]


def test_merging_is_the_weighted_mean_that_it_says(rng):
    frames, counts = mirrored(rng.normal(size=(4, 21, 30))), patch_counts((21, 30))
    frames[2, 30:40, 30:40] += 2
    paths = (rng.integers(-200, 200, (3, *counts, 2)) / 64).astype("f4")
    powers, variances = rng.uniform(0.7, 1.3, (16, 16)), rng.uniform(0.6, 1.4, counts).astype("f4")
    frames[3] += 0.5
    lights = merging.lighting(frames)
    merged = merging.merge(frames, lights, [0, 1, 2, 3], paths, powers, variances)
    expected, spans = merged_plainly(frames, lights[1:] - lights[0], paths, powers, variances)
    np.testing.assert_allclose(merged.frame, expected, atol=0.01)
    np.testing.assert_allclose(merged.spans, spans, atol=1e-4)
    assert 0.5 <= merged.share.min() < merged.share.max() <= 1


@given(st.integers(1, 40), st.integers(1, 40))
def test_values_of_patches_are_spread_over_any_frame(rows, columns):
    middles = 8.0 * np.indices(patch_counts((rows, columns)))
    expected = np.indices((rows, columns)) + 0.5
    np.testing.assert_allclose([at_pixels(a, (rows, columns)) for a in middles], expected)


def test_noise_alone_is_seldom_taken_for_motion(rng):
    scene = ndimage.gaussian_filter(data.gravel()[:160, :160] / 20, 1)
    vectors = flow(*(pyramid(scene + rng.normal(size=scene.shape)) for _ in range(2)))
    assert np.mean(vectors == 0) > 0.9


@pytest.mark.parametrize(
    ("change", "cut"),
    [
        (lambda scene: data.camera()[200:296, 200:296] / 10, True),
        (lambda scene: np.roll(scene, (3, -5), (0, 1)), False),
        (lambda scene: 2 * scene, False),
        (lambda scene: scene + 99 * (np.hypot(*np.mgrid[-48:48, -48:48]) < 20), False),
    ],
    ids=["another scene", "motion", "a fade", "a flash"],
)
def test_only_another_scene_is_a_cut(change, cut, rng):
    scene = data.gravel()[:96, :96] / 10
    first, second = (pyramid(a + rng.normal(size=a.shape)) for a in (scene, change(scene)))
    assert is_cut(first[0], second[0], flow(first, second)) == cut


def test_onsets_are_tested_within_scenes(rng):
    pictures = data.gravel()[:96, :96], data.camera()[200:296, 200:296]
    film = rng.normal(np.repeat([*pictures, pictures[0]], [3, 1, 4], axis=0), 10)
    assert scenes(film[None], 10) == [slice(0, 3), slice(3, 4), slice(4, 8)]
