"""The paper's lower-level model as an estimator."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.estimators.images import Images, check_map_fits, read_map
from nlmlearn.estimators.nonlocal_base import NonlocalEstimator
from nlmlearn.estimators.options import fill_docstring
from nlmlearn.estimators.readable import PASS, Notation, is_auto
from nlmlearn.models.paper.kernel import Limits
from nlmlearn.models.paper.model import PaperModel
from nlmlearn.models.paper.space import Space, Spaces
from nlmlearn.models.paper.values import Values
from nlmlearn.noise.arrangement import Arrangement, kinds
from nlmlearn.noise.models import Gaussian, Noise
from nlmlearn.noise.plain import plain_noise
from nlmlearn.noise.source import Source
from nlmlearn.noise.survey import Survey, looks_like_mosaic, warn_of_mosaic
from nlmlearn.pipeline.gaps import Handling
from nlmlearn.pipeline.operator import first_operator
from nlmlearn.pipeline.scene import Scene

_FAINTEST = 1e-6  # Of an image's roughness: the noise level assumed where none is found.
_NEEDS_GUIDE = {"guide": True}


@fill_docstring
class NonlocalDenoiser(NonlocalEstimator):
    """Nonlocal denoising at given parameters.

    The result u of a noisy image f solves (diag(λ) + diag(η) − Γ) u = λ ∘ f, where η holds the
    row sums of Γ, and Γ_ij = exp(−Σ_τ w(τ) (f(i + τ) − f(j + τ))²) for pixels within the search
    window of each other. The parameters from ``offset_weights`` to ``later_passes`` go beyond
    that equation, and their defaults change nothing.

    Parameters
    ----------
    fidelity : float, array or "auto"
        λ; larger keeps more of the input. An array has the shape of one image.
    kernel_weight : float, array or "auto"
        w; larger joins fewer pixels. It multiplies the sum over the patch and the channels, in
        the image's units. An array has the patch's shape; for the combined kernel, a pair gives
        the weights of the centre pixel and of the patch.
    kernel : {"nlm", "yaroslavsky", "combined"}
        Compares patches, single pixels, or both.
    patch_radius, search_radius : int, or one per spatial axis
        ρ and ε. Time and memory grow with the search window's area, and little with the patch's.
    offset_weights : (2, n) array or None
        Factors on Γ_ij, and on its exponent, for offsets j − i of length 1, 2, 4 and so on.
    degree_power : float
        a: each pixel's fidelity is λ · η^a.
    edge_power : float
        b: Γ_ij is divided by (η_i η_j)^b, which lets rare patterns find their few kin.
    edge_blur : float
        The width in pixels of a blur on the weights of each offset.
    guide_blur : float
        The width in pixels of a blur on the image whose patches are compared.
    noisy_guide : float
        The factor with which the noisy image's own patches are compared too.
    noisy_data, noisy_result : float
        The data is b + noisy_data · (f − b), and the result gains noisy_result · (f − b). Here b
        is the blurred image, or in a later pass the last result.
    step : float
        s: the result is f + s · (u − f).
    n_passes : int
        A later pass builds its kernel from the last result and the noisy image, and takes a
        mixture of the two as its data.
    later_passes : list of dict, or None
        For each pass after the first, any of the parameters ``fidelity``, ``kernel_weight``, the
        two radii, and ``offset_weights`` to ``step``. The others are automatic; in pictures, the
        radii are 1 and 2 more than the first pass's.
    threshold : float
        ι: weights up to this are dropped.
    boundary : {"free", "zero"}
        "free" mirrors patches at the border. "zero" is the paper's: black all around.
    solver_tol : float
        Relative residual of the solver. Below 1e-4 weights have 32 bits rather than 16, and below
        1e-6 everything is float64.
    solver_max_iter : int
        After this many iterations the solver stops with a ``ConvergenceWarning``.
    <common>

    Attributes
    ----------
    fidelity_, kernel_weight_ : float or array
        The values in use; so are ``offset_weights_`` to ``step_``, and ``later_passes_``.
    learned_params_ : dict
        Arguments with which :class:`NonlocalDenoiser` gives the same results.
    sigma_ : float or array
        The noise level.
    gain_, read_noise_, variance_intercept_ : array or None
        Sensor noise per channel: its variance is ``gain_ * value + variance_intercept_``.
    """

    _saved_as: ClassVar[str] = "NonlocalDenoiser"
    # With metadata routing, a guide reaches every method that takes one without being asked for.
    __metadata_request__fit = __metadata_request__score = _NEEDS_GUIDE
    __metadata_request__transform = __metadata_request__predict = _NEEDS_GUIDE
    fidelity_: Any
    kernel_weight_: Any
    later_passes_: list[dict[str, Any]]

    def __init__(
        self,
        fidelity: Any = "auto",
        kernel_weight: Any = "auto",
        *,
        kernel: str = "nlm",
        patch_radius: int | Shape = 1,
        search_radius: int | Shape = 3,
        offset_weights: Any = None,
        degree_power: float = 0.0,
        edge_power: float = 0.0,
        edge_blur: float = 0.0,
        guide_blur: float = 0.0,
        noisy_guide: float = 0.0,
        noisy_data: float = 1.0,
        noisy_result: float = 0.0,
        step: float = 1.0,
        n_passes: int = 1,
        later_passes: Sequence[Mapping[str, Any]] | None = None,
        threshold: float = 0.0,
        boundary: str = "free",
        solver_tol: float = 3e-3,
        solver_max_iter: int = 2000,
        noise_model: str = "gaussian",
        sigma: Any = None,
        gain: Any = None,
        camera_offset: Any = 0.0,
        strength: float = 1.0,
        missing: str = "raise",
        nodata: float | None = None,
        hot_pixels: str = "keep",
        bayer: bool = False,
        channel_axis: int | None = None,
        channel_mode: str = "auto",
        spatial_ndim: int = 2,
        image_shape: Shape | None = None,
        data_range: float | None = None,
        max_memory: int | str = "512MB",
        n_threads: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any = None, *, guide: Any = None) -> Self:
        """Resolve ``"auto"`` from the noise level; ``y`` may be clean images, labels or None."""
        with self._all_or_nothing():
            images = self._read(X, fitting=True)
            self.guided_ = self._read_guides(guide, images) is not None
            self._fit_noise(self._survey(images), *self._references(y, images))
            self.patch_radius_, self.search_radius_ = self.patch_radius, self.search_radius
            self._publish(self._notation.read(self._given_passes()))
            self.check_suits(images)
        return self

    def transform(self, X: Any, *, guide: Any = None) -> Any:
        """Denoise one image, a stack or a list; the result has the form and shape of ``X``.

        The kernel is built from ``guide``, images like ``X``; by default from ``X`` itself.
        """
        images = self._read(X, fitting=False, lazy=True)
        return self._for_user(self._denoise(images, self._read_guides(guide, images)), X)

    def predict(self, X: Any, *, guide: Any = None) -> Any:
        """Denoise, as :meth:`transform` does."""
        return self.transform(X, guide=guide)

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit, and denoise ``X``; a ``guide`` serves both."""
        return self.fit(X, y, **fit_params).transform(X, guide=fit_params.get("guide"))

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, guide: Any = None
    ) -> float:
        """Return the mean PSNR per image, in dB, of the denoised ``X`` against the clean ``y``.

        If ``y`` is None or holds labels, the PSNR is estimated from ``X`` alone: by SURE if the
        noise is white and Gaussian, and otherwise on pixels that are hidden from the denoiser.
        """
        images = self._read(X, fitting=False)
        self.check_guide(guide)
        return self._score(images, y, sample_weight, self._read_guides(guide, images))

    def check_guide(self, guide: Any) -> None:
        """Warn if a model that was fitted with a guide is about to be scored without one."""
        if self.guided_ and guide is None:
            warnings.warn(
                "This model was fitted with a guide, but is scored without one. Pass guide; in "
                "cross-validation, sklearn.set_config(enable_metadata_routing=True) passes it on.",
                stacklevel=3,
            )

    def operator(self, image: Any, *, sparse: bool = False) -> Any:
        """Return the first pass's diag(λ) + diag(η) − Γ in float64, built from one image.

        It is the matrix that :meth:`transform` solves with, so constant regions and hot pixels have
        no edges in it. Pixels are numbered in C order. The result is a SciPy ``LinearOperator``, or
        with ``sparse`` a CSR array; either must fit in ``max_memory``.
        """
        images = self._read(image, fitting=False)
        self.check_suits(images)
        model, noise = self._model()[0], self._noise
        several = len(images) > 1 or len(model.space.passes[0].start.fidelity) > 1
        if several or np.ndim(self.sigma_) or isinstance(noise, Arrangement):
            raise ValueError(
                "One operator needs a single image, one fidelity for all its channels, no sigma "
                "map, no mosaic, and channel_mode='together'."
            )
        scene = Scene(images[0], noise, handling=self._handling)
        return first_operator(model, scene, self._options.budget, sparse)

    @property
    def learned_params_(self) -> dict[str, Any]:
        """The arguments with which :class:`NonlocalDenoiser` gives this model's results."""
        noise, parts = self._noise, kinds(self._noise)
        found: dict[str, Any] = {"noise_model": "gaussian", "gain": None, "camera_offset": 0.0}
        if self.gain_ is not None:
            offsets = -self.variance_intercept_ / self.gain_
            found = {"noise_model": "poisson-gaussian", "sigma": 0.0}
            found |= {"gain": _compact(self.gain_), "camera_offset": _compact(offsets)}
        elif isinstance(noise, Gaussian) and noise.ratios is not None:
            found["sigma"] = _compact(noise.level * noise.ratios)
        else:
            levels = np.array([part.level for part in parts])
            found["sigma"] = self.sigma_ if np.ndim(self.sigma_) else _compact(levels)
        found["channel_mode"] = "apart" if isinstance(noise, Arrangement) else "together"
        found |= self._fitted_passes()[0] | {"n_passes": len(self.later_passes_) + 1}
        found |= {"patch_radius": self.patch_radius_, "search_radius": self.search_radius_}
        found["later_passes"] = self.later_passes_ or None
        return {name: getattr(self, name) for name in NonlocalDenoiser().get_params()} | found

    def _read_guides(self, guide: Any, images: Images) -> Images | None:
        return None if guide is None else self._read_like(guide, images, "guide")

    def _survey(self, images: Images) -> Survey:
        """A kernel weight that is given sums over all channels, as the paper's equation says."""
        survey = replace(self._options.survey(images), bayer=bool(self.bayer), named=True)
        if self.bayer and self._has_map:
            raise ValueError("bayer=True takes one fidelity, not a map. Leave out either.")
        fixed = not is_auto(self.kernel_weight) or self._has_map
        together = self.channel_mode == "auto" and fixed and not self.bayer
        return replace(survey, channel_mode="together") if together else survey

    @property
    def _has_map(self) -> bool:
        return bool(np.ndim(self.fidelity))

    @property
    def _takes_any_shape(self) -> bool:
        return super()._takes_any_shape and not self._has_map

    def _found_noise(self, survey: Survey, source: Source) -> Noise:
        if not self.bayer and looks_like_mosaic(source):
            warn_of_mosaic(treated=False)
        noise = super()._found_noise(survey, source)
        return plain_noise(noise, survey, source, binned=not self._has_map)

    @property
    def _handling(self) -> Handling:
        if self.boundary == "zero":
            return super()._handling._replace(exact=True, hot_pixels="keep")
        return super()._handling

    @property
    def _notation(self) -> Notation:
        layout, noise = self._options.layout, self._noise
        patch = layout.per_axis("patch_radius", self.patch_radius_)
        return Notation(
            layout,
            self.kernel,
            (0, 0, 0) if self.kernel == "yaroslavsky" else patch,
            layout.per_axis("search_radius", self.search_radius_),
            float(noise.level or _FAINTEST * (self.roughness_[1] or 1.0)),
            1 if isinstance(noise, Arrangement) else self.n_channels_,
        )

    def _given_passes(self) -> list[dict[str, Any]]:
        later = [{}] * (self.n_passes - 1) if self.later_passes is None else self.later_passes
        if len(later) != self.n_passes - 1:
            raise ValueError(
                f"later_passes has {len(later)} entries, but n_passes is {self.n_passes}. "
                "Give one for each pass after the first."
            )
        return [{name: getattr(self, name) for name in PASS}, *map(dict, later)]

    def _fitted_passes(self) -> list[dict[str, Any]]:
        return [{name: getattr(self, f"{name}_") for name in PASS}, *self.later_passes_]

    def _publish(self, passes: Sequence[Values]) -> None:
        self.__dict__.update(self._notation.write(passes))

    def check_suits(self, images: Images) -> None:
        super().check_suits(images)
        for given in self._fitted_passes():
            if np.ndim(given["fidelity"]):
                pixels = read_map(given["fidelity"], self._options.layout, "fidelity")
                check_map_fits(pixels, images, "the fidelity map")

    def _paper_model(self, space: Spaces) -> PaperModel:
        notation = self._notation
        limits = Limits(self.boundary, self.threshold)
        return PaperModel(
            space, limits, notation.level, self.solver_tol, self.solver_max_iter, notation.channels
        )

    def _model(self) -> tuple[PaperModel, Array]:
        passes = self._notation.read(self._fitted_passes())
        return self._paper_model(Spaces(list(map(Space, passes)))), np.empty(0)


def _compact(values: Array) -> Any:
    return float(values[0]) if (values == values[0]).all() else values.tolist()
