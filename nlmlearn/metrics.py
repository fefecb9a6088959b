"""Image quality, as functions and as scikit-learn scorers.

Use these scorers, or an estimator's own ``score``, in a grid search. scikit-learn's
``neg_mean_squared_error`` cannot read a stack of images: it scores NaN, and the search then
returns its first candidate.
"""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from nlmlearn._types import Array
from nlmlearn.estimators.images import Form, read_images, read_matching
from nlmlearn.estimators.options import Options
from nlmlearn.estimators.rules import RULES, check_parameters, check_weights
from nlmlearn.learning.quality import infer_data_range, peak_snr, similarity
from nlmlearn.pipeline.layout import Layout

__all__ = ["psnr", "psnr_scorer", "ssim", "ssim_scorer"]

_Measure = Callable[[Array, Array, float], float]


def _ssim(clean: Array, image: Array, data_range: float) -> float:
    return similarity(clean, image, data_range)[0]


def _mean(
    measure: _Measure,
    clean: Any,
    result: Any,
    form: Form,
    data_range: float | None,
    weights: Any = None,
) -> float:
    check_parameters({"data_range": data_range}, RULES)
    clean = read_images(clean, form, "clean")
    images = read_matching(result, clean, form, "the denoised set", other="the clean set")
    weights, scale = check_weights(weights, len(clean)), data_range or infer_data_range(clean)
    used = np.flatnonzero(weights)
    return float(
        np.average([measure(clean[i], images[i], scale) for i in used], weights=weights[used])
    )


def psnr(
    clean: Any,
    denoised: Any,
    *,
    data_range: float | None = None,
    channel_axis: int | None = None,
    spatial_ndim: int = 2,
) -> float:
    """Return the PSNR in dB of an image, or the mean over a stack or list; infinite if exact.

    Without ``data_range`` it is 255 or 65535 for 8- or 16-bit integers. For other clean images it
    is the first of 1, 255 and 65535 that is at least half their largest magnitude. Pixels that
    are NaN, infinite or masked in either image do not count.
    """
    form = Form(Layout(spatial_ndim, channel_axis), missing="keep")
    return _mean(peak_snr, clean, denoised, form, data_range)


def ssim(
    clean: Any,
    denoised: Any,
    *,
    data_range: float | None = None,
    channel_axis: int | None = None,
    spatial_ndim: int = 2,
) -> float:
    """Return the SSIM with scikit-image's default 7-pixel window; arguments as for :func:`psnr`."""
    form = Form(Layout(spatial_ndim, channel_axis), missing="keep")
    return _mean(_ssim, clean, denoised, form, data_range)


def _denoisers(estimator: Any) -> Iterator[Any]:
    """Yield the denoisers in an estimator, however deep in pipelines and searches, in order."""
    if "spatial_ndim" in getattr(estimator, "__dict__", ()):  # Wrappers only pass it on.
        yield estimator
    elif hasattr(estimator, "best_estimator_"):
        yield from _denoisers(estimator.best_estimator_)
    elif isinstance(estimator, list | tuple):
        for part in estimator:
            yield from _denoisers(part)
    elif hasattr(estimator, "get_params") and not isinstance(estimator, type):
        yield from _denoisers(list(estimator.get_params(deep=False).values()))


class Scorer:
    """A scikit-learn scorer that reads images as the denoiser does.

    With metadata routing it asks for ``sample_weight`` and ``guide``.
    """

    def __init__(self, name: str, measure: _Measure) -> None:
        self.__name__, self._measure = name, measure
        self._requests: dict[str, Any] = {"sample_weight": True, "guide": True}

    def __repr__(self) -> str:
        return self.__name__

    def __call__(
        self, estimator: Any, X: Any, y: Any, sample_weight: Any = None, *, guide: Any = None
    ) -> float:
        denoiser = [None, *_denoisers(estimator)][-1]
        options = Options.among({} if denoiser is None else denoiser.get_params(deep=False))
        if hasattr(denoiser, "guided_"):
            denoiser.check_guide(guide)  # type: ignore[union-attr]
        run = estimator.predict if hasattr(estimator, "predict") else estimator.transform
        result = run(X) if guide is None else run(X, guide=guide)
        data_range = getattr(denoiser, "data_range", None)
        return _mean(self._measure, y, result, options.form, data_range, sample_weight)

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """Ask for other metadata from now on, as scikit-learn's scorers do; return this scorer."""
        self._requests = self._requests | requests
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Tell scikit-learn which metadata this scorer takes."""
        request = MetadataRequest(owner=self.__name__)
        for name, alias in self._requests.items():
            request.score.add_request(param=name, alias=alias)
        return request

    def _accept_sample_weight(self) -> bool:
        """scikit-learn asks this of every scorer in a dictionary."""
        return True


#: Scores the mean PSNR; pass it as ``scoring=psnr_scorer``.
psnr_scorer = Scorer("psnr_scorer", peak_snr)
#: Scores the mean SSIM; pass it as ``scoring=ssim_scorer``.
ssim_scorer = Scorer("ssim_scorer", _ssim)
