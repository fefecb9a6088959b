"""The paper's bilevel learning as an estimator."""

import math
import warnings
from typing import Any, Self

import numpy as np
from sklearn.callback import with_callbacks
from sklearn.exceptions import ConvergenceWarning

from nlmlearn._types import Array, Shape
from nlmlearn.estimators.denoiser import NonlocalDenoiser
from nlmlearn.estimators.images import Images, check_map_fits
from nlmlearn.estimators.nonlocal_base import fill_docstring
from nlmlearn.estimators.regressor import Pairs, Regressor
from nlmlearn.estimators.rules import check_weights
from nlmlearn.learning.bilevel import UpperLevel
from nlmlearn.learning.monitor import Monitor
from nlmlearn.models.elements import Elements
from nlmlearn.models.space import Space, Values
from nlmlearn.optimize import Stop


@fill_docstring
class BilevelNonlocalRegressor(Regressor, NonlocalDenoiser):
    """Learns the parameters of :class:`NonlocalDenoiser` from images, by adjoint gradients.

    It takes all of that class's parameters, and these.

    Parameters
    ----------
    learn : str or sequence of str
        Any of "fidelity", "fidelity_map", "kernel_weight" and "patch_weights". These start from
        the given values, and the others stay fixed.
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

    def __init__(
        self,
        learn: str | tuple[str, ...] = ("fidelity", "kernel_weight"),
        *,
        fidelity: Any = "auto",
        kernel_weight: Any = "auto",
        kernel: str = "nlm",
        patch_radius: int | Shape = 1,
        search_radius: int | Shape = 3,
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
        gain: float | None = None,
        camera_offset: float = 0.0,
        channel_axis: int | None = None,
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
        self, X: Any, y: Any = None, X_val: Any = None, y_val: Any = None,
        sample_weight: Any = None, *, guide: Any = None, guide_val: Any = None,
    ) -> Self:  # fmt: skip
        """Learn from noisy images ``X`` and their clean copies, or second noisy shots, ``y``.

        ``X_val`` and ``y_val`` validate; ``sample_weight`` has a weight per image. Kernels are
        built from ``guide`` and ``guide_val``, by default from the noisy images.
        """
        images = self._read(X, fitting=True)
        train = Pairs(images, self._read_targets(y, images), self._read_guides(guide, images))
        weights, held = (
            check_weights(sample_weight, len(images)),
            self._read_validation(X_val, y_val),
        )
        if (guide_val is not None) != (guide is not None and held is not None):
            raise ValueError("guide_val is needed exactly when both guide and X_val are given.")
        if held:
            held = held._replace(guides=self._read_guides(guide_val, held.noisy))
        context = self._init_callback_context(max_subtasks=self.max_iter)
        context.call_on_fit_task_begin(estimator=self, X=X, y=y)
        with self._all_or_nothing():
            space, automatic = self._start(train, held, weights)
            monitor = Monitor(
                self.max_iter,
                notify=self._notifier(
                    context, X, y, lambda theta: self._published(space.values(theta))
                ),
                describe=lambda theta: _summary(space.values(theta)),
                patience=self.n_iter_no_change,
                verbose=self.verbose,
            )
            self._learn(space, automatic, train, held, weights, monitor)
            self._publish(space.values(monitor.best))
            self._report(monitor)
            self.optimality_residual_ = monitor.best_record["gradient_norm"]
        context.call_on_fit_task_end(estimator=self, X=X, y=y, reconstruction_attributes={})
        return self

    def _start(self, train: Pairs, held: Pairs | None, weights: Array) -> tuple[Space, Values]:
        """Fit the noise; return the space to search and the values that the noise suggests."""
        learn = {self.learn} if isinstance(self.learn, str) else set(self.learn)
        if "patch_weights" in learn and self.kernel != "nlm":
            raise ValueError(
                f"learn='patch_weights' needs kernel='nlm', not {self.kernel!r}: the Yaroslavsky "
                "kernel has no patch, and patch weights already include the combined kernel's "
                "centre."
            )
        learns_fidelity = bool(learn & {"fidelity", "fidelity_map"})
        learns_kernel = bool(learn & {"kernel_weight", "patch_weights"})
        warm = self.warm_start and self.__sklearn_is_fitted__()
        fidelity = self.fidelity_ if warm and learns_fidelity else self.fidelity
        weight = self.kernel_weight_ if warm and learns_kernel else self.kernel_weight
        self._fit_noise(train.noisy, train.targets, weights)
        start = self._resolve(fidelity, weight)
        if learns_kernel and not start.patch.any():
            raise ValueError(
                "A learned kernel_weight cannot start from 0. Use 'auto' or a positive number."
            )
        self._publish(start)
        sets = [train.noisy, held.noisy] if held else [train.noisy]
        for images in sets:
            self._check_suits(images)
        elements = self._elements(sets) if "fidelity_map" in learn else None
        ceiling = self.fidelity_bounds[1] if learns_fidelity else float(start.fidelity.mean())
        automatic = self._resolve("auto", "auto" if learns_kernel else weight, ceiling)
        return Space(start, learn, self._radii[0], elements), automatic

    def _elements(self, sets: list[Images]) -> Elements:
        first = sets[0][0][:1]
        for images in sets:
            check_map_fits(first, images, "the fidelity map, which follows image 0 of X,")
        shape = first.shape[1:]
        nodes = (
            shape if self.map_grid is None else self._layout.per_axis("map_grid", self.map_grid, 1)
        )
        return Elements(shape, tuple(map(min, nodes, shape)))

    def _learn(
        self, space: Space, automatic: Values, train: Pairs, held: Pairs | None, weights: Array,
        monitor: Monitor,
    ) -> None:  # fmt: skip
        noise, rng, model = self._profile.fitted, self._generator(), self._paper_model(space)
        scenes = [
            pairs.scene(i, noise)
            for pairs in (train, held)
            if pairs
            for i in range(len(pairs.noisy))
        ]
        used, validating = np.flatnonzero(weights), np.arange(len(weights), len(scenes))
        if held is None and self.validation_fraction:
            if len(used) < 2:
                raise ValueError(
                    "validation_fraction holds out whole images, and there is only 1 sample. "
                    "Pass more images, or X_val and y_val."
                )
            count = min(math.ceil(self.validation_fraction * len(used)), len(used) - 1)
            validating, used = np.split(rng.permutation(used), [count])
        weights = np.concatenate([weights, np.ones(len(scenes) - len(weights))])
        with self._objective(train, scenes) as objective:
            tasks = [
                t
                for i in validating.tolist()
                for t in objective.cover(model, i, weights[i], differentiate=False)
            ]
            if tasks:
                monitor.validate = lambda theta: objective.score(model, theta, tasks)
            upper = UpperLevel(
                objective, model, [objective.cover(model, i, weights[i]) for i in used.tolist()],
                space.bounds(self.fidelity_bounds, automatic), space.toward(automatic),
                self.map_penalty, self.optimizer, self.tol,
            )  # fmt: skip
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
