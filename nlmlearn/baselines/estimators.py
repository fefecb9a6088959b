"""Total variation and total generalised variation as estimators."""

from typing import Any, ClassVar, Self

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.baselines.tgv import minimise_tgv
from nlmlearn.estimators.base import ImageDenoiser
from nlmlearn.estimators.images import Images
from nlmlearn.estimators.rules import NON_NEGATIVE, NONE, RULES, Rule
from nlmlearn.noise.sampling import spread_over
from nlmlearn.noise.source import Source
from nlmlearn.noise.survey import Survey

_WEIGHT_PER_SIGMA = 0.7


class _Variational(ImageDenoiser):
    weight: Any
    sigma: float | None
    _rules: ClassVar[dict[str, Rule]] = RULES | {"sigma": NON_NEGATIVE | NONE}

    def fit(self, X: Any, y: Any = None) -> Self:
        """Resolve ``weight="auto"`` from the noise level; ``y`` is images, labels or None."""
        with self._all_or_nothing():
            noisy, clean = self._references(y, self._read(X, fitting=True))
            source = Source(spread_over(noisy), clean and spread_over(clean))
            survey = Survey("gaussian", channel_mode="together")
            self.sigma_ = survey.of(source).level if self.sigma is None else self.sigma
            self.weight_ = _WEIGHT_PER_SIGMA * self.sigma_ if self.weight == "auto" else self.weight
        return self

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


class TVDenoiser(_Variational):
    """Minimises ½‖u − f‖² + weight · ‖∇u‖₁ in each channel, by scikit-image's Chambolle method.

    Parameters
    ----------
    weight : float or "auto"
        In the image's units; "auto" is 0.7 times the noise level.
    solver_max_iter, solver_tol
        The most iterations, and the relative change of energy at which they stop.
    sigma, channel_axis, spatial_ndim, image_shape, data_range
        As for :class:`~nlmlearn.NonlocalDenoiser`.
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


class TGVDenoiser(_Variational):
    """Second-order total generalised variation, which keeps ramps where TV makes stairs.

    It minimises ½‖u − f‖² + weight · (‖∇u − v‖₁ + second_order_weight · ‖(∇v + ∇vᵀ)/2‖₁).

    Parameters
    ----------
    weight : float or "auto"
        In the image's units; "auto" is 0.7 times the noise level.
    second_order_weight : float
    solver_max_iter, solver_tol
        The most iterations, and the size of step, in units of ``weight``, at which they stop.
    sigma, channel_axis, spatial_ndim, image_shape, data_range
        As for :class:`~nlmlearn.NonlocalDenoiser`.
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
        return minimise_tgv(image, self.second_order_weight, self.solver_max_iter, self.solver_tol)
