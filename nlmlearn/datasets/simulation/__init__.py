"""The simulation of fingerprints: a pattern of ridges, the skin that bears it, and a sensor."""

import numpy as np
from numpy.random import Generator

from nlmlearn._types import Array
from nlmlearn.datasets.simulation.canvas import Canvas, sigmoid
from nlmlearn.datasets.simulation.pattern import place_pattern
from nlmlearn.datasets.simulation.sensors import scan
from nlmlearn.datasets.simulation.skin import contact, outline
from nlmlearn.models.cascade.ridges import MID_GREY

_PERIODS = (5.5, 9.0, 15.5)  # Pixels from ridge to ridge: the least, the likeliest and the most.
_STEEPNESS = 2.5  # Of the flanks of the true ridges, whose tops then lie within 1% of black.


def degraded_print(rng: Generator, pattern: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Return one scan of a pattern and its true ridges, both on the 0–255 scale."""
    canvas, period = Canvas(rng, shape), float(rng.triangular(*_PERIODS))
    wave, inside = place_pattern(canvas, pattern, period), outline(canvas)
    touch = contact(canvas, wave, inside, period)
    if canvas.chance(0.2):  # What an earlier finger left on the sensor.
        ghost = sigmoid(2 * place_pattern(canvas, pattern, period) + canvas.field(1.5))
        touch += canvas.log_uniform(0.02, 0.15) * ghost * canvas.patches(25, 0) * (1 - touch)
    picture, seen = scan(canvas, touch)
    ridges = np.tanh(_STEEPNESS * wave) * sigmoid(inside / 4) * seen
    return picture, np.asarray(MID_GREY * (1 - ridges), np.float32)
