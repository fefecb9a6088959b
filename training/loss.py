"""A network's error on a batch, and its gradient.

- The loss is the logarithm of each crop's squared error plus a floor, which corresponds to the
  PSNR. Without the floor, flat crops dominate and faint texture is lost.
- Crops of extreme contrast count less, since their gradients are up to ten times the others'.
- In films and volumes the error of local means counts more, and that of a brief event far more.
  Users measure brightness over time, and the plain squared error flattens a faint flash by a
  quarter. Check the benchmark's spikes after a cycle: they can fall while the PSNR stays.
- The pixels of faint features count more, since they are too few to matter to the PSNR.
- Each step's solve stops at a random tolerance. Otherwise the network relies on early stopping, and
  tiles differ from the whole.
"""

from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.cascade.design import Design
from nlmlearn.cascade.model import run_cascade
from nlmlearn.cascade.network import Network
from nlmlearn.cascade.problem import Problem
from nlmlearn.protocol import Pullback, Tile
from nlmlearn.runtime.separable import gaussian
from training.batches import Batch, opponent

# Of the noise's variance. With no floor, flat crops would outweigh all others, and the network
# would take faint texture for flat. A colour camera's pictures often are that flat.
_FLOOR, _BLIND_FLOOR, _CAMERA_FLOOR = 0.05, 0.035, 0.015
# Crops that span more noise levels than this count less, down to a share. Their gradients are ten
# times the others', and would drown them.
_USUAL_SPAN, _LEAST_WEIGHT = 100, 0.15
# A camera's unknown tone curve shifts a crop's mean, and that error would drown all finer ones.
MEAN_DISCOUNT = 0.6
# Users measure the brightness of cells from frame to frame, which PSNR hardly minds. So in films
# and volumes the error of a Gaussian mean of this width, in pixels, counts so many times more.
TRACE_WIDTH, TRACE_WEIGHT = 3.0, 2.0
# The least squared error would flatten a brief event by a quarter. So its pixels count so much more
# again, and so does its mean.
EVENT_WEIGHT, EVENT_TRACE_WEIGHT = np.float32(7), np.float32(40)
# A faint feature covers too few pixels to matter to the PSNR, so its pixels count so much more.
MARK_WEIGHT = np.float32(7)


class Assessment(NamedTuple):
    """Each picture's mean squared error in units of its noise, or the one volume's."""

    errors: Array
    gradient: Array | None


def forward(
    design: Design, parameters: Array, batch: Batch, learn: bool = False, solve: bool = True
) -> tuple[Array, Pullback]:
    """Denoise a batch; without the ``solve``, the result is the network's corrected data."""
    if solve:
        tile = Tile(batch.noisy, differentiate=learn)
        return run_cascade(design, parameters, tile, batch.context, neighbours=batch.neighbours)
    network = Network(design, design.unpack(parameters), learn)
    problem, _, back = network.set_up(batch.noisy, batch.context)

    def pullback(by_result: Array) -> Array:
        gradient = np.zeros_like(parameters)
        back(Problem(by_result, *map(np.zeros_like, problem[1:])), design.unpack(gradient))
        return gradient

    return problem.data, pullback


def _differences(result: Array, batch: Batch) -> tuple[Array, Array | float]:
    """Return the result less the clean picture, and the derivative of that by the result.

    Under noise that follows brightness, its unit lies halfway between the level at each pixel and
    the crop's, so that neither the shadows nor the lights rule.
    """
    if batch.noises is None:
        return result - batch.clean, 1.0
    differences, slopes, count = [], [], len(batch.noises)
    parts = (np.split(a, count, 1) for a in (opponent(result, back=True), batch.clean))
    factors = np.ones(count, np.float32) if batch.factors is None else batch.factors
    for noise, factor, stable, clean in zip(batch.noises, factors, *parts, strict=True):
        share = noise.share(*stable.shape[2:])
        restored, slope = noise.restore(stable * factor, share)
        slope = slope * factor
        level = slope if share is None else slope * share
        unit = np.sqrt(level * np.sqrt(np.mean(level**2)))
        differences.append((restored - clean) / unit)
        slopes.append(slope / unit)
    return np.concatenate(differences, 1), np.concatenate(slopes, 1)


def local_means(error: Array) -> Array:
    """Return the means whose errors count more in films and volumes."""
    width = TRACE_WIDTH * np.sqrt(2)  # The blur, and then its transpose.
    return gaussian(error, width, truncate=2.5)


def floor_of(design: Design) -> float:
    """Return what is added to a crop's error before its logarithm is taken."""
    return _FLOOR if not design.blind else _BLIND_FLOOR if design.channels == 1 else _CAMERA_FLOOR


def crop_weights(noisy: Array, axes: Shape) -> Array:
    """Return how much each crop counts."""
    spans = np.ptp(noisy - noisy.mean(axis=(2, 3), keepdims=True), axes, keepdims=True)
    return np.asarray(np.maximum(_USUAL_SPAN / np.maximum(spans, _USUAL_SPAN), _LEAST_WEIGHT))


def assess(
    design: Design, parameters: Array, batch: Batch, learn: bool, solve: bool = True
) -> Assessment:
    """Return the errors; and if asked, the gradient of the mean of their logarithms."""
    result, pullback = forward(design, parameters, batch, learn, solve)
    difference, slope = _differences(result, batch)
    axes = (0, 2, 3) if design.slices == 1 else (0, 1, 2, 3)
    steady = difference if batch.target is None else result - batch.target
    if batch.forgiven is not None:
        discount = np.float32(MEAN_DISCOUNT) * batch.forgiven[:, None, None]
        steady = difference - discount * difference.mean(axis=(2, 3), keepdims=True)
    if batch.events is not None:
        steady = steady + TRACE_WEIGHT * local_means(steady)
        within = batch.events * difference
        steady += EVENT_WEIGHT * within + EVENT_TRACE_WEIGHT * batch.events * local_means(within)
    if batch.marks is not None:
        steady = steady + MARK_WEIGHT * batch.marks * difference
    errors = np.mean(
        difference * (steady if batch.target is None else difference), axes, keepdims=True
    )
    if not learn:
        return Assessment(errors.ravel(), None)
    weights, floor = crop_weights(batch.noisy, axes), floor_of(design)
    by_result = steady * slope * (2 * weights / (errors + floor) / difference.size)
    return Assessment(errors.ravel(), pullback(opponent(by_result) if design.blind else by_result))
