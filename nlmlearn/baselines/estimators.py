"""Total variation and total generalised variation as estimators."""

from typing import Any, ClassVar, Self

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.analysis.grouping import shared_samples
from nlmlearn.analysis.policy import warn_of_units
from nlmlearn.baselines.tgv import minimise_tgv
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.image_denoiser import ImageDenoiser
from nlmlearn.estimators.images import Images
from nlmlearn.estimators.rules import NON_NEGATIVE, NONE, RULES, Rule
from nlmlearn.noise.models import Gaussian
from nlmlearn.stages.image_noise import Whole

_WEIGHT_PER_SIGMA = 0.7  # The automatic weight, in noise levels: near the best on photographs.


class WhiteNoiseDenoiser(ImageDenoiser):
    """A denoiser whose ``fit`` finds one level of white noise."""

    sigma: float | None
    _rules: ClassVar[dict[str, Rule]] = RULES | {"sigma": NON_NEGATIVE | NONE}

    @fill_docstring
    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Estimate the noise level, and derive the parameters that depend on it.

        Parameters
        ----------
        <X>
        y : images, labels or None, default=None
            Clean copies, against which the noise is measured. Labels are ignored.
        <unused groups>

        Returns
        -------
        self : object
            The fitted estimator.
        """
        with self._all_or_nothing():
            noisy, clean = self._references(y, self._read(X, fitting=True))
            samples = shared_samples(noisy, clean)
            estimator = NoiseEstimator("gaussian", channel_mode="together")
            self.sigma_ = estimator.estimate(samples).level if self.sigma is None else self.sigma
            if self.sigma:
                warn_of_units(Whole(Gaussian(self.sigma)), samples)
            self._follow_level()
        return self

    def _follow_level(self) -> None:
        """Set the fitted attributes that depend on ``sigma_``."""


class _Variational(WhiteNoiseDenoiser):
    weight: Any

    def _follow_level(self) -> None:
        self.weight_ = _WEIGHT_PER_SIGMA * self.sigma_ if self.weight == "auto" else self.weight

    def _minimise(self, image: Array) -> Array:
        """Denoise a (channels, z, y, x) image at weight 1."""
        raise NotImplementedError

    def _denoise(self, images: Images, guides: Images | None = None) -> Images:
        results = images.empty_like()
        for image, out in zip(images, results, strict=True):
            out[...] = image
            if self.weight_ > 0:
                unit = ((image - image.mean(dtype=float)) / self.weight_).astype(out.dtype)
                out += (self._minimise(unit) - unit) * self.weight_
        return results


@fill_docstring
class TVDenoiser(_Variational):
    """Total variation denoising: minimises ½‖u − f‖² + weight · ‖∇u‖₁ in each channel.

    Parameters
    ----------
    weight : float or "auto", default="auto"
        The weight of the penalty, in the units of the image. Larger values smooth more. "auto" is
        0.7 times the noise level.
    solver_max_iter : int, default=200
        The maximum number of iterations.
    solver_tol : float, default=0.0002
        The relative change of the energy at which the solver stops.
    sigma : float or None, default=None
        The noise's standard deviation, for ``weight="auto"``. None estimates it.
    <channel_axis spatial_ndim image_shape data_range>

    Attributes
    ----------
    weight_, sigma_ : float
        The weight and the noise level in use.
    <input attributes>

    See Also
    --------
    TGVDenoiser : Avoids the staircase artefacts of total variation.

    Notes
    -----
    It calls ``skimage.restoration.denoise_tv_chambolle``.

    References
    ----------
    A. Chambolle, "An algorithm for total variation minimization and applications", 2004.

    Examples
    --------
    >>> from nlmlearn.baselines import TVDenoiser
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(sigma=25, size=64, random_state=0)
    >>> TVDenoiser().fit(noisy).score(noisy, clean) > 26
    True
    """

    def __init__(
        self,
        weight: Any = "auto",
        *,
        solver_max_iter: int = 200,
        solver_tol: float = 2e-4,
        sigma: float | None = None,
        channel_axis: int | None = None,
        spatial_ndim: int = 2,
        image_shape: Shape | None = None,
        data_range: float | None = None,
    ) -> None:
        self._keep(locals())

    def _minimise(self, image: Array) -> Array:
        from skimage.restoration import denoise_tv_chambolle  # Slow to import.

        planes = (np.atleast_1d(plane.squeeze()) for plane in image)
        results = [
            denoise_tv_chambolle(plane, 1.0, eps=self.solver_tol, max_num_iter=self.solver_max_iter)
            for plane in planes
        ]
        return np.reshape(results, image.shape)


@fill_docstring
class TGVDenoiser(_Variational):
    """Second-order total generalised variation denoising.

    It minimises ½‖u − f‖² + weight · (‖∇u − v‖₁ + second_order_weight · ‖(∇v + ∇vᵀ)/2‖₁).

    Parameters
    ----------
    weight : float or "auto", default="auto"
        The weight of the penalty, in the units of the image. Larger values smooth more. "auto" is
        0.7 times the noise level.
    second_order_weight : float, default=2.0
        The weight of the second-order term, relative to that of the first-order term.
    solver_max_iter : int, default=500
        The maximum number of iterations.
    solver_tol : float, default=0.0002
        The step size, in units of ``weight``, at which the solver stops.
    sigma : float or None, default=None
        The noise's standard deviation, for ``weight="auto"``. None estimates it.
    <channel_axis spatial_ndim image_shape data_range>

    Attributes
    ----------
    weight_, sigma_ : float
        The weight and the noise level in use.
    <input attributes>

    See Also
    --------
    TVDenoiser : The first-order model.

    Notes
    -----
    It avoids the staircase artefacts of total variation, but is slower.

    References
    ----------
    K. Bredies, K. Kunisch and T. Pock, "Total generalized variation", 2010.

    Examples
    --------
    >>> from nlmlearn.baselines import TGVDenoiser
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(sigma=25, size=64, random_state=0)
    >>> TGVDenoiser().fit(noisy[0]).score(noisy[0], clean[0]) > 24
    True
    """

    def __init__(
        self,
        weight: Any = "auto",
        *,
        second_order_weight: float = 2.0,
        solver_max_iter: int = 500,
        solver_tol: float = 2e-4,
        sigma: float | None = None,
        channel_axis: int | None = None,
        spatial_ndim: int = 2,
        image_shape: Shape | None = None,
        data_range: float | None = None,
    ) -> None:
        self._keep(locals())

    def _minimise(self, image: Array) -> Array:
        return minimise_tgv(
            image, self._settings["second_order_weight"], self.solver_max_iter, self.solver_tol
        )
