"""What the arguments of a cascade regressor say about its model."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from nlmlearn.cascade.family import network_of
from nlmlearn.estimators.families import family_for
from nlmlearn.estimators.specification import Specification
from nlmlearn.execution.method import Method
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
