"""The learned cascade as an estimator."""

import time
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.estimators.callbacks import Reporter, with_callbacks
from nlmlearn.estimators.images import is_labels
from nlmlearn.estimators.options import fill_docstring
from nlmlearn.estimators.regressor import SURE_FAILS, Pairs, Regressor
from nlmlearn.estimators.rules import NONE, RULES, Rule, check_weights, integer
from nlmlearn.learning.monitor import Monitor
from nlmlearn.learning.tuning import (
    USUAL_STEPS,
    Schedule,
    choose_strength,
    hold_out,
    sample_windows,
    tune,
    whole,
)
from nlmlearn.models.cascade.legacy.model import StagedCascade
from nlmlearn.models.cascade.model import shipped
from nlmlearn.models.cascade.saved import Cascade, cascade_from_json
from nlmlearn.noise.arrangement import Mosaic, commonest_part
from nlmlearn.noise.profile import NoiseProfile, calibrate
from nlmlearn.noise.reader import shipped_reader
from nlmlearn.noise.sampling import spread_over
from nlmlearn.noise.survey import Survey
from nlmlearn.optimize import Stop
from nlmlearn.pipeline.gaps import Handling
from nlmlearn.pipeline.scene import Scene


@fill_docstring
class NonlocalCascadeRegressor(Regressor):
    """A small convolutional network that sets up the nonlocal problem, tuned to your images.

    ``fit`` starts from what :func:`denoise` would do. It never returns parameters that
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
        The nonlocal problem's window. None keeps the preset's.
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
        fitted noise instead: when ``sigma`` is given, or the pairs refute the estimate.
    history_ : list of dict
        Per step: "loss", "validation_score" (NaN between validations), "gradient_norm" and "time".
        ``start_`` is the same for the start.
    n_iter_ : int
    validation_score_ : float
        Of the returned parameters.
    stop_reason_ : str
    """

    parameters_: Array
    noise_reader_: dict[str, Array] | None
    _saved_as: ClassVar[str] = "NonlocalCascadeRegressor"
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
        noise_model: str = "auto",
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
        self, X: Any, y: Any = None, X_val: Any = None, y_val: Any = None, sample_weight: Any = None
    ) -> Self:
        """Tune on noisy images ``X`` and their clean copies, or second noisy shots, ``y``.

        ``X_val`` and ``y_val`` validate; ``sample_weight`` has a weight per image.
        """
        began = time.perf_counter()
        with self._all_or_nothing():
            images = self._read(X, fitting=True)
            if untrained := self.max_iter == 0 and is_labels(y, images):
                train = Pairs(images, None, check_weights(sample_weight, len(images)))
            else:
                train = self._read_pairs(images, y, sample_weight)
            held = self._read_validation(X_val, y_val)
            steps = (
                USUAL_STEPS if self.max_iter is None and self.max_time is None else self.max_iter
            )
            reporter = Reporter(self, X, y, steps)
            warm = self._start(train)
            if held:
                self.check_suits(held.noisy)
            monitor = Monitor(
                steps,
                begin=reporter.begin,
                notify=lambda vector: reporter.end(lambda: {"parameters_": vector.copy()}),
                max_time=self.max_time,
                verbose=self.verbose,
                began=began,
            )
            if untrained or self._sure_fails(train):
                monitor.skip(self.parameters_, Stop.MAX_ITER if untrained else SURE_FAILS)
            else:
                self._tune(train, held, monitor, warm)
            self.parameters_ = monitor.best
            self._report(monitor)
        reporter.finish()
        return self

    @property
    def _search(self) -> Shape | None:
        radius = self.search_radius
        return None if radius is None else self._options.layout.per_axis("search_radius", radius)

    @property
    def _profile(self) -> NoiseProfile:
        model, noise, automatic = self._model()[0], self._noise, self.noise_reader_ is not None
        name = "auto" if automatic else "gaussian" if self.gain_ is None else "poisson-gaussian"
        survey = Survey(
            name, None, self.channel_mode, isinstance(noise, Mosaic) or None, self.noise_reader_
        )
        if isinstance(model, StagedCascade):  # It has its own way with channels.
            survey = replace(survey, channel_mode="together", bayer=bool(survey.bayer))
        white = automatic and not model.design.correlated
        return NoiseProfile(survey, noise, self.noise_calibration_, self.roughness_, white)

    @property
    def _handling(self) -> Handling:
        return super()._handling._replace(
            keeps_flux=not isinstance(self._model()[0], StagedCascade)
        )

    def _take_preset(self, profile: NoiseProfile, images: list[Array]) -> None:
        """Start from the shipped network that most of the images would be given to."""
        channels, correlated = commonest_part([(profile.of(a), a) for a in spread_over(images, 8)])
        volume = images[0].shape[1] > 1
        model, self.parameters_ = shipped(self.preset, self._search, channels, volume, correlated)
        self.design_, self.preset_, self.strength_ = model.design.to_json(), self.preset, 1.0

    def _continue(self, image: Array) -> None:
        """Keep the last fit's network, if it still suits."""
        design = self._model()[0].design
        changed = (design.channels == 3 and len(image) != 3) or (
            not design.correlated and (design.slices > 1) != (image.shape[1] > 1)
        )
        if changed or self.preset_ != self.preset:
            raise ValueError(
                "warm_start cannot continue: the preset or the kind of image has changed. "
                "Set warm_start=False."
            )
        self.design_ = (design.with_search(self._search) if self._search else design).to_json()

    def _start(self, train: Pairs) -> bool:
        """Fit the noise and choose the starting parameters; say whether they are the last fit's."""
        survey, (noisy, targets) = self._options.survey(train.noisy), train.used()
        warm = bool(self.warm_start and self.__sklearn_is_fitted__())
        if warm:
            self._continue(noisy[0])
            if isinstance(self._model()[0], StagedCascade):
                survey = replace(survey, channel_mode="together")
        self._fit_noise(survey, noisy, targets)
        automatic = self.noise_model == "auto" and self.sigma is None
        self.noise_reader_ = dict(shipped_reader()) if automatic else None
        survey = replace(survey, bayer=isinstance(self._noise, Mosaic))
        if self.sigma is None:
            factor = calibrate(survey, noisy, targets)
            self.noise_calibration_ = 1.0 if automatic and factor else factor
        if not warm:
            self._take_preset(NoiseProfile(survey, self._noise, self.noise_calibration_), noisy)
        return warm

    def _scenes(self, *sets: Pairs | None) -> list[Scene]:
        """Give each image the noise that ``transform`` would, so that validation matches it."""
        profile = self._profile
        return [
            self._scene(pairs, i, profile.of(image))
            for pairs in sets
            if pairs
            for i, image in enumerate(pairs.noisy)
        ]

    def _trial(self, train: Pairs, seed: int, search_strength: bool) -> float:
        """Score the start on windows of the training images, at its best strength if asked."""
        scenes, (model, start) = self._scenes(train), self._model()
        regions = [whole(scenes, i, 1.0) for i in np.flatnonzero(train.weights).tolist()]
        tasks = sample_windows(regions, np.random.default_rng(seed))
        with self._objective(train, scenes) as objective:
            if search_strength:
                model = choose_strength(objective, model, start, tasks)
                self.strength_ = model.strength
            return objective.score(model, start, tasks)

    def _choose_start(self, train: Pairs, seed: int) -> None:
        """The pairs refute the blind estimate. Take their own noise, unless it does no better."""
        score = self._trial(train, seed, search_strength=True)
        if self.noise_reader_ is not None:
            measured, self.noise_calibration_ = dict(vars(self)), 1.0
            self._take_preset(self._profile, train.used()[0])
            if self._trial(train, seed, search_strength=False) < score:
                self.__dict__.update(measured)

    def _tune(self, train: Pairs, held: Pairs | None, monitor: Monitor, warm: bool) -> None:
        rng, weights = self._generator(), train.weights
        if self.sigma is None and self.noise_calibration_ is None and not warm:
            self._choose_start(train, int(rng.integers(2**31)))
        scenes, (model, start) = self._scenes(train, held), self._model()
        regions = [whole(scenes, i, weights[i]) for i in np.flatnonzero(weights).tolist()]
        rate = None if isinstance(self.learning_rate, str) else self.learning_rate
        schedule = Schedule(self.batch_size, self.crop_size, rate)
        with self._objective(train, scenes) as objective:
            if held:
                indices = (len(weights) + np.flatnonzero(held.weights)).tolist()
                tasks = [
                    t for i in indices for t in objective.cover(model, i, 1.0, differentiate=False)
                ]
            else:
                regions, tasks = hold_out(scenes, regions, self.validation_fraction, rng)
            tune(objective, model, start, (regions, tasks), schedule, monitor, rng)

    def _model(self) -> tuple[Cascade, Array]:
        model = cascade_from_json(self.design_, self.strength_)
        if self.parameters_.shape != (model.design.size,) or self.parameters_.dtype != np.float32:
            raise ValueError(
                f"parameters_ must be {model.design.size} float32 values for this design."
            )
        return model, self.parameters_
