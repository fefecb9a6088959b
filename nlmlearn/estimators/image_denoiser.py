"""The base class of all estimators: array conventions, scoring, saving and scikit-learn's tags."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import RegressorTags
from sklearn.utils.validation import check_is_fitted, validate_data

from nlmlearn._choices import FINGERPRINT
from nlmlearn._types import Array
from nlmlearn.cascade.family import reference_method
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.images import (
    Form,
    Images,
    is_image_list,
    is_labelled,
    is_labels,
    is_lazy,
    read_images,
    read_matching,
)
from nlmlearn.estimators.options import Options, apply, errors
from nlmlearn.estimators.rules import RULES, Rule, check_parameters, check_weights
from nlmlearn.estimators.specification import Specification
from nlmlearn.execution.method import Method
from nlmlearn.learning.estimated_score import EstimatedScore
from nlmlearn.learning.pairs.review import review, tell
from nlmlearn.learning.problem import UNSUPERVISED
from nlmlearn.learning.quality import check_one_scale, infer_data_range, peak_snr, without_missing
from nlmlearn.learning.windows import read
from nlmlearn.model_file import FORMAT_VERSION, ModelRecord, write_model
from nlmlearn.runtime.arrays import spread_over
from nlmlearn.runtime.caller import warn
from nlmlearn.stages.stripes.stage import are_noise

_VERSION_KEY = "_nlmlearn_format"  # In a pickle's state.


def is_fitted_name(name: str) -> bool:
    """Return whether an attribute is one that ``fit`` sets."""
    return name.endswith("_") and not name.startswith("_")


# scikit-learn's own wrapper would make a table of every result, also of images that are none.
class ImageDenoiser(
    OneToOneFeatureMixin, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None
):  # type: ignore[call-arg]
    """A transformer from noisy images to denoised ones of the same form.

    Those with a ``_specification`` fit a ``_method``, from which their fitted attributes are read.
    """

    channel_axis: int | None
    spatial_ndim: int
    image_shape: tuple[int, ...] | None
    data_range: float | None
    _method: Method
    _specification: ClassVar[type[Specification]] = Specification
    _learns: ClassVar[bool] = False
    _rules: ClassVar[dict[str, Rule]] = RULES
    # A search routes metadata by the estimator that holds a pipeline's place, so all must agree.
    __metadata_request__fit: ClassVar[dict[str, Any]] = {"groups": True}
    #: The parameters that define a model and are read again when it is applied. ``model_params_``
    #: has the values that it was fitted with; its other parameters have fitted attributes of their
    #: own.
    _model_parameters: ClassVar[tuple[str, ...]] = (
        *("bayer", "boundary", "camera_offset", "channel_mode", "data_term", "forward", "kernel"),
        *("second_order_weight", "spatial_ndim", "threshold"),
    )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**{"auto_wrap_output_keys": None} | options)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = getattr(self, "missing", "raise") != "raise"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        if self._learns:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
            tags.target_tags.required = vars(self)["loss"] not in UNSUPERVISED
            tags.target_tags.multi_output = True
        return tags

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose "pandas" or "polars" tables for flattened images. Other images stay arrays."""
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}  # ``clone`` copies this name.
        return self

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the columns of flattened images, which are those of the input."""
        check_is_fitted(self)
        if not hasattr(self, "n_features_in_"):
            raise ValueError(
                "Only flattened images have features, and this estimator was fitted on whole ones. "
                "Set image_shape, and fit on a table with a row for each image."
            )
        return np.asarray(super().get_feature_names_out(input_features))

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments unchanged, as scikit-learn requires."""
        for name in arguments.keys() - {"self", "__class__"}:
            setattr(self, name, arguments[name])

    @contextmanager
    def _all_or_nothing(self) -> Iterator[Self | None]:
        """Clear the fitted state for a ``fit``, and put it back if that fails.

        It yields the estimator as it was, if it was fitted.
        """
        before = object.__new__(type(self))
        before.__dict__.update(vars(self))
        self._forget()
        try:
            check_parameters(self.get_params(deep=False), self._rules)
            self.model_params_ = self._model_params()
            yield before if before.__sklearn_is_fitted__() else None
        except BaseException:
            self._forget()
            self.__dict__.update(vars(before))
            raise

    def _forget(self) -> None:
        for name in [*filter(is_fitted_name, vars(self)), "_method"]:
            self.__dict__.pop(name, None)

    def _model_params(self) -> dict[str, Any]:
        given = {name: vars(self)[name] for name in self._model_parameters if name in vars(self)}
        return given | self._specification(vars(self)).settled()

    def _attributes(self) -> dict[str, Any]:
        return self._spec.attributes(self._method) if "_method" in vars(self) else {}

    def __getattr__(self, name: str) -> Any:
        if is_fitted_name(name) and name in (attributes := self._attributes()):
            return attributes[name]
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if is_fitted_name(name) and name not in vars(self) and name in self._attributes():
            raise AttributeError(
                f"{name} describes the fitted model, and cannot be set. Fit again."
            )
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._attributes()]

    def _fitted_attributes(self) -> dict[str, Any]:
        """Return what a model file or a pickle holds beside the parameters."""
        own = {name: value for name, value in vars(self).items() if is_fitted_name(name)}
        return own | (self._spec.saved(self._method) if "_method" in vars(self) else {})

    def _restore(self, fitted: dict[str, Any]) -> None:
        """Take on the result of :meth:`_fitted_attributes`."""
        if fitted:
            fixed = self._model_params() | fitted.get("model_params_", {})  # Old ones lack some.
            self.__dict__.update(fitted, model_params_=fixed)
        if "sigma_" in fitted and self._specification is not Specification:
            self._method = self._spec.rebuilt(fitted)
            for name in self._attributes():
                self.__dict__.pop(name, None)

    def _save(self, path: str | os.PathLike[str], kind: type["ImageDenoiser"]) -> None:
        """Write a model file that opens as ``kind``, which is this class or its parent."""
        check_is_fitted(self)
        for settings in vars(self), self._settings:
            self._specification(settings).check_storable()
        parameters = {name: getattr(self, name) for name in kind().get_params()}
        if callable(parameters.get("loss")):
            warn(
                "A loss function cannot be stored without pickle. The saved model gives the same "
                "results, but opens with loss='mse': set the loss again before fitting it further."
            )
            parameters["loss"] = "mse"
        if isinstance(parameters.get("random_state"), np.random.RandomState | np.random.Generator):
            parameters["random_state"] = None
        write_model(path, ModelRecord(kind.__name__, parameters, self._fitted_attributes()))

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in super().__getstate__().items() if name != "_method"}
        return state | self._fitted_attributes() | {_VERSION_KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle of this or an earlier release, as ``load_model`` restores a file."""
        state = dict(state)
        version = state.pop(_VERSION_KEY, None)
        fitted = {name: state.pop(name) for name in list(state) if is_fitted_name(name)}
        super().__setstate__(state)
        if version != FORMAT_VERSION:
            from nlmlearn.estimators.restoring import migrated_pickle

            record = migrated_pickle(self, fitted, version)
            self.__dict__.update(record.parameters)
            fitted = record.fitted
        self._restore(fitted)

    def __sklearn_is_fitted__(self) -> bool:
        return "_method" in vars(self) or "sigma_" in vars(self)

    @property
    def _settings(self) -> dict[str, Any]:
        """The parameters in effect. Those that define the model keep their values from ``fit``."""
        settings = vars(self) | vars(self).get("model_params_", {})
        removes = settings.get("stripes") == "auto" and settings.get("stripes_are_noise")
        return settings | {"stripes": "remove"} if removes else settings

    def _learn_stripes(self, noisy: Sequence[Array], references: Sequence[Array] | None) -> None:
        """Let ``stripes="auto"`` remove strong stripes too, if the references lack them."""
        blind = self._options.noise_model == "auto" and self._options.sigma is None
        blind &= self._settings["preset"] != FINGERPRINT
        if blind and references is not None and are_noise(noisy, references):
            self.model_params_["stripes_are_noise"] = True

    @property
    def _spec(self) -> Any:
        return self._specification(self._settings)

    @property
    def _options(self) -> Options:
        return Options.among(self._settings)

    @property
    def _form(self) -> Form:
        return replace(self._options.form, takes_missing="missing" in vars(self))

    def _read(self, X: Any, *, fitting: bool, lazy: bool = False) -> Images:
        """Check the parameters and ``X``; outside ``fit``, also that the estimator is fitted."""
        if not fitting:
            check_is_fitted(self)
        check_parameters(self.get_params(deep=False), self._rules)
        form = self._form
        if self.image_shape is not None:
            sample = next(iter(X), None) if is_image_list(X) else None
            ndim = getattr(X, "ndim", 2) if sample is None else np.ndim(sample) + 1
            if ndim <= 2 and not is_lazy(X):
                # Finiteness is checked below, where the error can name the pixel.
                table = validate_data(self, X, reset=fitting, ensure_all_finite=False)
                X = X if np.ma.isMaskedArray(X) or is_labelled(X) else table
        return read_images(X, form, lazy=lazy)

    def _read_like(self, data: Any, images: Images, name: str, other: str = "X") -> Images:
        return read_matching(data, images, self._form, name, images.lazy, other)

    def _references(self, y: Any, images: Images) -> tuple[Sequence[Array], Sequence[Array] | None]:
        """Return the images for the noise estimate, and their references if ``y`` has any."""
        if is_labels(y, images):
            return images, None
        given = self._read_like(y, images, "y")
        if self._settings.get("forward") is not None:  # A review would undo its shift or scale.
            return spread_over(images), spread_over(given)
        findings = review(images, given)
        tell(findings, [f"Pair {i}" for i in range(len(images))], self.spatial_ndim, way_out="")
        used = spread_over([i for i, finding in enumerate(findings) if not finding.fault])
        return [images[i] for i in used], [read(findings[i].applied(given[i])) for i in used]

    def _range(self, clean: Sequence[Array]) -> float:
        return self.data_range or infer_data_range(clean)

    def _applied_method(self) -> Method:
        """Return the fitted method, with the current settings of its stages and resources."""
        method: Method = self._spec.applied(self._method)
        return method

    def _method_for(self, images: Images) -> Method:
        self._spec.check_suits(self._method, images)
        return self._applied_method()

    def _denoise(self, images: Images, guides: Images | None = None) -> Images:
        return apply(self._method_for(images), images, guides)

    def _given(self, X: Any, guide: Any, lazy: bool) -> tuple[Images, Images | None]:
        """Read the images and the guides to which a fitted estimator is applied."""
        images = self._read(X, fitting=False, lazy=lazy)
        self._spec.check_images(images)
        return images, None if guide is None else self._read_like(guide, images, "guide")

    def _transform(self, X: Any, guide: Any = None) -> Any:
        lazy = "max_memory" in vars(self)  # The baselines take whole images.
        return self._for_user(self._denoise(*self._given(X, guide, lazy)), X)

    def _predict(self, X: Any, return_std: bool) -> Any:
        check_parameters({"return_std": return_std}, RULES)
        if not return_std:
            return self.transform(X)
        images = self._read(X, fitting=False, lazy=True)
        method = self._method_for(images)
        std = errors(method, images, getattr(self, "std_calibration_", 1.0))
        return self._for_user(apply(method, images), X), self._for_user(std, X)

    def _for_user(self, results: Images, X: Any) -> Any:
        result = results.for_user(self._options.missing == "fill")
        chosen = getattr(self, "_sklearn_output_config", {})
        kind = chosen.get("transform", get_config()["transform_output"])
        if kind == "default" or not results.flattened or not isinstance(result, np.ndarray):
            return result
        names = self.get_feature_names_out()
        wrapper = FunctionTransformer(lambda _: result, feature_names_out=lambda *_: names)
        return wrapper.set_output(transform=kind).fit_transform(X)

    @fill_docstring
    def transform(self, X: Any) -> Any:
        """<transform>"""
        return self._transform(X)

    def predict(self, X: Any) -> Any:
        """Denoise, as :meth:`transform` does."""
        return self.transform(X)

    @fill_docstring
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """<score>"""
        return self._score(X, y, sample_weight)

    def _check_guide(self, guide: Any) -> None:
        """Warn if a model that was fitted with a guide is about to be scored without one."""
        if vars(self).get("guided_") and guide is None:
            warn(
                "This model was fitted with a guide, but is scored without one. Pass guide; in "
                "cross-validation, sklearn.set_config(enable_metadata_routing=True) passes it on."
            )

    def _score(self, X: Any, y: Any, sample_weight: Any, guide: Any = None) -> float:
        images, guides = self._given(X, guide, lazy=False)
        self._check_guide(guide)
        weights = check_weights(sample_weight, len(images))
        if is_labels(y, images):
            return self._estimated_score(images, weights, guides)
        clean, filled = self._read_like(y, images, "y"), self._options.missing == "fill"
        data_range = self._range(clean)
        check_one_scale(clean, results := self._denoise(images, guides))
        scores = [
            peak_snr(truth, result if filled else without_missing(result, image), data_range)
            for truth, image, result in zip(clean, images, results, strict=True)
        ]
        return float(np.average(np.compress(weights > 0, scores), weights=weights[weights > 0]))

    def _estimated_score(self, images: Images, weights: Array, guides: Images | None) -> float:
        if self._settings.get("forward") is not None:
            raise ValueError(
                "With forward, the result cannot be scored against the observed images alone. Pass "
                "the sharp images as y."
            )

        def single(image: Array) -> Images:
            return Images(images.layout.outward(image), "single", images.layout)

        def denoise(index: int, noisy: Array) -> Array:
            guide = None if guides is None else single(guides[index])
            return np.asarray(self._denoise(single(noisy), guide)[0])

        reference = reference_method(self._options.budget)
        may_slice = self._spec.takes_any_shape and guides is None
        return EstimatedScore(images, weights, self._range(images), reference, may_slice)(denoise)
