"""The paper's bilevel learning as an estimator."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

from sklearn.exceptions import ConvergenceWarning

from nlmlearn._types import Shape
from nlmlearn.estimators.callbacks import CallbackSupportMixin, with_callbacks
from nlmlearn.estimators.denoiser import PaperEstimator
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.fitting import Fit, Plan, fitting
from nlmlearn.estimators.images import Images, check_map_fits
from nlmlearn.execution.method import Method
from nlmlearn.learning.estimated_score import Teacher
from nlmlearn.learning.problem import UNSUPERVISED
from nlmlearn.learning.trainer import Limits
from nlmlearn.learning.training_set import reviewed
from nlmlearn.optimize import Stop
from nlmlearn.paper.converter import passes_among
from nlmlearn.paper.elements import Elements
from nlmlearn.paper.parametrisation import SearchSpace, search_space, starting_values
from nlmlearn.paper.upper_level import Optimiser, bilevel_steps
from nlmlearn.runtime.caller import warn


@fill_docstring
class BilevelNonlocalRegressor(CallbackSupportMixin, PaperEstimator):
    """Learns the parameters of :class:`NonlocalDenoiser` from images, by bilevel optimisation.

    It minimises a loss between denoised and clean images over the fidelity λ and the kernel
    weight w. By default it starts from the pretrained model. Each gradient costs one adjoint solve
    for each solve of the model.

    Parameters
    ----------
    learn : str or sequence of str, default=("fidelity", "kernel_weight")
        The parameters to learn: any of "fidelity", "fidelity_map", "kernel_weight",
        "patch_weights", "offset_weights", "degree_power", "edge_power", "edge_blur", "guide_blur",
        "step" and "mixing" (the three ``noisy_`` parameters). They start from the given values in
        every pass, and the others stay fixed. "all" means all of them except "fidelity_map", which
        does not generalise to other images, and also ``scales``.
    <preset loss n_passes channel_axis>
    validation_fraction : float or None, default=None
        The share of the scenes that is held out for validation. With this or ``X_val``, ``fit``
        returns the parameters with the best validation score.

    Other Parameters
    ----------------
    <fidelity kernel_weight patch_radius search_radius>
    <problem>
    batch_size : int or None, default=None
        The number of images per iteration. None uses all of them.
    optimizer : {"trust-region", "l-bfgs-b"}, default="trust-region"
        The paper's projected trust-region method, or SciPy's L-BFGS-B.
    max_iter : int, default=100
        The maximum number of iterations of the optimiser.
    tol : float, default=0.005
        The optimiser stops when the projected gradient of the relative loss, with respect to the
        logarithms of the parameters, is below this value.
    n_iter_no_change : int or None, default=5
        Training stops after this many iterations without a better validation score.
    fidelity_bounds : (float, float), default=(1e-10, 1e10)
        The lower and the upper bound of a learned λ or λ(x).
    map_grid : int, one per spatial axis, or None, default=None
        The number of nodes of a fidelity map along each axis. None puts one on every pixel.
    map_penalty : float, default=0.0
        The weight β of the fidelity map's squared H¹ norm per pixel, which is added to the loss.
    align : "auto" or False, default="auto"
        "auto" corrects the exposure and the position of a reference if that leaves only noise
        between it and its image, and warns of each change. False uses every pair as given.
    <warm_start random_state verbose>
    <solver>
    <extensions>
    <sigma>
    <noise>
    <pixels>
    <axes>
    <data_range>
    <resources>

    Attributes
    ----------
    <paper attributes>
    history_ : list of dict
        One entry per iteration, with the "loss", "validation_score", "gradient_norm" and "time",
        and the means of "fidelity" and "kernel_weight".
    optimality_residual_ : float
        The norm of the projected gradient at the learned parameters, in the units of ``tol``.
    <training attributes>
    <noise attributes>
    <input attributes>

    See Also
    --------
    NonlocalDenoiser : The same model at given parameters.
    NonlocalCascadeRegressor : A network that predicts λ(x) and the kernel from each image.

    Notes
    -----
    The other parameters come in this order: the equation, training, the solver, extensions of the
    paper, the noise, unusual pixels, the form of arrays, and resources.

    The pretrained model's parameters are in units of the noise level, so a fitted model follows the
    level of each new image. With ``preset=None``, ``learn="all"`` and one pass, omitted radii are 2
    and 5.

    A fidelity map that is fitted to few pairs memorises their noise. It helps on new images only if
    they share a spatial pattern of noise.

    References
    ----------
    <the paper>

    Examples
    --------
    >>> from nlmlearn import BilevelNonlocalRegressor, NonlocalDenoiser
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(sigma=25, size=64, random_state=0)
    >>> model = BilevelNonlocalRegressor().fit(noisy[:6], clean[:6])
    >>> model.score(noisy[6:], clean[6:]) > 28
    True
    >>> same = NonlocalDenoiser(**model.learned_params_).fit(noisy)
    >>> same.fidelity_ == model.fidelity_
    True
    """

    _learns = True

    def __init__(
        self,
        learn: str | tuple[str, ...] = ("fidelity", "kernel_weight"),
        *,
        fidelity: Any = "auto",
        kernel_weight: Any = "auto",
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
        loss: Any = "mse",
        align: str | bool = "auto",
        optimizer: str = "trust-region",
        max_iter: int = 100,
        tol: float = 5e-3,
        fidelity_bounds: tuple[float, float] = (1e-10, 1e10),
        map_grid: int | Shape | None = None,
        map_penalty: float = 0.0,
        batch_size: int | None = None,
        validation_fraction: float | None = None,
        n_iter_no_change: int | None = 5,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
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

    @with_callbacks
    @fill_docstring
    def fit(
        self,
        X: Any,
        y: Any = None,
        X_val: Any = None,
        y_val: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        checkpoint: Any = None,
        guide: Any = None,
        guide_val: Any = None,
    ) -> Self:
        """Learn the parameters from images.

        Dask arrays and memory maps are read a part at a time.

        Parameters
        ----------
        <X>
        y : images or None, default=None
            The references: clean images, or second noisy shots of the same scenes (Noise2Noise).
            They are not needed with ``loss="self"`` or ``"sure"``.
        <X_val y_val sample_weight groups checkpoint>
        <guide>
        guide_val : images like ``X_val``, or None, default=None
            The guides of ``X_val``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        if (guide_val is not None) != (guide is not None and X_val is not None):
            raise ValueError("guide_val is needed exactly when both guide and X_val are given.")
        training, validation = (X, y, guide), (X_val, y_val, guide_val)
        if self.forward is not None and self.loss in UNSUPERVISED:
            raise ValueError(
                f"loss={self.loss!r} aims at the observed images, so it cannot learn to undo "
                "forward. Pass the sharp images as y, with loss='mse'."
            )
        # An operator may shift or scale an image, which a review of the pairs would undo.
        plan = Plan(
            lambda folds: Limits(self.max_iter, patience=self.n_iter_no_change),
            reviewed if self.forward is None else None,
        )
        with fitting(self, plan, training, validation, sample_weight, groups, checkpoint) as fit:
            problem, self.guided_ = fit.problem, guide is not None
            start, search = self._start(fit)
            optimiser = Optimiser(self.optimizer, self.tol, self.batch_size, self.map_penalty)
            teacher = Teacher(problem.reference, problem.data.sample[0])
            steps = bilevel_steps(problem, start, search, optimiser, teacher)
            result = fit.train(start, steps)
            self.optimality_residual_ = result.best["gradient_norm"]
            if result.reason == Stop.MAX_ITER and self.max_iter:
                self._warn_of_max_iter(optimiser.takes_batches(len(problem.regions)))
        return self

    @fill_docstring
    def save(self, path: str | os.PathLike[str]) -> None:
        """<save>"""
        self._save(path, BilevelNonlocalRegressor)

    def _start(self, fit: Fit) -> tuple[Method, SearchSpace]:
        """Return the method at the starting parameters, and the space around them."""
        noisy, references = fit.problem.data.sample
        policy = self._spec.policy(fit.images[0], noisy, references)
        self.patch_radius_, self.search_radius_ = self._spec.radii(policy)
        spec, previous = (
            self._spec,
            passes_among(fit.previous._attributes()) if fit.previous else [],
        )
        converter, learn = spec.converter(policy, noisy), spec.learned
        values = starting_values(converter, spec.passes(), learn, previous)
        for own in values:
            if own.fidelity.size > 1:
                check_map_fits(own.fidelity, fit.images[0], "the fidelity map")
        elements = self._elements(fit.images) if "fidelity_map" in learn else None
        search = search_space(
            converter, values, learn, self.kernel_weight, self.fidelity_bounds, elements
        )
        method = spec.family.method(search.space, search.start, policy, spec.options.budget)
        return method.configured(**spec.options.stage_settings), search

    def _elements(self, sets: list[Images]) -> Elements:
        """Return the finite elements of a fidelity map."""
        first = sets[0][0][:1]
        for images in sets:
            check_map_fits(first, images, "the fidelity map, which follows image 0 of X,")
        nodes = shape = first.shape[1:]
        if self.map_grid is not None:
            nodes = self._options.layout.per_axis("map_grid", self.map_grid, 1)
        return Elements(shape, tuple(map(min, nodes, shape)))

    def _warn_of_max_iter(self, batches: bool) -> None:
        state = f"with a residual of {self.history_[-1]['gradient_norm']:.2g}, above tol"
        if batches:
            state = "while the batches still moved the parameters"
        warn(
            f"The optimiser reached max_iter={self.max_iter} {state}. Increase max_iter.",
            ConvergenceWarning,
        )
