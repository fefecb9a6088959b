"""PSNR and SSIM of (channels, z, y, x) images, for both the metrics and the losses."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.learning.windows import read_middle
from nlmlearn.runtime.arrays import as_data, is_measured, spread_over

_OTHER_SCALE = 4.0  # Two bits.
_WINDOW = 7  # The side of SSIM's window in pixels, as in scikit-image.
_K1, _K2 = 0.01, 0.03  # Wang, Bovik, Sheikh and Simoncelli (2004).


def infer_data_range(images: Iterable[Array]) -> float:
    """Return the range that clean images use.

    For 8- and 16-bit integers it is their type's. Other data gets the first of 1, 255 and 65535
    that is at least half its largest magnitude, or failing that the magnitude itself.
    """

    def single(image: Array) -> float:
        if image.dtype.kind in "iu" and image.dtype.itemsize <= 2:
            return 256.0**image.dtype.itemsize - 1
        data = image if is_measured(image) else np.nan_to_num(as_data(image, float))
        peak = max(abs(float(data.min())), abs(float(data.max())))
        return next((scale for scale in (1.0, 255.0, 65535.0) if peak <= 2 * scale), peak)

    return max(map(single, images))


def check_one_scale(clean: Sequence[Array], results: Sequence[Array]) -> None:
    """Refuse references on another scale than the results, since no score would mean anything.

    The slope of either on the other shows that. Noise in one of them only lowers a slope.
    """
    slopes = []
    for index in spread_over(range(len(clean)), 8):
        pair = np.array(
            [as_data(read_middle(side[index]), float).ravel() for side in (clean, results)]
        )
        pair = pair[:, ~np.isnan(pair).any(axis=0)]
        if (squares := np.square(pair).sum(axis=1)).all():
            slopes.append(pair[0] @ pair[1] / squares)
    smaller, larger = np.median(slopes, axis=0) if slopes else (1, 1)
    if max(smaller, larger) > _OTHER_SCALE:
        raise ValueError(
            f"The references are about {max(smaller, larger):.3g} times "
            f"{'larger' if larger > smaller else 'smaller'} than the denoised images, so a score "
            "would only measure that. Bring X and y to one scale, such as 0–255 or 0–1."
        )


def without_missing(result: Array, image: Array) -> Array:
    """Put NaN in a result wherever its input is missing."""
    return (
        result if is_measured(image) else np.where(np.isnan(as_data(image, float)), np.nan, result)
    )


def decibels(mean_square: float, data_range: float) -> float:
    """Turn a mean squared error into a PSNR."""
    return 20 * math.log10(data_range) - 10 * math.log10(mean_square) if mean_square else math.inf


def peak_snr(clean: Array, image: Array, data_range: float) -> float:
    """Return the PSNR in dB, over the pixels that both images have."""
    if is_measured(clean) and is_measured(image):
        error = np.subtract(np.asarray(image), np.asarray(clean), dtype=float)
    else:
        error = as_data(image, float) - as_data(clean, float)
        error = error[~np.isnan(error)]
    return decibels(float(np.mean(np.square(error, out=error))), data_range)


def similarity(
    clean: Array, image: Array, data_range: float, gradient: bool = False
) -> tuple[float, Array]:
    """Return the mean SSIM over all 7-pixel windows inside the image, and its derivative if asked.

    Along a shorter axis the window shrinks to the longest odd length that fits.
    """
    size = (1, *(min(_WINDOW, n - 1 + n % 2) for n in image.shape[1:]))
    inside = tuple(slice(w // 2, n - w // 2) for w, n in zip(size, image.shape, strict=True))
    unbiased = math.prod(size) / max(math.prod(size) - 1, 1)
    c1, c2 = (_K1 * data_range) ** 2, (_K2 * data_range) ** 2
    x, y = as_data(image, float), as_data(clean, float)
    holes = np.isnan(x + y)
    x[holes] = y[holes] = 0

    def mean(values: Array) -> Array:
        return np.asarray(ndimage.uniform_filter(values, size, mode="constant")[inside])

    def mean_adjoint(values: Array) -> Array:
        full = np.zeros(x.shape)
        full[inside] = values / values.size
        return np.asarray(ndimage.uniform_filter(full, size, mode="constant"))

    mx, my = mean(x), mean(y)
    a1, b1 = 2 * mx * my + c1, mx**2 + my**2 + c1
    a2 = 2 * unbiased * (mean(x * y) - mx * my) + c2
    b2 = unbiased * (mean(x * x + y * y) - mx**2 - my**2) + c2
    index = a1 * a2 / (b1 * b2)
    if not gradient:
        whole = mean(holes.astype(float)) < 1e-9 if holes.any() else ...
        index = index[whole] if index[whole].size else index
        return float(index.mean()), np.empty(0)
    by_product, by_square = 2 * unbiased * a1 / (b1 * b2), -unbiased * index / b2
    by_mean = 2 * my * a2 / (b1 * b2) - 2 * mx * index / b1 - my * by_product - 2 * mx * by_square
    by_image = (
        mean_adjoint(by_mean) + y * mean_adjoint(by_product) + 2 * x * mean_adjoint(by_square)
    )
    return float(index.mean()), by_image
