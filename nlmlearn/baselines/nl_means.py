"""scikit-image's NL-means as an estimator."""

from typing import ClassVar

import numpy as np

from nlmlearn._types import Shape
from nlmlearn.baselines.estimators import WhiteNoiseDenoiser
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.images import Images
from nlmlearn.estimators.rules import FLAG, NON_NEGATIVE, Rule, integer


@fill_docstring
class NLMeansDenoiser(WhiteNoiseDenoiser):
    """scikit-image's non-local means, with its cut-off distance scaled to the noise level.

    Parameters
    ----------
    h : float, default=0.6
        The cut-off distance, as a multiple of the noise level. Larger values smooth more.
    patch_size : int, default=5
        The side of a patch.
    patch_distance : int, default=6
        The radius of the search window.
    fast_mode : bool, default=True
        Whether the pixels of a patch have equal weights, which is faster.
    sigma : float or None, default=None
        The noise's standard deviation. None estimates it in ``fit``.
    <channel_axis spatial_ndim image_shape data_range>

    Attributes
    ----------
    sigma_ : float
        The noise level in use.
    <input attributes>

    See Also
    --------
    FunctionDenoiser : Wraps any other function.
    nlmlearn.NonlocalDenoiser : The variational form of the same idea.

    Notes
    -----
    It calls ``skimage.restoration.denoise_nl_means``.

    References
    ----------
    A. Buades, B. Coll and J.-M. Morel, "A non-local algorithm for image denoising", 2005.

    Examples
    --------
    >>> from nlmlearn.baselines import NLMeansDenoiser
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(sigma=25, size=64, random_state=0)
    >>> NLMeansDenoiser().fit(noisy).score(noisy, clean) > 26
    True
    """

    h: float
    patch_size: int
    patch_distance: int
    fast_mode: bool
    _rules: ClassVar[dict[str, Rule]] = WhiteNoiseDenoiser._rules | {
        "h": NON_NEGATIVE,
        "patch_size": integer(2),
        "patch_distance": integer(0),
        "fast_mode": FLAG,
    }

    def __init__(
        self,
        h: float = 0.6,
        *,
        patch_size: int = 5,
        patch_distance: int = 6,
        fast_mode: bool = True,
        sigma: float | None = None,
        channel_axis: int | None = None,
        spatial_ndim: int = 2,
        image_shape: Shape | None = None,
        data_range: float | None = None,
    ) -> None:
        self._keep(locals())

    def _denoise(self, images: Images, guides: Images | None = None) -> Images:
        from skimage.restoration import denoise_nl_means  # Slow to import.

        results = images.empty_like()
        for image, out in zip(images, results, strict=True):
            out[...] = image
            if self.sigma_ > 0 and self.h > 0:
                # Its running sums need float64 and values near 0, or they lose a far corner.
                unit = (image - image.mean(dtype=float)) / self.sigma_
                pixels = np.moveaxis(unit if unit.shape[1] > 1 else unit[:, 0], 0, -1)
                grey = len(image) == 1  # Its slow mode takes volumes only without a channel axis.
                means = denoise_nl_means(
                    np.ascontiguousarray(pixels[..., 0] if grey else pixels),
                    self.patch_size,
                    self.patch_distance,
                    self.h,
                    self.fast_mode,
                    sigma=1.0,
                    channel_axis=None if grey else -1,
                )
                change = np.moveaxis(means.reshape(pixels.shape) - pixels, -1, 0)
                out += change.reshape(out.shape) * self.sigma_
        return results
