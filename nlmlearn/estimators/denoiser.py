"""The paper's lower-level model as an estimator."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from nlmlearn._types import Shape
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.image_denoiser import ImageDenoiser
from nlmlearn.estimators.paper_specification import PaperSpecification
from nlmlearn.estimators.rules import PAPER_RULES, Rule

_NEEDS_GUIDE = {"guide": True}


class PaperEstimator(ImageDenoiser):
    """What the paper's two classes share, which is all but their arguments and ``fit``."""

    _specification = PaperSpecification
    _rules: ClassVar[dict[str, Rule]] = PAPER_RULES
    # With metadata routing, a guide reaches every method that takes one without being asked for.
    __metadata_request__fit = _NEEDS_GUIDE | {"groups": True}
    __metadata_request__score = _NEEDS_GUIDE
    __metadata_request__transform = __metadata_request__predict = _NEEDS_GUIDE

    @fill_docstring
    def transform(self, X: Any, *, guide: Any = None) -> Any:
        """<transform>"""
        return self._transform(X, guide)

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
        """<score>"""
        return self._score(X, y, sample_weight, guide)

    @fill_docstring
    def operator(self, image: Any, *, sparse: bool = False) -> Any:
        """<operator>"""
        images = self._read(image, fitting=False)
        return self._spec.operator(self._applied_method(), images, sparse)

    @property
    def learned_params_(self) -> dict[str, Any]:
        """The arguments with which :class:`NonlocalDenoiser` gives this model's results."""
        learned: dict[str, Any] = self._spec.learned_params(self._method)
        return {name: self._settings[name] for name in NonlocalDenoiser().get_params()} | learned


@fill_docstring
class NonlocalDenoiser(PaperEstimator):
    """Nonlocal denoising at given parameters: the lower level of the paper's bilevel problem.

    The result u of a noisy image f solves (diag(λ) + diag(η) − Γ) u = λ ∘ f, where η holds the
    row sums of Γ, and Γ_ij = exp(−Σ_τ w(τ) (f(i + τ) − f(j + τ))²) for pixels within the search
    window of each other. With a data term ψ and a forward operator K, it solves
    Kᵀ(λ ∘ ψ′(K u, f)) + (diag(η) − Γ) u = 0.

    By default the parameters are pretrained. The noise of each image is then estimated and
    stabilised, and the equation is solved on several scales, each at its own noise level. What it
    removes that does not look like noise is given back.

    Parameters
    ----------
    <preset fidelity kernel_weight sigma n_passes channel_axis>

    Other Parameters
    ----------------
    <patch_radius search_radius>
    <problem>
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
    Time and memory grow with the search window's area, and little with the patch's.

    The other parameters come in this order: the equation, the solver, extensions of the paper, the
    noise, unusual pixels, the form of arrays, and resources.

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
        stripes: str = "auto",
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
            self.guided_ = guide is not None and bool(self._read_like(guide, images, "guide"))
            noisy, references = self._references(y, images)
            self._learn_stripes(noisy, references)
            policy = self._spec.policy(images, noisy, references)
            self.patch_radius_, self.search_radius_ = self._spec.radii(policy)
            spec = self._spec
            passes = spec.converter(policy, noisy).read(spec.passes())
            self._method = spec.family.fixed(passes, policy, spec.options.budget)
            spec.check_suits(self._method, images)
        return self

    @fill_docstring
    def save(self, path: str | os.PathLike[str]) -> None:
        """<save>"""
        self._save(path, NonlocalDenoiser)
