"""Pictures that show a film's noise without its texture, made of differences between frames."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.film.changes import Segments, distinct_frames, relative_levels, segment_lengths
from nlmlearn.film.flow import flow, pyramid
from nlmlearn.film.patches import destinations
from nlmlearn.noise.noise_map import is_map, with_limits_of
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.noise.sampling import without_fill_values
from nlmlearn.noise.validity import constant_regions
from nlmlearn.runtime.arrays import as_data, spread_over
from nlmlearn.stages.image_noise import ImageNoise, Whole
from nlmlearn.stages.stripes.ripple import find_ripple
from nlmlearn.stages.stripes.stage import striped

_PAIRS = (2, 32)  # The fewest and the most pairs of frames that are read.
_PIXELS = 1 << 19  # About how many pixels those have in all.
_BLUR = 1.5  # Pixels. So much of the scene is kept, for noise that follows brightness.
_BLANK = 9  # The side of the smallest constant region that stays constant.
_MEDIAN_DIFFERENCE = 0.954  # Between two draws of unit Gaussian noise.


def _aligned(first: Array, second: Array) -> Array:
    """Move a (channels, y, x) frame onto the first, by whole pixels so that its noise is kept."""
    known = ~np.isnan(first + second).any(axis=0)
    lights = [np.where(known, frame.mean(axis=0), np.nan) for frame in (first, second)]
    steps = np.abs(lights[0] - lights[1])[known]
    if not steps.any():
        return second
    level, middle = np.median(steps[steps > 0]) / _MEDIAN_DIFFERENCE, np.nanmedian(lights[0])
    units = (np.nan_to_num((light - middle) / level).clip(-1e5, 1e5) for light in lights)
    own, other = map(pyramid, units)
    y, x = destinations(flow(own, other), *np.indices(known.shape, sparse=True))
    inside = (y >= 0) & (y < known.shape[0]) & (x >= 0) & (x < known.shape[1])
    return np.where(inside, second[:, y * inside, x * inside], np.nan)


def _blurred(frame: Array, known: Array) -> Array:
    sums, weights = (
        ndimage.gaussian_filter(part, _BLUR, truncate=3, axes=(1, 2))
        for part in (np.where(known, frame, 0), known.astype(float))
    )
    return np.asarray(sums / np.maximum(weights, 1e-9))


def without_texture(pair: Array) -> Array:
    """Return a blurred copy of a pair of frames, with noise like that of a single frame added."""
    first, second = without_fill_values(as_data(pair, float)).swapaxes(0, 1)
    second = _aligned(first, second)
    mean, noise = (first + second) / 2, (first - second) / math.sqrt(2)
    known = ~np.isnan(mean)
    # The blur of the mean brings coarse noise of its own, so as much is taken from the difference.
    noise -= (1 - math.sqrt(0.5)) * _blurred(_blurred(noise, known), known)
    picture, blank = (
        (_blurred(mean, known) + noise)[:, None],
        constant_regions(first[:, None], _BLANK),
    )
    return picture if blank is None else np.where(blank, first[:, None], picture)


def of_differences(films: NoiseSamples) -> NoiseSamples:
    """Return pictures with the noise of some films; a single distinct frame stands for itself."""
    places = [
        (film, pair)
        for film in films.images
        for pair in list(pairwise(distinct_frames(film).tolist()))[::2]
    ]
    if not places:
        return replace(films, images=[film[:, :1] for film in films.images])
    count = int(np.clip(_PIXELS // films.images[0][0, 0].size, *_PAIRS))
    pictures = [without_texture(film[:, list(pair)]) for film, pair in spread_over(places, count)]
    return NoiseSamples(pictures, located=films.located)


@dataclass(frozen=True)
class FilmNoiseEstimator(NoiseEstimator):
    """Finds the noise of films from the differences between their frames."""

    def is_shared(self, noise: ImageNoise, samples: NoiseSamples) -> bool:
        if not super().is_shared(noise, samples) or any(map(find_ripple, samples.images)):
            return False
        own = noise.leaves()[0]
        levels = np.concatenate([relative_levels(film, own) for film in samples.images])
        return len(segment_lengths(levels)) == 1

    def _together(self, samples: NoiseSamples) -> ImageNoise:
        if self.given is not None or samples.references is not None or samples.counting:
            return NoiseEstimator(**vars(self))._together(samples)
        noise = self._steady_noise(samples)
        if not (samples.located and len(samples.images) == 1 and noise.level):
            return noise
        (film,) = samples.images
        lengths = segment_lengths(relative_levels(film, noise.leaves()[0]))
        if len(lengths) > 1:
            ends = pairwise(np.cumsum([0, *lengths]).tolist())
            parts = (NoiseSamples([film[:, first:last]], located=True) for first, last in ends)
            noise = Segments(tuple(map(self._steady_noise, parts)), tuple(lengths))
        return self.with_stripes_of(noise, film)

    def _steady_noise(self, samples: NoiseSamples) -> ImageNoise:
        alone, calm = samples.located and len(samples.images) == 1, samples
        ripple = find_ripple(samples.images[0]) if alone and self.model == "auto" else None
        if ripple is not None:
            (film,) = samples.images
            calm = replace(samples, images=[film - ripple.offsets(*film.shape[2:])])
        # Merged frames have far less noise than one, so they need no bins.
        single = replace(NoiseEstimator(**vars(self)), bins_dim_pictures=False)
        found = single._together(of_differences(calm))
        if not (isinstance(found, Whole) and is_map(found.noise)):
            return found
        noise = with_limits_of(found.noise, samples.blocks[0])
        return striped(noise, samples.images[0], self.stripes, None, ripple)
