"""The paper's bilevel learning as an estimator."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from nlmlearn._types import Shape
from nlmlearn.estimators.callbacks import Reporter, with_callbacks
from nlmlearn.estimators.denoiser import NonlocalDenoiser
from nlmlearn.estimators.images import Images, check_map_fits
from nlmlearn.estimators.options import fill_docstring
from nlmlearn.estimators.regressor import SURE_FAILS, Pairs, Regressor
from nlmlearn.learning.bilevel import UpperLevel
from nlmlearn.learning.monitor import Monitor
from nlmlearn.models.paper.elements import Elements
from nlmlearn.models.paper.space import Space, Spaces
from nlmlearn.models.paper.values import EXTRAS, MIXING, Values, ready_to_learn
from nlmlearn.optimize import Stop

# The parameter that each name in ``learn`` sets.
_SETS = {
    "fidelity_map": "fidelity",
    "patch_weights": "kernel_weight",
    "patch_profile": "kernel_weight",
}


@fill_docstring
class BilevelNonlocalRegressor(Regressor, NonlocalDenoiser):
    """Learns the parameters of :class:`NonlocalDenoiser` from images, by adjoint gradients.

    It takes all of that class's parameters, and these.

    Parameters
    ----------
    learn : str or sequence of str
        Any of "fidelity", "fidelity_map", "kernel_weight", "patch_weights", "offset_weights",
        "degree_power", "edge_power", "edge_blur", "guide_blur", "step" and "mixing" (the three
        ``noisy_`` parameters). These
        start from the given values in every pass, and the others stay fixed. "all" is everything
        that carries over to new images, so not "fidelity_map". With it, a single pass
        widens the default radii to 2 and 5, as a later pass does; radii given per axis stay.
    loss : "mse", "ssim", "sure" or callable
        "sure" needs no ``y``. A callable takes (denoised, clean), and returns the value and its
        gradient by the denoised image.
    optimizer : {"trust-region", "l-bfgs-b"}
        The paper's method, or SciPy's.
    max_iter : int
    tol : float
        On the projected gradient of the relative loss by the parameters' logarithms.
    fidelity_bounds : (float, float)
        The box for a learned λ or λ(x).
    map_grid : int, one per spatial axis, or None
        The nodes of a fidelity map. None puts one on every pixel.
    map_penalty : float
        β: the loss gains β times the map's squared H¹ norm per pixel.
    batch_size : int or None
        Images per iteration. None uses all.
    validation_fraction : float or None
        The share of images to hold out. With it or ``X_val``, the best validated parameters win.
    n_iter_no_change : int or None
        Stops after this many iterations without a better validation score.
    warm_start : bool
        Starts from the last fit's values.
    random_state : int, generator or None
        For the validation split and the batches.
    verbose : int
        Shows a progress bar.

    Attributes
    ----------
    fidelity_, kernel_weight_ : float or array
        Of the first pass, as are ``offset_weights_`` to ``step_``; ``later_passes_`` has the rest.
    learned_params_ : dict
        ``NonlocalDenoiser(**learned_params_)`` gives the same results.
    history_ : list of dict
        Per iteration: "loss", "validation_score", "gradient_norm", "time", and the means of
        "fidelity" and "kernel_weight". ``start_`` is the same for the start.
    n_iter_ : int
    validation_score_ : float
        Of the returned parameters; NaN without validation.
    optimality_residual_ : float
        Their projected-gradient residual, in the units of ``tol``.
    stop_reason_ : str
    """

    _saved_as: ClassVar[str] = "BilevelNonlocalRegressor"

    def __init__(
        self,
        learn: str | tuple[str, ...] = ("fidelity", "kernel_weight"),
        *,
        fidelity: Any = "auto",
        kernel_weight: Any = "auto",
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
        loss: Any = "mse",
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

    @with_callbacks
    def fit(
        self,
        X: Any,
        y: Any = None,
        X_val: Any = None,
        y_val: Any = None,
        sample_weight: Any = None,
        *,
        guide: Any = None,
        guide_val: Any = None,
    ) -> Self:
        """Learn from noisy images ``X`` and their clean copies, or second noisy shots, ``y``.

        ``X_val`` and ``y_val`` validate; ``sample_weight`` has a weight per image. Kernels are
        built from ``guide`` and ``guide_val``, by default from the noisy images.
        """
        with self._all_or_nothing():
            images = self._read(X, fitting=True)
            train = self._read_pairs(images, y, sample_weight)
            train = train._replace(guides=self._read_guides(guide, images))
            held, self.guided_ = self._read_validation(X_val, y_val), guide is not None
            if (guide_val is not None) != (guide is not None and held is not None):
                raise ValueError("guide_val is needed exactly when both guide and X_val are given.")
            if held:
                held = held._replace(guides=self._read_guides(guide_val, held.noisy))
            reporter = Reporter(self, X, y, self.max_iter)
            space, automatic = self._start(train, held)
            monitor = Monitor(
                self.max_iter,
                begin=reporter.begin,
                notify=lambda theta: reporter.end(
                    lambda: self._notation.write(space.values(theta))
                ),
                describe=lambda theta: _summary(space.values(theta)[0]),
                patience=self.n_iter_no_change,
                verbose=self.verbose,
            )
            if self._sure_fails(train):
                monitor.skip(np.zeros(space.size), SURE_FAILS)
            else:
                self._learn(space, automatic, train, held, monitor)
            self._publish(space.values(monitor.best))
            self._report(monitor)
            self.optimality_residual_ = monitor.best_record["gradient_norm"]
        reporter.finish()
        return self

    @property
    def _learned(self) -> set[str]:
        """The names in ``learn``, with "all" and "mixing" spelled out."""
        learn = {self.learn} if isinstance(self.learn, str) else set(self.learn)
        if "patch_weights" in learn and self.kernel != "nlm":
            raise ValueError(
                f"learn='patch_weights' needs kernel='nlm', not {self.kernel!r}: the Yaroslavsky "
                "kernel has no patch, and patch weights already include the combined kernel's "
                "centre."
            )
        if "all" in learn:
            kernel = "patch_profile" if self.kernel == "nlm" else "kernel_weight"
            learn |= {"fidelity", kernel, *EXTRAS}
        return learn | set(MIXING) if "mixing" in learn else learn

    @property
    def _has_map(self) -> bool:
        return super()._has_map or "fidelity_map" in self._learned

    def _start(self, train: Pairs, held: Pairs | None) -> tuple[Spaces, list[Values]]:
        """Fit the noise; return the space to search and the values that the noise suggests."""
        learn, passes = self._learned, self._given_passes()
        moving = {_SETS.get(name, name) for name in learn}
        warm = self.warm_start and self.__sklearn_is_fitted__()
        for given, fitted in zip(passes, self._fitted_passes() if warm else (), strict=False):
            given.update({name: value for name, value in fitted.items() if name in moving})
        self._fit_noise(self._survey(train.noisy), *train.used())
        radii = self.patch_radius, self.search_radius
        alone = "all" in learn and self.n_passes == 1 and self.spatial_ndim == 2
        widens = alone and not any(map(np.ndim, (*radii, self.kernel_weight))) and radii == (1, 3)
        self.patch_radius_, self.search_radius_ = (2, 5) if widens else radii
        notation = self._notation
        # What is left at its default starts from a good value, if all is learned.
        if suggest := "all" in learn and not warm:
            first, plain = passes[0], Values._field_defaults | {"offset_weights": None}
            passes[0] = {n: v for n, v in first.items() if n not in EXTRAS or np.any(v != plain[n])}
        start = notation.read(passes, suggest=suggest)
        if "kernel_weight" in moving and not all(values.patch.any() for values in start):
            raise ValueError(
                "A learned kernel_weight cannot start from 0. Use 'auto' or a positive number."
            )
        self._publish(start)
        sets = [train.noisy, held.noisy] if held else [train.noisy]
        for images in sets:
            self.check_suits(images)
        elements = self._elements(sets) if "fidelity_map" in learn else None
        ceiling = (
            self.fidelity_bounds[1] if "fidelity" in moving else float(start[0].fidelity.mean())
        )
        weight = "auto" if "kernel_weight" in moving else passes[0]["kernel_weight"]
        automatic = start
        if "all" not in learn:
            automatic = [notation.read([{"kernel_weight": weight}], ceiling)[0], *start[1:]]
        return Spaces([Space(ready_to_learn(v, learn), learn, elements) for v in start]), automatic

    def _elements(self, sets: list[Images]) -> Elements:
        first = sets[0][0][:1]
        for images in sets:
            check_map_fits(first, images, "the fidelity map, which follows image 0 of X,")
        shape = first.shape[1:]
        nodes = (
            shape
            if self.map_grid is None
            else self._options.layout.per_axis("map_grid", self.map_grid, 1)
        )
        return Elements(shape, tuple(map(min, nodes, shape)))

    def _learn(
        self,
        space: Spaces,
        automatic: list[Values],
        train: Pairs,
        held: Pairs | None,
        monitor: Monitor,
    ) -> None:
        noise, rng, model = self._noise, self._generator(), self._paper_model(space)
        sets = [train, held] if held else [train]
        scenes = [self._scene(pairs, i, noise) for pairs in sets for i in range(len(pairs.noisy))]
        weights = np.concatenate([pairs.weights for pairs in sets])
        used, validating = np.split(np.flatnonzero(weights), [np.count_nonzero(train.weights)])
        if held is None and self.validation_fraction:
            if len(used) < 2:
                raise ValueError(
                    "validation_fraction holds out whole images, and there is only 1 sample. "
                    "Pass more images, or X_val and y_val."
                )
            count = min(math.ceil(self.validation_fraction * len(used)), len(used) - 1)
            validating, used = np.split(rng.permutation(used), [count])
        with self._objective(train, scenes) as objective:
            tasks = [
                t
                for i in validating.tolist()
                for t in objective.cover(model, i, weights[i], differentiate=False)
            ]
            if tasks:
                monitor.validate = lambda theta: objective.score(model, theta, tasks)
            upper = UpperLevel(
                objective,
                model,
                images=[objective.cover(model, i, weights[i]) for i in used.tolist()],
                bounds=space.bounds(self.fidelity_bounds, automatic),
                automatic=space.toward(automatic),
                penalty=self.map_penalty,
                optimizer=self.optimizer,
                tol=self.tol,
            )
            if self.batch_size and self.batch_size < len(used):
                return upper.run_batches(monitor, self.batch_size, rng)
            upper.run(monitor)
        if monitor.reason == Stop.MAX_ITER and self.max_iter:
            warnings.warn(
                f"The optimiser reached max_iter={self.max_iter} with a residual of "
                f"{monitor.history[-1]['gradient_norm']:.2g}, above tol. Raise max_iter to go on.",
                ConvergenceWarning,
                stacklevel=4,
            )


def _summary(values: Values) -> dict[str, float]:
    return {"fidelity": float(values.fidelity.mean()), "kernel_weight": float(values.patch.mean())}
