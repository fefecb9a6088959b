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
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.images import Form, Images, read_images, read_matching
from nlmlearn.estimators.options import Options
from nlmlearn.estimators.rules import RULES, check_parameters, check_weights
from nlmlearn.execution.layout import Layout
from nlmlearn.learning.quality import check_one_scale, infer_data_range, peak_snr, similarity

__all__ = ["psnr", "psnr_scorer", "ssim", "ssim_scorer"]

_Measure = Callable[[Array, Array, float], float]


def _paired(clean: Any, result: Any, form: Form) -> tuple[Images, Images]:
    clean = read_images(clean, form, "clean")
    return clean, read_matching(result, clean, form, "the denoised set", other="the clean set")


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
    clean, images = _paired(clean, result, form)
    weights, scale = check_weights(weights, len(clean)), data_range or infer_data_range(clean)
    used = np.flatnonzero(weights)
    return float(
        np.average([measure(clean[i], images[i], scale) for i in used], weights=weights[used])
    )


@fill_docstring
def psnr(
    clean: Any,
    denoised: Any,
    *,
    data_range: float | None = None,
    channel_axis: int | None = None,
    spatial_ndim: int = 2,
) -> float:
    """Measure the peak signal-to-noise ratio.

    Parameters
    ----------
    clean : array or list of arrays
        The true image, a stack or a list.
    denoised : array or list of arrays
        The images to score. Pixels that are NaN, infinite or masked in either input are ignored.
    data_range : float or None, default=None
        The peak value. None means 255 or 65535 for 8- or 16-bit integers; for other clean images,
        the first of 1, 255 and 65535 that is at least half their largest magnitude.
    <channel_axis spatial_ndim>

    Returns
    -------
    float
        The mean PSNR of the images, in dB. It is infinite if they equal the clean ones.

    See Also
    --------
    ssim : The structural similarity.

    Examples
    --------
    >>> import numpy as np
    >>> from nlmlearn.metrics import psnr
    >>> round(psnr(np.zeros((8, 8)), np.ones((8, 8)), data_range=100), 6)
    40.0
    """
    form = Form(Layout(spatial_ndim, channel_axis), missing="keep")
    return _mean(peak_snr, clean, denoised, form, data_range)


@fill_docstring
def ssim(
    clean: Any,
    denoised: Any,
    *,
    data_range: float | None = None,
    channel_axis: int | None = None,
    spatial_ndim: int = 2,
) -> float:
    """Measure the structural similarity, with scikit-image's default window of 7 pixels.

    Parameters
    ----------
    clean : array or list of arrays
        The true image, a stack or a list.
    denoised : array or list of arrays
        The images to score. Pixels that are NaN, infinite or masked in either input are ignored.
    data_range : float or None, default=None
        The peak value. None means 255 or 65535 for 8- or 16-bit integers; for other clean images,
        the first of 1, 255 and 65535 that is at least half their largest magnitude.
    <channel_axis spatial_ndim>

    Returns
    -------
    float
        The mean SSIM of the images. It is 1 if they equal the clean ones.

    See Also
    --------
    psnr : The peak signal-to-noise ratio.

    References
    ----------
    Z. Wang, A. Bovik, H. Sheikh and E. Simoncelli, "Image quality assessment: from error
    visibility to structural similarity", 2004.

    Examples
    --------
    >>> import numpy as np
    >>> from nlmlearn.metrics import ssim
    >>> round(ssim(np.eye(8), np.eye(8)), 6)
    1.0
    """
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
            denoiser._check_guide(guide)  # type: ignore[union-attr]
        run = estimator.predict if hasattr(estimator, "predict") else estimator.transform
        result = run(X) if guide is None else run(X, guide=guide)
        clean, result = _paired(y, result, options.form)
        check_one_scale(clean, result)
        data_range = getattr(denoiser, "data_range", None)
        return _mean(self._measure, clean, result, options.form, data_range, sample_weight)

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
        """Return False. scikit-learn calls this on every scorer in a dictionary."""
        return True


#: Scores the mean PSNR; pass it as ``scoring=psnr_scorer``.
psnr_scorer = Scorer("psnr_scorer", peak_snr)
#: Scores the mean SSIM; pass it as ``scoring=ssim_scorer``.
ssim_scorer = Scorer("ssim_scorer", _ssim)
