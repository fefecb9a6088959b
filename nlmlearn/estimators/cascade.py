"""The learned cascade as an estimator, and as a function that needs no training."""

import math
import time
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.callback import with_callbacks

from nlmlearn._types import Array, Shape
from nlmlearn.estimators.images import Images, is_labels
from nlmlearn.estimators.nonlocal_base import fill_docstring
from nlmlearn.estimators.regressor import Pairs, Regressor
from nlmlearn.estimators.rules import NONE, RULES, Rule, check_weights, integer
from nlmlearn.learning.monitor import Monitor
from nlmlearn.learning.tuning import choose_strength, hold_out, sample_windows, tune, whole
from nlmlearn.models.cascade import CascadeModel
from nlmlearn.models.design import Design
from nlmlearn.models.presets import load_preset
from nlmlearn.models.scene import Scene
from nlmlearn.noise.profile import NoiseProfile, calibrate, typical_deviation

_DEFAULT_STEPS = 300
_CROP_SLICES = 6
_RATE = 5e-3


@fill_docstring
class NonlocalCascadeRegressor(Regressor):
    """Several nonlocal problems in sequence, with kernels that small learned filters steer.

    ``fit`` tunes a preset's shipped parameters to your images. It never returns parameters that
    validate worse than its start, and Ctrl-C keeps the best so far.

    Parameters
    ----------
    preset : {"fast", "balanced", "best"}
    loss : "mse", "ssim", "sure" or callable
        "sure" needs no ``y``. A callable takes (denoised, clean) crops, and returns the value and
        its gradient by the denoised crop.
    max_iter : int or None
        Gradient steps. None means 300, or no limit if ``max_time`` is set. With 0, ``fit`` only
        measures the noise, and needs no ``y``.
    max_time : float or None
        Seconds. The learning rate's schedule follows the nearer of the two limits.
    batch_size : int
        Random crops per step.
    crop_size : int
        Their side; crops of a volume also have six slices, and two thirds of the side.
    learning_rate : float or "auto"
        The peak rate. "auto" is 0.005 for up to 300 steps, and down to a quarter of that for more.
    validation_fraction : float or None
        The share of images held out; of fewer than four images, a strip of each. With None, and
        no ``X_val``, parameters are chosen on the training images.
    search_radius : int, one per spatial axis, or None
        The last stage's search window, and the limit of the others'. None keeps the preset's.
    warm_start : bool
        Starts from the last fit's parameters.
    random_state : int, generator or None
        For the validation split and the crops.
    verbose : int
        Shows a progress bar.
    <common>

    Attributes
    ----------
    parameters_ : array
    sigma_ : float or array
        The training images' noise level.
    gain_, read_noise_, variance_intercept_ : array or None
        Sensor noise per channel: its variance is ``gain_ * value + variance_intercept_``.
    noise_calibration_ : float or None
        ``transform`` estimates each image's noise and multiplies it by this. None if it uses the
        fitted noise instead: when ``sigma`` is given, or the noise is not white.
    history_ : list of dict
        Per step: "loss", "validation_score" (NaN between validations), "gradient_norm" and "time".
        ``start_`` is the same for the start.
    n_iter_ : int
    validation_score_ : float
        Of the returned parameters.
    stop_reason_ : str
    """

    parameters_: Array
    _rules: ClassVar[dict[str, Rule]] = RULES | {
        "max_iter": integer(0) | NONE,
        "batch_size": integer(1),
        "search_radius": RULES["search_radius"] | NONE,
    }

    def __init__(
        self,
        preset: str = "balanced",
        *,
        loss: Any = "mse",
        max_iter: int | None = None,
        max_time: float | None = None,
        batch_size: int = 4,
        crop_size: int = 72,
        learning_rate: float | str = "auto",
        validation_fraction: float | None = 0.15,
        search_radius: int | Shape | None = None,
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
        self, X: Any, y: Any = None, X_val: Any = None, y_val: Any = None, sample_weight: Any = None
    ) -> Self:
        """Tune on noisy images ``X`` and their clean copies, or second noisy shots, ``y``.

        ``X_val`` and ``y_val`` validate; ``sample_weight`` has a weight per image.
        """
        began, images = time.perf_counter(), self._read(X, fitting=True)
        untrained = self.max_iter == 0 and is_labels(y, images)
        train = Pairs(images, None if untrained else self._read_targets(y, images))
        weights, held = (
            check_weights(sample_weight, len(images)),
            self._read_validation(X_val, y_val),
        )
        steps = _DEFAULT_STEPS if self.max_iter is None and self.max_time is None else self.max_iter
        context = self._init_callback_context(max_subtasks=steps)
        context.call_on_fit_task_begin(estimator=self, X=X, y=y)
        with self._all_or_nothing():
            warm = self._start(train, weights)
            if held:
                self._check_suits(held.noisy)
            notify = self._notifier(context, X, y, lambda vector: {"parameters_": vector.copy()})
            monitor = Monitor(
                steps, notify=notify, max_time=self.max_time, verbose=self.verbose, began=began
            )
            if untrained:
                with monitor.watching(self.parameters_):
                    pass
            else:
                self._tune(train, held, weights, monitor, warm)
            self.parameters_ = monitor.best
            self._report(monitor)
        context.call_on_fit_task_end(estimator=self, X=X, y=y, reconstruction_attributes={})
        return self

    def _shipped(self, image: Array) -> tuple[Design, Array]:
        """Return the preset for images like this one."""
        kind = "volume" if image.shape[1] > 1 else "colour" if len(image) == 3 else "grey"
        design, parameters = load_preset(self.preset, kind)
        if self.search_radius is not None:
            radii = self._layout.per_axis("search_radius", self.search_radius)
            earlier = (tuple(map(min, radii, stage)) for stage in design.search[:-1])
            design = replace(design, search=(*earlier, radii))
        return design, parameters

    def _start(self, train: Pairs, weights: Array) -> bool:
        """Fit the noise and choose the starting parameters; say whether they are the last fit's."""
        design, parameters = self._shipped(train.noisy[0])
        warm = bool(self.warm_start and self.__sklearn_is_fitted__())
        if warm and design.size != len(self.parameters_):
            raise ValueError(
                "warm_start cannot continue: the preset or the kind of image has changed. "
                "Set warm_start=False."
            )
        self._fit_noise(train.noisy, train.targets, weights)
        self.design_ = design.to_json()
        if self.sigma is None:
            self.noise_calibration_ = calibrate(self._sensor, train.noisy, train.targets)
        if not warm:
            self.parameters_, self.strength_ = parameters, 1.0
        return warm

    def _scenes(self, pairs: Pairs) -> list[Scene]:
        """Give each image the noise that ``transform`` would, so that validation matches it."""
        profile = self._profile
        return [pairs.scene(i, profile.of(image)) for i, image in enumerate(pairs.noisy)]

    def _tune(
        self, train: Pairs, held: Pairs | None, weights: Array, monitor: Monitor, warm: bool
    ) -> None:
        scenes, rng = self._scenes(train) + (self._scenes(held) if held else []), self._generator()
        model, start = self._model()
        regions = [whole(scenes, i, weights[i]) for i in np.flatnonzero(weights).tolist()]
        # Squared errors are weighed by the noise, as PSNR would, or noisy images drown the others.
        deviations = np.array([typical_deviation(scene.noise, [scene.noisy]) for scene in scenes])
        relative = np.maximum(deviations / (deviations.max() or 1.0), 0.05)
        emphasis = relative ** (-2.0 if self.loss in ("mse", "sure") else 0.0)
        side = self.crop_size if model.design.slices == 1 else self.crop_size * 2 // 3
        with self._objective(train, scenes) as objective:
            if held:
                indices = range(len(weights), len(scenes))
                tasks = [
                    t for i in indices for t in objective.cover(model, i, 1.0, differentiate=False)
                ]
            else:
                regions, tasks = hold_out(scenes, regions, self.validation_fraction, rng)
            correlated = self.sigma is None and self.noise_calibration_ is None
            if correlated and not warm and monitor.max_iter != 0:
                stronger = choose_strength(objective, model, start, sample_windows(regions, rng))
                if objective.score(stronger, start, tasks) > objective.score(model, start, tasks):
                    model, self.strength_ = stronger, stronger.strength
            monitor.validate = lambda vector: objective.score(model, vector, tasks)
            tune(
                objective, model, start, regions, monitor,
                emphasis=emphasis, crops=self.batch_size, crop_shape=(_CROP_SLICES, side, side),
                rate=self._rate, rng=rng,
                validation_pixels=sum(math.prod(task.shape) for task in tasks),
            )  # fmt: skip

    def _rate(self, steps: float) -> float:
        """A long run takes smaller steps, or it would forget what the preset knows."""
        if not isinstance(self.learning_rate, str):
            return self.learning_rate
        return _RATE * min(max(_DEFAULT_STEPS / steps, 0.25), 1.0)

    def _model(self) -> tuple[CascadeModel, Array]:
        design = Design.from_json(self.design_)
        if self.parameters_.shape != (design.size,) or self.parameters_.dtype != np.float32:
            raise ValueError(f"parameters_ must be {design.size} float32 values for this design.")
        return CascadeModel(design, self.strength_), self.parameters_

    def _denoise_untrained(self, images: Images) -> Images:
        self._check_channels(images, len(images[0]), "image 0 has")
        design, parameters = self._shipped(images[0])
        noise = self._given_noise(len(images[0]))
        if noise is not None:
            self._check_noise_fits(noise, images)
            profile = NoiseProfile(noise)
        elif self.sigma is not None:
            raise ValueError(
                "For sensor noise, give both sigma (the read noise) and gain, or neither."
            )
        else:
            profile = NoiseProfile.blind(self._sensor, images)
        return self._apply(CascadeModel(design), parameters, profile, images)


def denoise(
    image: Any,
    sigma: Any = None,
    *,
    preset: str = "balanced",
    noise_model: str = "gaussian",
    channel_axis: int | None = None,
    spatial_ndim: int = 2,
    gain: float | None = None,
    camera_offset: float = 0.0,
    search_radius: int | Shape | None = None,
    image_shape: Shape | None = None,
    max_memory: int | str = "512MB",
    n_threads: int | None = None,
    n_jobs: int | None = None,
) -> Any:
    """Denoise with a shipped cascade, with no training.

    The parameters after ``sigma`` are those of :class:`NonlocalCascadeRegressor`.

    Parameters
    ----------
    image : array, list of arrays, or Dask array
        One image or several, on any scale.
    sigma : float, array or None
        The noise's standard deviation, or a map of it. None estimates it for each image, which
        assumes white noise; an image without noise then comes back essentially unchanged.

    Returns
    -------
    array or list of arrays
        The denoised image in the form and units of the input: float64 for float64, else float32.
    """
    options = {name: value for name, value in locals().items() if name != "image"}
    estimator = NonlocalCascadeRegressor(**options)
    return estimator._denoise_untrained(estimator._read(image, fitting=True, lazy=True)).for_user()
