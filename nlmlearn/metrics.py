"""Image quality, as functions and as scikit-learn scorers.

Use these scorers, or an estimator's own ``score``, in a grid search. scikit-learn's
``neg_mean_squared_error`` cannot read a stack of images: it scores NaN, and the search then
returns its first candidate.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.estimators.images import Images, read_images, read_matching
from nlmlearn.estimators.rules import RULES, check_parameters, check_weights
from nlmlearn.layout import Layout
from nlmlearn.quality import infer_data_range, peak_snr, similarity

__all__ = ["psnr", "psnr_scorer", "ssim", "ssim_scorer"]

_Measure = Callable[[Array, Array, float], float]


def _ssim(clean: Array, image: Array, data_range: float) -> float:
    return similarity(clean, image, data_range)[0]


def _mean(
    measure: _Measure, clean: Images, result: Any, data_range: float | None, weights: Any = None
) -> float:
    check_parameters({"data_range": data_range}, RULES)
    images = read_matching(result, clean, "the denoised set", other="the clean set")
    weights, scale = check_weights(weights, len(clean)), data_range or infer_data_range(clean)
    used = np.flatnonzero(weights)
    return float(
        np.average([measure(clean[i], images[i], scale) for i in used], weights=weights[used])
    )


def psnr(
    clean: Any, denoised: Any, *, data_range: float | None = None, channel_axis: int | None = None,
    spatial_ndim: int = 2,
) -> float:  # fmt: skip
    """Return the PSNR in dB of an image, or the mean over a stack or list; infinite if exact.

    Without ``data_range`` it is 255 or 65535 for 8- or 16-bit integers. For other clean images it
    is the first of 1, 255 and 65535 that is at least half their largest magnitude.
    """
    return _mean(
        peak_snr,
        read_images(clean, Layout(spatial_ndim, channel_axis), name="clean"),
        denoised,
        data_range,
    )


def ssim(
    clean: Any, denoised: Any, *, data_range: float | None = None, channel_axis: int | None = None,
    spatial_ndim: int = 2,
) -> float:  # fmt: skip
    """Return the SSIM with scikit-image's default 7-pixel window; arguments as for :func:`psnr`."""
    return _mean(
        _ssim,
        read_images(clean, Layout(spatial_ndim, channel_axis), name="clean"),
        denoised,
        data_range,
    )


def _score(measure: _Measure, estimator: Any, X: Any, y: Any, sample_weight: Any) -> float:
    """Score with the array conventions of the denoiser, wherever it is in a pipeline or search."""
    denoiser = estimator
    while not hasattr(denoiser, "spatial_ndim"):
        steps = [
            step for _, step in getattr(denoiser, "steps", []) if hasattr(step, "spatial_ndim")
        ]
        denoiser = steps[-1] if steps else getattr(denoiser, "best_estimator_", None)
        if denoiser is None:
            break
    layout = Layout(getattr(denoiser, "spatial_ndim", 2), getattr(denoiser, "channel_axis", None))
    clean = read_images(y, layout, getattr(denoiser, "image_shape", None), "y")
    result = estimator.predict(X) if hasattr(estimator, "predict") else estimator.transform(X)
    return _mean(measure, clean, result, getattr(denoiser, "data_range", None), sample_weight)


def psnr_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """Score the mean PSNR; pass it as ``scoring=psnr_scorer``."""
    return _score(peak_snr, estimator, X, y, sample_weight)


def ssim_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """Score the mean SSIM; pass it as ``scoring=ssim_scorer``."""
    return _score(_ssim, estimator, X, y, sample_weight)
