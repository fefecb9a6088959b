"""Electrical interference in a film: plane waves with a new phase in each frame.

A wave counts only if it is a sharp peak in the spectrum of the film's changes, and has one
amplitude throughout the frame and over time. Its phase may be random, or advance.
"""

from typing import NamedTuple

import numpy as np
import scipy  # It imports ``optimize``, which is slow to load, at the first use.
from scipy import fft, ndimage

from nlmlearn._types import Array, Window
from nlmlearn.runtime.arrays import as_data

_FEWEST_FRAMES, _SHORTEST = 8, 48  # With fewer frames or pixels along a side, none is looked for.
_SEARCHED = (16, 192, 192)  # The (frames, y, x) in which frequencies are looked for.
_MOST_WAVES = 3
_PEAK = 20.0  # The ratio of a wave's power to that of the frequencies around it.
_AROUND = 9  # The side of the square of frequencies that they fill.
_PARTS = 3  # Along each side of the frame. Each part must hold the wave.
_EVEN = 0.25  # By this share, its amplitude may differ between parts, and between frames.


class Ripple(NamedTuple):
    """Waves of (waves, 2) ``frequencies`` along y and x, in radians per pixel.

    ``amplitudes`` is complex, as (waves, channels, frames), with the phases of the first pixel.
    """

    frequencies: Array
    amplitudes: Array

    def crop(self, window: Window) -> "Ripple":
        """Return the waves in a part of the film."""
        z, *across = window
        turns = np.exp(1j * self.frequencies @ [part.start for part in across])
        frequencies = self.frequencies * [part.step or 1 for part in across]
        return Ripple(frequencies, self.amplitudes[:, :, z] * turns[:, None, None])

    def offsets(self, rows: int, columns: int) -> Array:
        """Return their sum as (channels, frames, y, x)."""
        total = np.zeros((*self.amplitudes.shape[1:], rows, columns), np.float32)
        for frequency, amplitudes in zip(*self, strict=True):
            wave = np.outer(*_waves(frequency, (rows, columns))).astype(np.complex64)
            for place in np.ndindex(amplitudes.shape):
                total[place] += (np.complex64(amplitudes[place]) * wave).real
        return total


def _waves(frequency: Array, shape: tuple[int, ...]) -> list[Array]:
    return [np.exp(1j * k * np.arange(n)) for k, n in zip(frequency, shape, strict=True)]


def _amplitudes(frames: Array, frequency: Array, parts: int = 1) -> Array:
    """Return a wave's complex amplitude in (..., y, x) frames, as (..., parts, parts)."""
    weights = []
    for wave in _waves(-frequency, frames.shape[-2:]):
        weights.append(np.zeros((len(wave), parts), complex))
        for part, pixels in enumerate(np.array_split(np.arange(len(wave)), parts)):
            taper = np.hanning(len(pixels) + 2)[1:-1]
            weights[-1][pixels, part] = wave[pixels] * taper / taper.sum()
    down, across = weights
    return np.asarray(2 * down.T @ (frames @ across.real + 1j * (frames @ across.imag)))


def _refined(changes: Array, frequency: Array) -> Array:
    """Move a frequency to where the wave is strongest in some frames, within one of their bins."""
    step = 2 * np.pi / np.array(changes.shape[1:])

    def weakness(move: Array) -> float:
        return -float(np.log(np.sum(np.abs(_amplitudes(changes, frequency + move * step)) ** 2)))

    return np.asarray(
        frequency + step * scipy.optimize.minimize(weakness, [0, 0], bounds=[(-1, 1)] * 2).x
    )


def _peak(changes: Array) -> Array | None:
    """Return the frequency of the sharpest peak in the spectrum of (frames, y, x), if any."""
    taper = np.outer(*map(np.hanning, changes.shape[1:]))
    power = np.mean(np.abs(fft.fft2((changes * taper).astype(np.float32))) ** 2, axis=0)
    # A mean of logarithms is nearly as robust as a median, and far quicker.
    logs = np.log(power + 1e-12 * power.max() + 1e-30)
    excess = logs - ndimage.uniform_filter(logs, _AROUND, mode="wrap")
    bins = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in power.shape), indexing="ij")
    excess[np.hypot(*bins) <= _AROUND / 2] = 0  # Those are changes of the light.
    best = np.unravel_index(excess.argmax(), excess.shape)
    if excess[best] < np.log(_PEAK):
        return None
    return _refined(changes, 2 * np.pi * np.array([b[best] for b in bins]) / power.shape)


def _about_centre(amplitudes: Array) -> Array:
    """Subtract the scene's constant part, the centre of the circle, from a wave's amplitudes."""
    terms = np.column_stack([amplitudes.real, amplitudes.imag, np.ones(len(amplitudes))])
    x, y, _ = np.linalg.lstsq(terms, np.abs(amplitudes) ** 2 / 2, rcond=None)[0]
    return np.asarray(amplitudes - complex(x, y))


def _is_interference(changes: Array, frequency: Array) -> bool:
    parts = _amplitudes(changes, frequency, _PARTS).reshape(len(changes), -1)
    whole = parts.mean(axis=1)
    slopes = whole.conj() @ parts / np.vdot(whole, whole)
    sizes = np.abs(_about_centre(whole))
    return bool(np.abs(slopes - 1).max() < _EVEN and sizes.std() < _EVEN * sizes.mean())


def _changes(film: Array) -> Array:
    """Return (channels, frames, y, x) less their mean over time, with 0 where there is no data."""
    data = as_data(film, np.float32)
    known = ~np.isnan(data)
    mean = np.sum(data, axis=1, keepdims=True, where=known) / np.maximum(
        known.sum(1, keepdims=True), 1
    )
    return np.where(known, data - mean.astype(np.float32), 0)


def find_ripple(film: Array) -> Ripple | None:
    """Return the interference in a (channels, frames, y, x) film, if it has any."""
    frames, *sides = film.shape[1:]
    if frames < _FEWEST_FRAMES or min(sides) < _SHORTEST:
        return None
    sample = _changes(film[:, *map(slice, _SEARCHED)]).mean(axis=0)
    found: list[tuple[Array, Array]] = []
    changes = None
    while len(found) < _MOST_WAVES and sample.any() and (frequency := _peak(sample)) is not None:
        changes = _changes(film) if changes is None else changes
        frequency = _refined(changes[:, : _SEARCHED[0]].mean(axis=0), frequency)
        if not _is_interference(changes.mean(axis=0), frequency):
            break
        amplitudes = _amplitudes(changes, frequency)[..., 0, 0]
        found.append((frequency, np.array(list(map(_about_centre, amplitudes)))))
        changes -= Ripple(frequency[None], amplitudes[None]).offsets(*sides)
        sample = changes[:, *map(slice, _SEARCHED)].mean(axis=0)
    return Ripple(*map(np.array, zip(*found, strict=True))) if found else None
