"""What the three nonlocal estimators share: the fitted method, the transform and saving."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from nlmlearn._types import Array
from nlmlearn.estimators.attributes import View, noise_attributes
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.image_denoiser import ImageDenoiser
from nlmlearn.estimators.images import Images, check_map_fits
from nlmlearn.estimators.options import apply, check_channels
from nlmlearn.estimators.rules import check_parameters
from nlmlearn.execution.method import Method
from nlmlearn.io.model_file import ModelRecord, write_model
from nlmlearn.noise.models import Noise
from nlmlearn.runtime.caller import warn


class NonlocalEstimator(ImageDenoiser):
    """A denoiser whose fitted model is a :class:`~nlmlearn.execution.method.Method`."""

    sigma: Any
    camera_offset: Any
    _method: Method
    #: The class that a model file names; a subclass is saved as its parent.
    _saved_as: ClassVar[str]

    n_channels_ = View()
    sigma_ = View()
    gain_ = View()
    variance_intercept_ = View()
    noise_calibration_ = View()
    noise_record_ = View()
    roughness_ = View()

    def __sklearn_is_fitted__(self) -> bool:
        return "_method" in vars(self)

    def _views(self) -> dict[str, Any]:
        """Return the fitted attributes that describe the method."""
        return noise_attributes(self._method.policy, self._options.layout)

    def _rebuilt(self, fitted: dict[str, Any]) -> Method:
        """Return the method that some fitted attributes describe."""
        raise NotImplementedError

    def _applied(self, method: Method) -> Method:
        """Return a fitted method as its family runs it under the current parameters."""
        raise NotImplementedError

    def _fitted_attributes(self) -> dict[str, Any]:
        views = self._views() if self.__sklearn_is_fitted__() else {}
        return super()._fitted_attributes() | views

    def _restore(self, fitted: dict[str, Any]) -> None:
        views = {name for name in fitted if isinstance(getattr(type(self), name, None), View)}
        super()._restore({name: value for name, value in fitted.items() if name not in views})
        if views:
            self._method = self._rebuilt(fitted)

    @property
    def _noise(self) -> Noise:
        """The noise of the training images."""
        assert self._method.policy.fitted is not None
        return self._method.policy.fitted

    @property
    def read_noise_(self) -> Array | None:
        """Each channel's read noise, given ``camera_offset``; None for other noise."""
        if self.gain_ is None:
            return None
        return np.sqrt(
            np.maximum(self.variance_intercept_ + self.gain_ * self._options.camera_offset, 0)
        )

    def check_suits(self, images: Images) -> None:
        """Refuse images that the fitted model cannot serve."""
        self._check_suits(self._method, images)

    def _check_suits(self, method: Method, images: Images) -> None:
        noise, channels = method.policy.fitted, method.policy.channels
        assert noise is not None and channels
        check_channels(images, channels, "the model was fitted on")
        if (levels := noise.leaves()[0].level_map) is not None:
            check_map_fits(levels, images, "the sigma map")
        if noise.is_mosaic:
            self._options.check_mosaics(images)

    def method(self) -> Method:
        """Return the fitted method, with the current settings of its stages and resources."""
        options = self._options
        method = self._applied(replace(self._method, budget=options.budget))
        return method.configured(**options.stage_settings)

    @fill_docstring
    def transform(self, X: Any) -> Any:
        """Denoise images.

        Parameters
        ----------
        <X>

        Returns
        -------
        <result>
        """
        return self._for_user(self._denoise(self._read(X, fitting=False, lazy=True)), X)

    def _denoise(self, images: Images, guides: Images | None = None) -> Images:
        self.check_suits(images)
        return apply(self.method(), images, guides)

    def _check_whole(self) -> None:
        """Raise an error unless the parameters and fitted attributes make a working model."""
        check_parameters(self.get_params(deep=False), self._rules)
        check_is_fitted(self)
        numbers = [self.sigma_, self.roughness_, self.n_channels_, self.noise_calibration_ or 0]
        if not all(np.isfinite(value).all() for value in (*numbers, self._noise.level)):
            raise ValueError("the noise level is not finite")
        self.method()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file that :func:`nlmlearn.load_model` reads.

        Parameters
        ----------
        path : path
            The file to write; no extension is added. It is a versioned ``.npz`` without pickles. An
            existing file is replaced atomically.
        """
        check_is_fitted(self)
        kind = next(cls for cls in type(self).__mro__ if "_saved_as" in vars(cls))
        parameters = self._saved_parameters(kind().get_params())
        write_model(path, ModelRecord(self._saved_as, parameters, self._fitted_attributes()))

    def _saved_parameters(self, names: Iterable[str]) -> dict[str, Any]:
        """Return the parameters in the form that a model file can hold."""
        parameters = {name: getattr(self, name) for name in names}
        if callable(parameters.get("loss")):
            warn(
                "A loss function cannot be stored without pickle. The saved model gives the same "
                "results, but opens with loss='mse': set the loss again before fitting it further."
            )
            parameters["loss"] = "mse"
        if isinstance(parameters.get("random_state"), np.random.RandomState | np.random.Generator):
            parameters["random_state"] = None
        return parameters
