"""The array conventions, scoring and scikit-learn tags that all denoisers share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from nlmlearn._types import Array
from nlmlearn.estimators.images import (
    Images,
    is_image_list,
    is_labels,
    is_lazy,
    read_images,
    read_matching,
)
from nlmlearn.estimators.rules import RULES, Rule, check_parameters, check_weights
from nlmlearn.layout import Layout
from nlmlearn.learning.losses import Sure
from nlmlearn.models.scene import Scene, no_pullback
from nlmlearn.noise.models import Noise, Pullback
from nlmlearn.quality import infer_data_range, peak_snr


class ImageDenoiser(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A transformer from noisy images to denoised ones of the same form."""

    channel_axis: int | None
    spatial_ndim: int
    image_shape: tuple[int, ...] | None
    data_range: float | None
    _rules: ClassVar[dict[str, Rule]] = RULES

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments unchanged, as scikit-learn requires."""
        for name in arguments.keys() - {"self", "__class__"}:
            setattr(self, name, arguments[name])

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo a ``fit`` that fails, so that an earlier model stays whole."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            for name in vars(self).keys() - before.keys():
                if name.endswith("_"):
                    delattr(self, name)
            self.__dict__.update(before)
            raise

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "sigma_")

    @property
    def _layout(self) -> Layout:
        return Layout(self.spatial_ndim, self.channel_axis)

    def _read(self, X: Any, *, fitting: bool, lazy: bool = False) -> Images:
        """Check the parameters and ``X``; outside ``fit``, also that the estimator is fitted."""
        if not fitting:
            check_is_fitted(self)
        check_parameters(self.get_params(deep=False), self._rules)
        layout = self._layout
        if self.image_shape is not None:
            if len(self.image_shape) != layout.ndim:
                raise ValueError(
                    f"image_shape={self.image_shape} must have {layout.ndim} entries: "
                    "spatial_ndim, "
                    "and one more if channel_axis is set."
                )
            sample = X[0] if is_image_list(X) and len(X) else None
            ndim = getattr(X, "ndim", 2) if sample is None else np.ndim(sample) + 1
            if ndim <= 2 and not is_lazy(X):
                # Finiteness is checked below, where the error can name the pixel.
                X = validate_data(self, X, reset=fitting, ensure_all_finite=False)
        return read_images(X, layout, self.image_shape, lazy=lazy)

    def _range(self, clean: Sequence[Array]) -> float:
        return self.data_range or infer_data_range(clean)

    def _noise_of(self, image: Array) -> Noise:
        """Return the noise of one image."""
        raise NotImplementedError

    def _denoise(self, images: Images) -> Images:
        raise NotImplementedError

    def transform(self, X: Any) -> Any:
        """Denoise one image, a stack or a list; the result has the form and shape of ``X``.

        Values are neither rescaled nor clipped. The result is float64 for float64 input, and
        otherwise float32.
        """
        return self._denoise(self._read(X, fitting=False)).for_user()

    def predict(self, X: Any) -> Any:
        """Denoise, as :meth:`transform` does."""
        return self.transform(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean PSNR per image, in dB, of the denoised ``X`` against the clean ``y``.

        If ``y`` is None or holds class labels, the PSNR is estimated from ``X`` alone by SURE.
        """
        images = self._read(X, fitting=False)
        weights = check_weights(sample_weight, len(images))
        if is_labels(y, images):
            scores = self._estimated_scores(images)
        else:
            clean = read_matching(y, images, "y")
            data_range = self._range(clean)
            scores = [
                peak_snr(*pair, data_range)
                for pair in zip(clean, self._denoise(images), strict=True)
            ]
        return float(np.average(np.compress(weights > 0, scores), weights=weights[weights > 0]))

    def _estimated_scores(self, images: Images) -> list[float]:
        def denoise(scene: Scene) -> tuple[Array, Pullback]:
            single = Images(images.layout.outward(scene.noisy), "single", images.layout)
            return self._denoise(single)[0], no_pullback

        sure = Sure(self._range(images))
        return [sure(denoise, Scene(image, self._noise_of(image)), 0).score for image in images]
