"""The learned cascade as an estimator."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, ClassVar, Self

import numpy as np

from nlmlearn._types import Shape
from nlmlearn.cascade.family import CascadeFamily, FitSettings, network_of
from nlmlearn.cascade.tuning import (
    STEPS_OF_FOLDS,
    UNSUPERVISED_STEPS_OF_FOLDS,
    USUAL_STEPS,
    Schedule,
)
from nlmlearn.estimators.callbacks import CallbackSupportMixin, with_callbacks
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.families import family_for
from nlmlearn.estimators.fitting import Fit, Plan, fitting
from nlmlearn.estimators.image_denoiser import ImageDenoiser
from nlmlearn.estimators.rules import NONE, RULES, Rule, integer, one_of
from nlmlearn.estimators.specification import Specification
from nlmlearn.execution.method import Method
from nlmlearn.learning.problem import UNSUPERVISED
from nlmlearn.learning.trainer import Limits
from nlmlearn.stages.restoration import Restoration


class CascadeSpecification(Specification):
    """A fitted cascade: its network, its noise estimation and its stages."""

    def saved(self, method: Method) -> dict[str, Any]:
        model, estimator, pixels = network_of(method), method.policy.estimator, method.stages.pixels
        restoration = method.stages.find(Restoration)
        assert estimator is not None
        return super().saved(method) | {
            "preset_": model.preset,
            "design_": model.design.to_json(),
            "parameters_": method.parameters,
            "strength_": model.strength,
            "zoom_": model.fitted_zoom,
            "noise_reader_": estimator.network,
            "bins_dim_pictures_": estimator.bins_dim_pictures,
            "exact_": pixels.exact,
            "hot_pixels_": pixels.fixed_hot_pixels,
            "restoration_": restoration and asdict(restoration),
            **estimator.saved_settings(),
        }

    def rebuilt(self, saved: Mapping[str, Any]) -> Method:
        from nlmlearn.estimators.restoring import cascade_method

        return cascade_method(saved, self.options)

    def applied(self, method: Method) -> Method:
        family = family_for(network_of(method).preset, self.options.film)
        return family.applied(super().applied(method))

    def check_whole(self, method: Method) -> None:
        size, parameters = network_of(method).design.size, method.parameters
        if parameters.shape != (size,) or parameters.dtype != np.float32:
            raise ValueError(f"parameters_ must be {size} float32 values for this design.")
        super().check_whole(method)


@fill_docstring
class NonlocalCascadeRegressor(CallbackSupportMixin, ImageDenoiser):
    """A small convolutional network that sets up the nonlocal problem, fine-tuned on your images.

    ``fit`` starts from what :func:`denoise` does, and changes the preset only as far as held-out
    images show a gain. ``expected_gain_`` reports that gain. Ctrl-C keeps the best model so far.

    Parameters
    ----------
    preset : {"fast", "balanced", "best", "fingerprint"}, default="balanced"
        "fast", "balanced" and "best" trade time for quality. "fingerprint" restores the ridges of a
        print of 150 to 1,500 dpi; its result is 0 on ridges, 255 in valleys, and mid-grey where the
        print shows no ridges.
    <loss>
    max_iter : int or None, default=None
        The number of iterations, each of which takes one gradient step in every fold. None means
        no limit if ``max_time`` is set, and otherwise 300 steps. Under cross-validation the folds
        share 360 steps, or 240 without references. With 0, ``fit`` only measures the noise, and
        needs no ``y``.
    max_time : float or None, default=None
        The time limit in seconds. The learning rate falls to zero at the nearer of the two limits.
    <sigma channel_axis random_state>

    Other Parameters
    ----------------
    align : "auto" or False, default="auto"
        "auto" corrects the exposure and the position of a reference if that leaves only noise
        between it and its image, and warns of each change. False uses every pair as given, and
        ``transform`` then aims at ``y`` itself, so the cascade also learns blur and contrast.
    batch_size : int, default=4
        The number of random crops per step. A crop of a film has eight frames, and counts as four.
    crop_size : int, default=72
        The side of the crops in pixels. Crops of a volume have six slices and two thirds of this
        side, and those of fingerprints have twice this side.
    learning_rate : float or "auto", default="auto"
        The peak learning rate. "auto" is 0.005 for up to 300 steps, and down to a quarter of that
        for longer runs. It is halved under cross-validation, and again for blind spots or SURE.
    validation_fraction : float, "auto" or None, default="auto"
        "auto" cross-validates over the scenes in three folds if there are up to 26 of them, and
        otherwise holds out 15%. A number is the share of the scenes that is held out; of fewer than
        four scenes, a strip of each image is held out. With None and no ``X_val``, the parameters
        are chosen on the training images.
    search_radius : int, one per spatial axis, or None, default=None
        The radius of the nonlocal problem's search window. None uses the preset's.
    <warm_start verbose>
    <noise>
    <keep_flux>
    <film>
    <pixels>
    <axes>
    <data_range>
    <resources>

    Attributes
    ----------
    expected_gain_ : float
        The mean gain in PSNR over :func:`denoise` on held-out scenes, in dB. Without references it
        is an estimate. NaN if no images were held out.
    expected_gain_se_ : float
        The standard error of that gain across scenes. NaN with fewer than two held-out scenes.
    parameters_ : array
        The weights of the network, as one vector.
    preset_, design_ : str
        The preset from which training started, and the network's architecture as JSON.
    strength_ : float
        The factor on the noise level that was chosen with the noise measured from the pairs.
    zoom_ : float or None
        The resolution of the training fingerprints, as a multiple of 500 dpi. None for other
        presets, and for models of earlier releases, which keep to 500 dpi.
    std_calibration_ : float
        The factor that calibrates the error map of ``predict`` on the held-out pairs, or 1.
    noise_reader_ : dict or None
        The weights of the noise estimation network, if the model uses it.
    bins_dim_pictures_ : bool
        Whether very dim photomultiplier images are binned. False for models of earlier releases.
    exact_ : bool
        Whether the references were learned as given, with ``align=False``.
    hot_pixels_ : str or None
        The treatment of hot pixels that was learned from the references, if any.
    restoration_ : dict or None
        The linear filter and the tone curve that were fitted with ``align=False``, if any.
    history_ : list of dict
        One entry per iteration, with the "loss", "validation_score" (NaN between validations),
        "gradient_norm" and "time". Under cross-validation these are means over the folds.
    <training attributes>
    <noise attributes>
    <input attributes>

    See Also
    --------
    denoise : The same presets, with no training.
    BilevelNonlocalRegressor : The paper's model, whose few parameters are interpretable.

    Notes
    -----
    The network predicts the data, the fidelity λ(x) and the guides of one nonlocal problem, and is
    trained through that problem's adjoint. Training gains most on images unlike photographs.

    ``fit`` first learns a scale and a bias for each feature, and then all parameters. Among these
    stages, and among shares of their change from the preset, it chooses the candidate nearest to
    the preset that is within one standard error of the best. The folds' parameters are averaged.

    References
    ----------
    <the paper>

    Examples
    --------
    >>> from nlmlearn import NonlocalCascadeRegressor
    >>> from nlmlearn.datasets import make_synthetic_fingerprints
    >>> noisy, clean = make_synthetic_fingerprints(5, shape=(96, 96), random_state=0)
    >>> model = NonlocalCascadeRegressor("fast", max_iter=10, random_state=0).fit(noisy, clean)
    >>> model.expected_gain_ > 0
    True
    """

    _learns, _specification = True, CascadeSpecification
    _rules: ClassVar[dict[str, Rule]] = RULES | {
        "max_iter": integer(0) | NONE,
        "batch_size": integer(1),
        "validation_fraction": RULES["validation_fraction"] | one_of("auto"),
        "search_radius": RULES["search_radius"] | NONE,
    }

    def __init__(
        self,
        preset: str = "balanced",
        *,
        loss: Any = "mse",
        align: str | bool = "auto",
        max_iter: int | None = None,
        max_time: float | None = None,
        batch_size: int = 4,
        crop_size: int = 72,
        learning_rate: float | str = "auto",
        validation_fraction: float | str | None = "auto",
        search_radius: int | Shape | None = None,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
        noise_model: str = "auto",
        sigma: Any = None,
        gain: Any = None,
        camera_offset: Any = 0.0,
        strength: float = 1.0,
        keep_flux: float | str | None = "auto",
        missing: str = "raise",
        nodata: float | None = None,
        hot_pixels: str = "keep",
        stripes: str = "auto",
        film: bool = False,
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
    ) -> Self:
        """Fine-tune the preset on images.

        Dask arrays and memory maps are read a part at a time.

        Parameters
        ----------
        <X>
        y : images or None, default=None
            The references: clean images, or second noisy shots of the same scenes (Noise2Noise).
            They are not needed with ``loss="self"`` or ``"sure"``.
        <X_val y_val sample_weight groups checkpoint>

        Returns
        -------
        self : object
            The fitted estimator.
        """
        training, validation = (X, y, None), (X_val, y_val, None)
        plan = Plan(
            self._limits,
            lambda *pairs: self._family.reviewed(*pairs),
            can_overfit=True,
            trains_nothing=np.array_equal(self.max_iter, 0),
        )
        with fitting(self, plan, training, validation, sample_weight, groups, checkpoint) as fit:
            problem, start = fit.problem, self._start(fit)
            rate = None if isinstance(self.learning_rate, str) else float(self.learning_rate)
            schedule = Schedule(self.batch_size, self.crop_size, rate)
            choice = fit.train(start, self._family.steps(problem, start, schedule)).choice
            gain = problem.expected_gain(choice.result, self._pretrained(fit))
            self.expected_gain_, self.expected_gain_se_ = gain
            methods = map(self._spec.applied(start).with_parameters, choice.parameters)
            self.std_calibration_ = problem.error_calibration(list(methods))
        return self

    @fill_docstring
    def predict(self, X: Any, *, return_std: bool = False) -> Any:
        """<predict>"""
        return self._predict(X, return_std)

    @fill_docstring
    def save(self, path: str | os.PathLike[str]) -> None:
        """<save>"""
        self._save(path, NonlocalCascadeRegressor)

    @property
    def _family(self) -> CascadeFamily:
        self._options.check_preset(self.preset)
        return family_for(self.preset, self.film, self._options.search(self.search_radius))

    def _limits(self, folds: int) -> Limits:
        usual = self.max_iter is None and self.max_time is None
        shared = UNSUPERVISED_STEPS_OF_FOLDS if self.loss in UNSUPERVISED else STEPS_OF_FOLDS
        steps = USUAL_STEPS if folds == 1 else shared // folds
        return Limits(steps if usual else self.max_iter, self.max_time)

    def _start(self, fit: Fit) -> Method:
        """Return the method that training starts from."""
        family, data, options = self._family, fit.problem.data, self._options
        settings = FitSettings(
            options.noise_estimator(fit.images[0]),
            options.stage_settings,
            options.budget,
            exact=not self.align and data.targets is not None,
            trains=not fit.plan.trains_nothing,
        )
        if fit.previous is None:
            return family.start(fit.problem, settings)
        return family.continued(fit.problem, fit.previous._method, settings)

    def _pretrained(self, fit: Fit) -> Method:
        """Return what ``denoise`` does with the same arguments."""
        options = self._options
        estimator = options.noise_estimator(fit.images[0])
        method = self._family.pretrained(estimator, options.budget)
        return method.sharing_small(fit.problem.data.sample[0]).configured(**options.stage_settings)
