"""The public fitted attributes, as views of an estimator's method.

Model files and pickles store these attributes, and :mod:`.restoring` rebuilds the method from them.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from nlmlearn.cascade.family import network_of
from nlmlearn.execution.layout import Layout
from nlmlearn.execution.method import Method
from nlmlearn.noise.policy import NoisePolicy
from nlmlearn.noise.records import needs_record, to_record
from nlmlearn.stages.restoration import Restoration


class View:
    """A fitted attribute that is read from the method. Setting it rebuilds the method."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None:
            return self
        if not estimator.__sklearn_is_fitted__():
            raise AttributeError(
                f"{type(estimator).__name__!r} object has no attribute {self.name!r}"
            )
        return estimator._views()[self.name]

    def __set__(self, estimator: Any, value: Any) -> None:
        estimator._restore(estimator._fitted_attributes() | {self.name: value})


def noise_attributes(policy: NoisePolicy, layout: Layout) -> dict[str, Any]:
    """Describe the training images and their noise."""
    noise, sigma, gain, intercept = policy.fitted, policy.sigma, None, None
    assert noise is not None and sigma is not None
    if all(part.is_sensor for part in noise.leaves()):
        gain, intercept = np.concatenate([part.line() for part in noise.leaves()], axis=1)
    return {
        "n_channels_": policy.channels,
        "sigma_": layout.write_map(np.asarray(sigma)) if np.ndim(sigma) else sigma,
        "gain_": gain,
        "variance_intercept_": intercept,
        "noise_calibration_": policy.calibration,
        "noise_record_": to_record(noise) if needs_record(noise) else None,
        "roughness_": policy.roughness,
    }


def cascade_attributes(method: Method) -> dict[str, Any]:
    """Describe a cascade's network, its noise estimation and its stages."""
    model, estimator, pixels = network_of(method), method.policy.estimator, method.stages.pixels
    restoration = method.stages.find(Restoration)
    assert estimator is not None
    return {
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
