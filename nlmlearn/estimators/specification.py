"""What an estimator's arguments say about its method, and that method as named attributes.

Model files and pickles store a method as those attributes, and :mod:`.restoring` rebuilds it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nlmlearn.analysis.summary import needs_record, to_record
from nlmlearn.estimators.images import Images, check_map_fits
from nlmlearn.estimators.options import Options, check_channels
from nlmlearn.execution.method import Method
from nlmlearn.noise.models import level_map, sensor_lines


class Specification:
    """The ``settings`` of an estimator that fits a method. Each family has a subclass."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings, self.options = settings, Options.among(settings)

    def settled(self) -> dict[str, Any]:
        """Return what a fit decides about arguments that were left open."""
        return {}

    def saved(self, method: Method) -> dict[str, Any]:
        """Return a fitted method as the attributes that are saved."""
        policy = method.policy
        noise, sigma = policy.fitted, policy.sigma
        assert noise is not None and sigma is not None
        gain, intercept = (None, None) if (line := sensor_lines(noise.leaves())) is None else line
        return {
            "n_channels_": policy.channels,
            "sigma_": self.options.layout.write_map(np.asarray(sigma)) if np.ndim(sigma) else sigma,
            "gain_": gain,
            "variance_intercept_": intercept,
            "noise_calibration_": policy.calibration,
            "noise_record_": to_record(noise) if needs_record(noise) else None,
            "roughness_": policy.roughness,
        }

    def attributes(self, method: Method) -> dict[str, Any]:
        """Return those, and the fitted attributes that follow from them."""
        found, read_noise = self.saved(method), None
        if found["gain_"] is not None:
            variance = found["variance_intercept_"] + found["gain_"] * self.options.camera_offset
            read_noise = np.sqrt(np.maximum(variance, 0))
        return found | {"read_noise_": read_noise}

    def rebuilt(self, saved: Mapping[str, Any]) -> Method:
        """Undo :meth:`saved`."""
        raise NotImplementedError

    def applied(self, method: Method) -> Method:
        """Return a fitted method as it runs under these settings."""
        method = replace(method, budget=self.options.budget)
        method = method.configured(**self.options.stage_settings)
        return replace(method, policy=method.policy.with_estimator(stripes=self.options.stripes))

    def check_whole(self, method: Method) -> None:
        """Raise an error unless a method that was read from a file can work."""
        self.applied(method)
        policy = method.policy
        assert policy.fitted is not None
        numbers = policy.sigma, policy.roughness, policy.channels, policy.calibration or 0
        if not all(np.isfinite(np.asarray(n)).all() for n in (*numbers, policy.fitted.level)):
            raise ValueError("the noise level is not finite")

    def check_suits(self, method: Method, images: Images) -> None:
        """Refuse images that a fitted method cannot serve."""
        noise, channels = method.policy.fitted, method.policy.channels
        assert noise is not None and channels
        check_channels(images, channels, "the model was fitted on")
        if (levels := level_map(noise.leaves()[0])) is not None:
            check_map_fits(levels, images, "the sigma map")
        if method.policy.takes_mosaics:
            self.options.check_mosaics(images)

    def check_images(self, images: Images) -> None:
        """Refuse a user's images if the model cannot take their values."""

    def check_storable(self) -> None:
        """Refuse to write a model file that could not hold these settings."""

    @property
    def takes_any_shape(self) -> bool:
        """Whether any image shape is accepted, which holds unless a parameter is a map."""
        return not self.options.is_map(self.options.sigma)
