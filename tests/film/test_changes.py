"""Films whose noise changes with time, whose frames repeat, or that have a ripple."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from nlmlearn import denoise, estimate_noise
from nlmlearn.execution import method
from nlmlearn.film.changes import Segments
from nlmlearn.noise.models import Gaussian
from nlmlearn.stages.image_noise import Whole
from nlmlearn.stages.stripes.ripple import find_ripple

SCENE = data.camera()[::2, ::2].astype(float)
Y, X = np.mgrid[:64, :64]
FILM = {"film": True, "preset": "fast"}


def panning(frames):
    return np.stack([SCENE[40:104, 80 + t : 144 + t] for t in range(frames)])


def error(result, clean):
    return np.sqrt(np.mean((result - clean) ** 2, axis=(1, 2)))


@pytest.mark.parametrize(
    "sigmas",
    [np.repeat([4, 25], 7), np.geomspace(30, 4, 14), np.where(np.arange(14) == 6, 25, 5)],
    ids=["a jump", "a ramp", "one frame"],
)
def test_a_film_whose_level_changes_is_not_behind_its_frames(sigmas, rng):
    clean = panning(14)
    noisy = rng.normal(clean, sigmas[:, None, None])
    film, frames = (
        error(r, clean) for r in (denoise(noisy, **FILM), denoise(noisy, preset="fast"))
    )
    assert film.mean() < frames.mean() and (film < 1.1 * frames).all()
    assert sigmas.min() * 0.8 < estimate_noise(noisy, film=True).sigma[0] < sigmas.max() * 1.2


def test_a_long_film_finds_the_change_too(rng, monkeypatch):
    monkeypatch.setattr(method, "_ESTIMATED_WHOLE_PIXELS", 8 * 64 * 64)
    monkeypatch.setattr(method, "_PART_PIXELS", 8 * 64 * 64)
    clean = panning(16)
    noisy = rng.normal(clean, np.repeat([4, 25], 8)[:, None, None])
    alone = error(denoise(noisy[8:], **FILM), clean[8:]).mean()
    for given in noisy, da.from_array(noisy, (5, 64, 64)):
        assert error(np.asarray(denoise(given, **FILM)), clean)[8:].mean() < 1.1 * alone


@pytest.mark.parametrize("times", [2, [3, 2] * 3], ids=str)
@pytest.mark.parametrize("jitter", [0, 1])
def test_repeated_frames_count_once(times, jitter, rng):
    clean = panning(6)
    noisy = rng.normal(clean, 15)
    repeated = rng.normal(np.repeat(noisy, times, axis=0), jitter)
    result = error(denoise(repeated, **FILM), np.repeat(clean, times, axis=0))
    assert result.mean() < 1.1 * error(denoise(noisy, **FILM), clean).mean()


def rippled(rng, *waves):
    return sum(10 * np.sin(wave + rng.uniform(0, 2 * np.pi, (16, 1, 1))) for wave in waves)


@pytest.mark.parametrize("waves", [[0.7 * Y], [0.9 * Y + 0.7 * X, 2.1 * X]], ids=len)
@pytest.mark.parametrize("advances", [False, True])
def test_a_ripple_is_reported_and_removed_on_request(waves, advances, rng):
    clean, ripple = panning(1), rippled(rng, *waves)
    if advances:
        ripple = sum(10 * np.sin(wave + 1.3 * np.arange(16)[:, None, None]) for wave in waves)
    noisy, remove = rng.normal(clean + ripple, 7), FILM | {"stripes": "remove"}
    result = denoise(noisy, **remove)
    assert error(result, clean).mean() < error(ndimage.gaussian_filter1d(noisy, 4, 0), clean).mean()
    assert error(denoise(da.from_array(noisy, 32), **remove).compute(), result).max() < 0.5
    with pytest.warns(UserWarning, match="ripple"):
        assert error(denoise(noisy, **FILM), clean + ripple).mean() < 3
    assert error(denoise(noisy, stripes="keep", **FILM), clean + ripple).mean() < 3


def test_a_scenes_own_gratings_are_no_ripple(rng):
    still, wave, times = panning(1), 0.9 * Y + 0.7 * X, np.arange(16)[:, None, None]
    films = {
        "still": still + 10 * np.sin(wave) + 0 * times,
        "in a part of the frame": still + rippled(rng, wave) * (X > 24),
        "structured illumination": still * (1 + rippled(rng, wave) / 20),
    }
    for name, film in films.items():
        assert find_ripple(rng.normal(film, 7)[None]) is None, name


@pytest.mark.parametrize("frames", [slice(1, 5), slice(3, 4), slice(5, 0, -1), slice(4, None, -1)])
def test_segments_follow_a_crop(frames):
    noise = Segments(tuple(Whole(Gaussian(level)) for level in (1.0, 2.0, 3.0)), (2, 1, 3))
    film, cropped = np.zeros((1, 6, 2, 2)), noise.crop((frames, slice(0, 2), slice(0, 2)))
    np.testing.assert_array_equal(
        cropped.variance(film[:, frames]), noise.variance(film)[:, frames]
    )
