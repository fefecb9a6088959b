"""The paper's lower-level model as an estimator."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.estimators.attributes import View
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.images import Images, check_map_fits, is_labels
from nlmlearn.estimators.nonlocal_estimator import NonlocalEstimator
from nlmlearn.estimators.rules import PAPER_RULES, RULES, Rule, check_parameters
from nlmlearn.execution.method import Method
from nlmlearn.noise.policy import NoisePolicy
from nlmlearn.paper.converter import ParameterConverter, is_auto, passes_among
from nlmlearn.paper.data_terms import data_term_of
from nlmlearn.paper.defaults import Pretrained
from nlmlearn.paper.family import (
    PaperFamily,
    fitted_policy,
    following_policy,
    graph_channels,
    noise_arguments,
    policy_for_problem,
)
from nlmlearn.paper.forward import forward_of, is_operator
from nlmlearn.paper.inverse_problem import InverseProblem
from nlmlearn.paper.kernel import KernelOptions
from nlmlearn.paper.model import model_of
from nlmlearn.paper.operator import first_operator
from nlmlearn.paper.parameters import PARAMETERS, PASS, RADII
from nlmlearn.paper.profiles import CheckedProfile
from nlmlearn.runtime.arrays import spread_over
from nlmlearn.runtime.caller import warn

#: The radii of patch and search in the paper's equation, unless they are given.
USUAL_RADII = (1, 3)
_NEEDS_GUIDE = {"guide": True}


@fill_docstring
class NonlocalDenoiser(NonlocalEstimator):
    """Nonlocal denoising at given parameters: the lower level of the paper's bilevel problem.

    The result u of a noisy image f solves (diag(λ) + diag(η) − Γ) u = λ ∘ f, where η holds the
    row sums of Γ, and Γ_ij = exp(−Σ_τ w(τ) (f(i + τ) − f(j + τ))²) for pixels within the search
    window of each other. With a data term ψ and a forward operator K, it solves
    Kᵀ(λ ∘ ψ′(K u, f)) + (diag(η) − Γ) u = 0.

    By default the parameters are pretrained. The noise of each image is then estimated and
    stabilised, and the equation is solved on several scales, each at its own noise level.

    Parameters
    ----------
    <fidelity kernel_weight>
    <problem>
    <patch_radius search_radius>
    <sigma channel_axis>

    Other Parameters
    ----------------
    <solver>
    <extensions>
    <noise>
    <pixels>
    <axes>
    <data_range>
    <resources>

    Attributes
    ----------
    <paper attributes>
    <noise attributes>
    <input attributes>

    See Also
    --------
    BilevelNonlocalRegressor : Learns these parameters from images.
    denoise : A pretrained network, which gives better results.

    Notes
    -----
    Time and memory grow with the search window's area, and little with the patch's. The
    parameters from ``n_passes`` to ``scales`` go beyond the paper.

    References
    ----------
    <the paper>

    Examples
    --------
    >>> from nlmlearn import NonlocalDenoiser
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(sigma=25, size=64, random_state=0)
    >>> model = NonlocalDenoiser().fit(noisy)
    >>> model.transform(noisy[0]).shape
    (64, 64)
    >>> model.score(noisy, clean) > 28
    True
    """

    _saved_as: ClassVar[str] = "NonlocalDenoiser"
    _rules: ClassVar[dict[str, Rule]] = PAPER_RULES
    # With metadata routing, a guide reaches every method that takes one without being asked for.
    __metadata_request__fit = _NEEDS_GUIDE | {"groups": True}
    __metadata_request__score = _NEEDS_GUIDE
    __metadata_request__transform = __metadata_request__predict = _NEEDS_GUIDE

    fidelity_ = View()
    kernel_weight_ = View()
    offset_weights_ = View()
    degree_power_ = View()
    edge_power_ = View()
    edge_blur_ = View()
    guide_blur_ = View()
    noisy_guide_ = View()
    noisy_data_ = View()
    noisy_result_ = View()
    step_ = View()
    later_passes_ = View()
    scales_ = View()

    def __init__(
        self,
        fidelity: Any = "auto",
        kernel_weight: Any = "auto",
        *,
        preset: str | None = "auto",
        kernel: Any = "auto",
        data_term: Any = "gaussian",
        forward: Any = None,
        patch_radius: int | Shape | str = "auto",
        search_radius: int | Shape | str = "auto",
        offset_weights: Any = "auto",
        degree_power: float | str = "auto",
        edge_power: float | str = "auto",
        edge_blur: float | str = "auto",
        guide_blur: float | str = "auto",
        noisy_guide: float | str = "auto",
        noisy_data: float | str = "auto",
        noisy_result: float | str = "auto",
        step: float | str = "auto",
        n_passes: int = 1,
        later_passes: Sequence[Mapping[str, Any]] | None = None,
        scales: Sequence[Mapping[str, Any]] | str = "auto",
        threshold: float = 0.0,
        boundary: str = "free",
        solver_tol: float = 3e-3,
        solver_max_iter: int = 2000,
        noise_model: str | None = None,
        sigma: Any = None,
        gain: Any = None,
        camera_offset: Any = 0.0,
        strength: float = 1.0,
        missing: str = "raise",
        nodata: float | None = None,
        hot_pixels: str = "keep",
        bayer: bool | str = "auto",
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

    @fill_docstring
    def fit(self, X: Any, y: Any = None, *, guide: Any = None, groups: Any = None) -> Self:
        """Estimate the noise, and settle the ``"auto"`` parameters.

        Parameters
        ----------
        <X>
        y : images, labels or None, default=None
            Clean copies, which give the noise unless it is estimated blindly. Labels are ignored.
        <guide>
        <unused groups>

        Returns
        -------
        self : object
            The fitted estimator.
        """
        with self._all_or_nothing():
            images = self._read(X, fitting=True)
            self.guided_ = self._read_guides(guide, images) is not None
            noisy, references = self._references(y, images)
            policy = self._fitted_policy(images, noisy, references)
            passes = self._starting_converter(policy, noisy).read(self._given_passes())
            self._method = self._family.fixed(passes, policy, self._options.budget)
            self.check_suits(images)
        return self

    @fill_docstring
    def transform(self, X: Any, *, guide: Any = None) -> Any:
        """Denoise images.

        Parameters
        ----------
        <X guide>

        Returns
        -------
        <result>
        """
        images = self._read(X, fitting=False, lazy=True)
        self._check_values(images)
        return self._for_user(self._denoise(images, self._read_guides(guide, images)), X)

    def predict(self, X: Any, *, guide: Any = None) -> Any:
        """Denoise, as :meth:`transform` does."""
        return self.transform(X, guide=guide)

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit, and denoise ``X``; a ``guide`` serves both."""
        return self.fit(X, y, **fit_params).transform(X, guide=fit_params.get("guide"))

    @fill_docstring
    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, guide: Any = None
    ) -> float:
        """Measure the quality of the denoised ``X``.

        Parameters
        ----------
        <X>
        y : images, labels or None, default=None
            The clean images. Without them the PSNR is estimated from ``X`` alone: by SURE if the
            noise is white and Gaussian, and otherwise on pixels that are hidden from the denoiser.
        <sample_weight guide>

        Returns
        -------
        float
            The mean PSNR per image, in dB.
        """
        images = self._read(X, fitting=False)
        self._check_values(images)
        self.check_guide(guide)
        return self._score(images, y, sample_weight, self._read_guides(guide, images))

    def check_guide(self, guide: Any) -> None:
        """Warn if a model that was fitted with a guide is about to be scored without one."""
        if self.guided_ and guide is None:
            warn(
                "This model was fitted with a guide, but is scored without one. Pass guide; in "
                "cross-validation, sklearn.set_config(enable_metadata_routing=True) passes it on."
            )

    def operator(self, image: Any, *, sparse: bool = False) -> Any:
        """Build the first pass's matrix diag(λ) + diag(η) − Γ for one image, in float64.

        It is the matrix that :meth:`transform` solves with, so constant regions and hot pixels have
        no edges in it. With another ``data_term`` or with ``forward``, it has that problem's graph,
        and the λ of the data term on its diagonal. On several scales it is the finest one's,
        with the λ of luminance. It must fit in ``max_memory``.

        Parameters
        ----------
        image : array
            One noisy image.
        sparse : bool, default=False
            Whether to return a sparse matrix instead of a matrix-free operator.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator or scipy.sparse.csr_array
            The matrix, with the pixels numbered in C order.
        """
        images = self._read(image, fitting=False)
        self.check_suits(images)
        if len(images) > 1:
            raise ValueError(f"One operator needs a single image, but {len(images)} were given.")
        return first_operator(self.method(), images[0], sparse)

    @property
    def learned_params_(self) -> dict[str, Any]:
        """The arguments with which :class:`NonlocalDenoiser` gives this model's results."""
        first, *later = passes_among(self._views())
        found = first | {"n_passes": len(later) + 1, "later_passes": later or None}
        found |= {"patch_radius": self.patch_radius_, "search_radius": self.search_radius_}
        if not self._on_scales:
            found |= {"preset": None, "scales": "auto"}
        if not self._on_scales or (self.noise_calibration_ is None and self.sigma is None):
            found |= noise_arguments(self._noise, self._options.layout)
        return {name: self._settings[name] for name in NonlocalDenoiser().get_params()} | found

    def _model_params(self) -> dict[str, Any]:
        """Also settle which model is meant, and what that implies for omitted arguments."""
        found = super()._model_params()
        stated = not all(map(is_auto, (self.fidelity, self.kernel_weight, self.kernel)))
        found["preset"] = self.preset
        if is_auto(self.preset):
            found["preset"] = None if stated else "pretrained"
        found["kernel"] = "nlm" if is_auto(self.kernel) else self.kernel
        plain = (
            self.forward is None
            and isinstance(self.data_term, str)
            and self.data_term == "gaussian"
        )
        # A map, an operator, another data term and a border of zeros all belong to the image's own
        # pixels and units.
        found["on_scales"] = bool(
            found["preset"] and plain and self.boundary == "free" and not self._has_map
        )
        usual = "auto" if found["on_scales"] else "gaussian"
        return found | {"noise_model": self.noise_model or usual}

    @property
    def _on_scales(self) -> bool:
        return bool(self._settings["on_scales"])

    def _read_guides(self, guide: Any, images: Images) -> Images | None:
        return None if guide is None else self._read_like(guide, images, "guide")

    def _fitted_policy(
        self, images: Images, noisy: Sequence[Array], references: Sequence[Array] | None
    ) -> NoisePolicy:
        """Find the noise in a sample of the images, against its references if there are any."""
        estimator, mosaic = self._options.noise_estimator(images), self._options.mosaic
        if problem := self._inverse_problem:
            self._check_values(images)
            return policy_for_problem(problem, estimator, noisy, references)
        if self._on_scales:
            return following_policy(estimator, noisy, references)
        if mosaic and self._has_map:
            raise ValueError("bayer=True takes one fidelity, not a map. Leave out one of them.")
        # A kernel weight that is given sums over all channels, as the paper's equation says.
        fixed = not is_auto(self.kernel_weight) or self._has_map
        if self.channel_mode == "auto" and fixed and not mosaic:
            estimator = replace(estimator, channel_mode="together")
        return fitted_policy(estimator, noisy, references, has_map=self._has_map)

    def _references(self, y: Any, images: Images) -> tuple[Sequence[Array], Sequence[Array] | None]:
        if self.forward is None or is_labels(y, images):
            return super()._references(y, images)
        # An operator may shift or scale an image, which a review of the pairs would undo.
        return spread_over(images), spread_over(self._read_like(y, images, "y"))

    def _radii(self, pretrained: Pretrained | None) -> tuple[Any, ...]:
        """Return the radii of patch and search, with "auto" resolved."""
        usual = pretrained.radii if pretrained else self._usual_radii
        pairs = zip((self.patch_radius, self.search_radius), usual, strict=True)
        return tuple(own if is_auto(given) else given for given, own in pairs)

    @property
    def _usual_radii(self) -> tuple[int, int]:
        return USUAL_RADII

    def _starting_converter(
        self, policy: NoisePolicy, noisy: Sequence[Array]
    ) -> ParameterConverter:
        """Fix the radii, and return the converter that chooses the parameters that are omitted."""
        pretrained, problem = None, self._inverse_problem
        if self._settings["preset"] and not (problem and problem.blurs):
            n_passes = 1 if problem else self.n_passes
            pretrained = Pretrained.find(
                self.spatial_ndim, graph_channels(policy), n_passes, self._on_scales
            )
        self.patch_radius_, self.search_radius_ = self._radii(pretrained)
        return self._family.starting_converter(policy, noisy, pretrained)

    @property
    def _has_map(self) -> bool:
        return bool(np.ndim(self.fidelity))

    @property
    def _takes_any_shape(self) -> bool:
        return super()._takes_any_shape and not (self._has_map or is_operator(self.forward))

    @property
    def _kernel_name(self) -> str:
        """The name of the patch distance, which for a kernel object is that of NL-means."""
        kernel = self._settings["kernel"]
        return kernel if isinstance(kernel, str) and not is_auto(kernel) else "nlm"

    @property
    def _inverse_problem(self) -> InverseProblem | None:
        """The data term and the forward operator; None if they are the paper's own."""
        term, forward, boundary = (self._settings[n] for n in ("data_term", "forward", "boundary"))
        if forward is None and isinstance(term, str) and term == "gaussian":
            return None
        return InverseProblem(
            data_term_of(term), forward_of(forward, self._options.layout, boundary)
        )

    @property
    def _family(self) -> PaperFamily:
        settings = self._settings
        profile = (
            None if isinstance(settings["kernel"], str) else CheckedProfile(settings["kernel"])
        )
        return PaperFamily(
            self._options.layout,
            self._kernel_name,
            self.patch_radius_,
            self.search_radius_,
            KernelOptions(settings["boundary"], settings["threshold"], profile),
            self.solver_tol,
            self.solver_max_iter,
            self._inverse_problem,
            self._on_scales,
        )

    def _check_values(self, images: Images) -> None:
        if problem := self._inverse_problem:
            for index, image in enumerate(images):
                problem.check_image(image, index)

    def _estimated_score(self, images: Images, weights: Array, guides: Images | None) -> float:
        if self._settings["forward"] is not None:
            raise ValueError(
                "With forward, the result cannot be scored against the observed images alone. Pass "
                "the sharp images as y."
            )
        return super()._estimated_score(images, weights, guides)

    def _saved_parameters(self, names: Iterable[str]) -> dict[str, Any]:
        for settings in vars(self), self._settings:
            own = [name for name in ("kernel", "data_term") if not isinstance(settings[name], str)]
            if own := own + ["forward"] * is_operator(settings["forward"]):
                raise ValueError(
                    f"A model file holds no code, so it cannot hold the object given as {own[0]}. "
                    "Store this estimator with pickle or joblib.dump."
                )
        return super()._saved_parameters(names)

    def _given_passes(self) -> list[dict[str, Any]]:
        if not (self._on_scales or is_auto(self.scales)):
            raise ValueError(
                "scales needs preset='pretrained', one fidelity, data_term='gaussian', "
                "boundary='free' and no forward. Change those, or leave scales out."
            )
        later = [{}] * (self.n_passes - 1) if self.later_passes is None else self.later_passes
        if len(later) != self.n_passes - 1:
            raise ValueError(
                f"later_passes has {len(later)} entries, but n_passes is {self.n_passes}. "
                "Give one for each pass after the first."
            )
        for given in later:
            if unknown := set(given) - {*PASS, *RADII}:
                raise ValueError(
                    f"later_passes has no parameter {unknown.pop()!r}. "
                    f"Choose from {', '.join((*PASS, *RADII))}."
                )
            check_parameters(given, RULES)
        passes = [{name: getattr(self, name) for name in PARAMETERS}, *map(dict, later)]
        if problem := self._inverse_problem:
            problem.check_passes(passes)
        return passes

    def _check_suits(self, method: Method, images: Images) -> None:
        super()._check_suits(method, images)
        for values in model_of(method).starts:
            if values.fidelity.size > 1:
                check_map_fits(values.fidelity, images, "the fidelity map")

    def _applied(self, method: Method) -> Method:
        return self._family.applied(method)

    def _views(self) -> dict[str, Any]:
        return super()._views() | self._family.attributes(self._method)

    def _rebuilt(self, fitted: dict[str, Any]) -> Method:
        from nlmlearn.estimators.restoring import paper_method

        return paper_method(fitted, self._options, self._family)
