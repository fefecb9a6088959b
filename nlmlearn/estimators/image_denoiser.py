"""The array conventions, scoring and scikit-learn tags that all denoisers share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted, validate_data

from nlmlearn._types import Array
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.families import reference_method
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
from nlmlearn.estimators.options import Options
from nlmlearn.estimators.rules import RULES, Rule, check_parameters, check_weights
from nlmlearn.io.model_file import FORMAT_VERSION
from nlmlearn.learning.estimated_score import EstimatedScore
from nlmlearn.learning.pairs.review import review, tell
from nlmlearn.learning.quality import check_one_scale, infer_data_range, peak_snr, without_missing
from nlmlearn.learning.windows import read
from nlmlearn.runtime.arrays import spread_over

_VERSION_KEY = "_nlmlearn_format"  # In a pickle's state.


def is_fitted_name(name: str) -> bool:
    """Return whether an attribute is one that ``fit`` sets."""
    return name.endswith("_") and not name.startswith("_")


# scikit-learn's own wrapper would make a table of every result, also of images that are none.
class ImageDenoiser(
    OneToOneFeatureMixin, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None
):  # type: ignore[call-arg]
    """A transformer from noisy images to denoised ones of the same form."""

    channel_axis: int | None
    spatial_ndim: int
    image_shape: tuple[int, ...] | None
    data_range: float | None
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
        return {name: getattr(self, name) for name in self._model_parameters if hasattr(self, name)}

    def _fitted_attributes(self) -> dict[str, Any]:
        """Return what a model file or a pickle holds beside the parameters."""
        return {name: value for name, value in vars(self).items() if is_fitted_name(name)}

    def _restore(self, fitted: dict[str, Any]) -> None:
        """Take on the result of :meth:`_fitted_attributes`."""
        if fitted:
            fixed = self._model_params() | fitted.get("model_params_", {})  # Old ones lack some.
            self.__dict__.update(fitted, model_params_=fixed)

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
        return hasattr(self, "sigma_")

    @property
    def _settings(self) -> dict[str, Any]:
        """The parameters in effect. Those that define the model keep their values from ``fit``."""
        return vars(self) | getattr(self, "model_params_", {})

    @property
    def _options(self) -> Options:
        return Options.among(self._settings)

    @property
    def _form(self) -> Form:
        return replace(self._options.form, takes_missing="missing" in vars(self))

    @property
    def _takes_any_shape(self) -> bool:
        """Whether any image shape is accepted, which holds unless a parameter is a map."""
        return not self._options.is_map(self._options.sigma)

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
        findings = review(images, given)
        tell(findings, [f"Pair {i}" for i in range(len(images))], self.spatial_ndim, way_out="")
        used = spread_over([i for i, finding in enumerate(findings) if not finding.fault])
        return [images[i] for i in used], [read(findings[i].applied(given[i])) for i in used]

    def _range(self, clean: Sequence[Array]) -> float:
        return self.data_range or infer_data_range(clean)

    def _denoise(self, images: Images, guides: Images | None = None) -> Images:
        raise NotImplementedError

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
        """Denoise images.

        Parameters
        ----------
        <X>

        Returns
        -------
        array or list of arrays
            In the form, shape and units of ``X``; neither rescaled nor clipped. It is float64 for
            float64 input, and otherwise float32.
        """
        return self._for_user(self._denoise(self._read(X, fitting=False)), X)

    def predict(self, X: Any) -> Any:
        """Denoise, as :meth:`transform` does."""
        return self.transform(X)

    @fill_docstring
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Measure the quality of the denoised ``X``.

        Parameters
        ----------
        <X>
        y : images, labels or None, default=None
            The clean images. Without them the PSNR is estimated from ``X`` alone: by SURE if the
            noise is white and Gaussian, and otherwise on pixels that are hidden from the denoiser.
        <sample_weight>

        Returns
        -------
        float
            The mean PSNR per image, in dB.
        """
        return self._score(self._read(X, fitting=False), y, sample_weight)

    def _score(
        self, images: Images, y: Any, sample_weight: Any, guides: Images | None = None
    ) -> float:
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
        def single(image: Array) -> Images:
            return Images(images.layout.outward(image), "single", images.layout)

        def denoise(index: int, noisy: Array) -> Array:
            guide = None if guides is None else single(guides[index])
            return np.asarray(self._denoise(single(noisy), guide)[0])

        reference = reference_method(self._options.budget)
        may_slice = self._takes_any_shape and guides is None
        return EstimatedScore(images, weights, self._range(images), reference, may_slice)(denoise)
