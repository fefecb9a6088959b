"""``film=True``: frames help each other, and what happens in one stays there."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

from nlmlearn import NonlocalCascadeRegressor as Cascade
from nlmlearn import denoise, estimate_noise, load_model
from nlmlearn._choices import PRESETS
from nlmlearn.datasets import make_synthetic_fingerprints

PHOTO, GRAVEL = data.camera()[60:260, 150:350].astype(float), data.gravel().astype(float)


def decibels(image, truth):
    return 10 * np.log10(255**2 / np.nanmean((image - truth) ** 2))


def quick(frames, *sigma, **options):
    return denoise(frames, *sigma, **{"preset": "fast", "film": True} | options)


def panning(scene, frames, side=64, speed=(0.7, 1.6)):
    shifts = (np.pad(np.multiply(speed, -t), (0, scene.ndim - 2)) for t in range(frames))
    return np.stack([ndimage.shift(scene[:160, :160], shift)[:side, :side] for shift in shifts])


MOVING = panning(PHOTO[20:, 30:], 20)
NOISY = MOVING + np.random.default_rng(0).normal(0, 20, MOVING.shape)


def test_a_still_scene_gains_five_decibels(rng):
    clean = PHOTO[50:130, 50:130]
    noisy = clean + rng.normal(0, 25, (24, *clean.shape))
    assert decibels(quick(noisy), clean) > decibels(quick(noisy, film=False), clean) + 5


@pytest.mark.parametrize("blur", [0, 0.7])
def test_motion_is_followed(blur, rng):
    noise = ndimage.gaussian_filter(rng.normal(size=MOVING.shape), (0, blur, blur))
    noisy = MOVING + 20 * noise / noise.std()
    assert decibels(quick(noisy), MOVING) > decibels(quick(noisy, film=False), MOVING) + 2


@pytest.mark.parametrize(("photons", "rise"), [(20, 0.2), (100, 0.1)])
@pytest.mark.parametrize(
    "options", [{"film": True, "preset": "fast"}, {"film": True}, {"spatial_ndim": 3}], ids=str
)
def test_a_spike_of_one_frame_keeps_its_height_and_leaves_no_ghost(options, photons, rise, rng):
    cell = np.hypot(*np.mgrid[-32:32, -32:32]) < 6
    light, spikes = np.repeat([photons * (0.3 + 0.7 * cell)], 40, axis=0), np.arange(4, 40, 6)
    light[spikes] += cell * photons * rise
    noisy = rng.poisson(light) + rng.normal(0, 1, light.shape)
    films = noisy, denoise(noisy, **options)
    raw, trace = ((a[:, cell].mean(axis=1) / photons - 1) / rise for a in films)
    assert trace[spikes].mean() > 0.85 * raw[spikes].mean()
    assert abs(trace[[*spikes - 1, *spikes + 1]].mean()) < 0.1


@pytest.mark.usefixtures("float_products")
def test_nothing_crosses_a_cut(rng):
    clean = np.repeat([PHOTO[:64, :64], GRAVEL[:64, :64]], 8, axis=0)
    noisy = clean + rng.normal(0, 20, clean.shape)
    apart = np.concatenate([quick(half, 20) for half in np.split(noisy, 2)])
    whole = quick(noisy, 20)
    np.testing.assert_allclose(whole, apart, rtol=0, atol=1e-3)  # Rounding in float32.


def test_a_fade_keeps_its_brightness_and_is_still_averaged(rng):
    clean = PHOTO[50:114, 50:114] + 4.0 * np.arange(16)[:, None, None]
    noisy = clean + rng.normal(0, 20, clean.shape)
    result = quick(noisy)
    np.testing.assert_allclose(result.mean(axis=(1, 2)), clean.mean(axis=(1, 2)), atol=1.2)
    assert decibels(result, clean) > decibels(quick(noisy, film=False), clean) + 4


@pytest.mark.parametrize("speed", [(0, 0), (1, 2)])
def test_differences_tell_noise_from_texture_that_looks_like_it(speed, rng):
    clean = panning(rng.normal(100, 10, (160, 160)) + GRAVEL[:160, :160], 6, 96, speed)
    found = estimate_noise(clean + rng.normal(0, 6, clean.shape), film=True)
    assert found.sigma == pytest.approx([6], rel=0.1)


def test_a_pattern_on_the_sensor_goes_if_the_scene_moves(rng):
    clean, pattern = panning(GRAVEL, 15), rng.normal(0, 8, (64, 64))
    error = quick(clean + pattern + rng.normal(0, 8, clean.shape)) - clean
    assert np.mean(error * pattern) / pattern.var() < 0.25


@pytest.mark.parametrize("channels", [2, 3])
def test_channels(channels, rng):
    clean = panning(data.astronaut()[30:, 170:, :channels].astype(float), 9)
    noisy = clean + rng.normal(0, 20, clean.shape)
    result = quick(noisy, channel_axis=-1)
    assert decibels(result, clean) > decibels(quick(noisy, film=False, channel_axis=-1), clean) + 2
    np.testing.assert_array_equal(
        quick(np.moveaxis(noisy, 3, 1), channel_axis=0)[:, 1], result[..., 1]
    )


def test_lists_of_frames_and_several_films():
    films = NOISY.reshape(2, 10, 64, 64)
    frames = quick(list(films[1]))
    assert isinstance(frames, list)
    np.testing.assert_array_equal(frames, quick(films)[1])
    np.testing.assert_array_equal(frames, quick([films[0, :4], films[1]])[1])


def test_chunks_and_tiles_give_the_result_of_the_whole():
    whole = quick(NOISY)
    lazy = quick(da.from_array(NOISY, (6, 64, 64))).compute(scheduler="synchronous")
    np.testing.assert_allclose(lazy, whole, atol=0.1)
    np.testing.assert_array_equal(quick(NOISY, n_threads=1), quick(NOISY, n_threads=2))
    squares = quick(da.from_array(NOISY, (20, 32, 40))).compute(scheduler="synchronous")
    np.testing.assert_allclose(squares, whole, atol=0.1)


def test_a_long_film_keeps_to_max_memory():
    film = np.tile(NOISY, (4, 1, 1)).astype("f4")
    whole = quick(film, 20)
    tracemalloc.start()
    tiled = quick(film, 20, max_memory="40MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - tiled.nbytes < 40e6
    np.testing.assert_allclose(tiled, whole, atol=0.1)


def test_missing_pixels_stay_and_harm_no_other_frame():
    holed = NOISY.copy()
    holed[5, 20:40, 20:40] = holed[12] = np.nan
    result = quick(holed)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(holed))
    assert decibels(result, MOVING) > decibels(quick(NOISY), MOVING) - 0.5


@settings(max_examples=8)
@given(st.floats(-9, 9), st.floats(-1e3, 1e3))
def test_any_scale_and_offset(exponent, shift):
    noisy, scale = NOISY[:4], 10**exponent
    assert np.abs(quick((noisy + shift) * scale) / scale - shift - quick(noisy)).mean() < 0.05


@pytest.mark.filterwarnings("ignore::nlmlearn.FaintNoiseWarning")
@pytest.mark.parametrize("shape", [(1, 64, 64), (2, 9, 7), (20, 1, 1), (5, 1, 33)])
def test_the_smallest_films(shape):
    film = NOISY[: shape[0], : shape[1], : shape[2]]
    assert np.isfinite(quick(film)).all() and np.abs(quick(film, 20) - film).max() < 120
    np.testing.assert_array_equal(quick(0 * film + 3), 3)


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (NOISY[0], {}, "one picture"),
        (NOISY[:3].T, {}, "one picture"),
        ([NOISY[0], NOISY[1, 1:]], {}, "Frame 1 .* one shape"),
        (NOISY[None], {"spatial_ndim": 3}, "each depth can be a film"),
        (NOISY, {"preset": "fingerprint"}, "film does not apply"),
    ],
)
def test_what_is_no_film_is_refused(frames, options, message):
    with pytest.raises(ValueError, match=message):
        quick(frames, **options)


def test_larger_presets_are_better():
    scores = [decibels(quick(NOISY[:8], preset=name), MOVING[:8]) for name in PRESETS]
    assert scores == sorted(scores)


@pytest.mark.usefixtures("float_products")
def test_a_network_for_films_takes_a_picture_as_a_film_of_one_frame():
    model = Cascade("fast", film=True, sigma=20, max_iter=0).fit(NOISY)
    alone = model.transform(NOISY[:1])
    np.testing.assert_allclose(model.set_params(film=False).transform(NOISY[:1]), alone, atol=1e-2)
    assert decibels(alone, MOVING[0]) > decibels(quick(NOISY[0], 20, film=False), MOVING[0]) - 0.3


def test_a_blinking_molecule_stays_in_its_frame(rng):
    clean, places = np.full((24, 48, 48), 100.0), rng.integers(6, 42, (2, 8))
    frames, spots = np.arange(1, 24, 3), np.zeros_like(clean)
    spots[frames, *places] = 2 * np.pi * 1.2**2 * 50
    clean += ndimage.gaussian_filter(spots, (0, 1.2, 1.2))
    result = denoise(clean + rng.normal(0, 10, clean.shape), film=True) - 100
    assert result[frames, *places].mean() > 0.85 * 50
    assert max(abs(result[frames + way, *places].mean()) for way in (-1, 1)) < 0.05 * 50


@pytest.mark.slow
def test_a_short_fit_does_a_still_film_no_harm(rng):
    clean = np.repeat([ndimage.gaussian_filter(GRAVEL[:72, :72], 1)], 16, axis=0)
    noisy = clean + rng.normal(0, 40, clean.shape)
    start = Cascade("fast", film=True, max_iter=0).fit(noisy)
    model = Cascade("fast", film=True, loss="self", max_iter=6, batch_size=1, random_state=0)
    assert model.fit(noisy).n_iter_ == 6 and model.score(noisy, clean) >= start.score(noisy, clean)


@pytest.mark.slow
def test_fit_learns_from_a_film_alone_and_is_saved(tmp_path, rng):
    (ridges,) = make_synthetic_fingerprints(1, shape=(112, 112), random_state=0)[1]
    clean = np.array([ridges[t : t + 96, 8:104] for t in range(16)])
    noisy = clean + rng.normal(0, 60, clean.shape)
    start = Cascade("fast", film=True, max_iter=0).fit(noisy)
    np.testing.assert_array_equal(start.transform(noisy), quick(noisy))
    model = Cascade("fast", film=True, loss="self", max_iter=16, random_state=0)
    assert model.fit(noisy).n_iter_ == 16
    assert model.score(noisy, clean) > start.score(noisy, clean) + 0.25
    model.save(tmp_path / "film.npz")
    np.testing.assert_array_equal(
        load_model(tmp_path / "film.npz").transform(noisy), model.transform(noisy)
    )


def test_a_network_for_white_noise_alone_takes_no_film():
    model = Cascade("fast", sigma=20, max_iter=0).fit(NOISY)
    with pytest.raises(ValueError, match="Fit it again with film=True"):
        model.set_params(film=True).transform(NOISY)
