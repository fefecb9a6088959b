"""Finding the earlier kinds of network and of noise estimation in a fitted cascade's attributes."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nlmlearn._compat.noise.estimator import LegacyNoiseEstimator, is_legacy
from nlmlearn._compat.noise.models import Correlated, Rician
from nlmlearn._compat.noise.spectrum import Spectrum
from nlmlearn._compat.spectral import SpectralCascade
from nlmlearn._compat.staged.design import StagedDesign
from nlmlearn._compat.staged.model import StagedCascade
from nlmlearn._types import Array
from nlmlearn.cascade.design import Design
from nlmlearn.cascade.model import Cascade
from nlmlearn.execution.method import Method
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.noise.stripes import Stripes, find_stripes, shared_offsets
from nlmlearn.stages.point_flux import PointFlux

#: The classes that only the noise records of earlier formats name.
NOISE_CLASSES = (Correlated, Rician, Spectrum)


class PartlyStripedMap(NoiseMap):
    """The map of formats 4 and 5, whose stripes need not run through the whole frame."""

    @staticmethod
    def stripes_in(image: Array, threads: int = 1) -> Stripes | None:
        return find_stripes(image, threads, lambda plane: shared_offsets(plane, refinements=1))


def earlier_model(fitted: Mapping[str, Any]) -> Cascade | None:
    """Return the legacy model of a format 1, 2 or 3 file, or None if it needs no legacy code."""
    text, settings = fitted["design_"], (fitted["preset_"], fitted["strength_"])
    if "width" in json.loads(text):
        return StagedCascade(StagedDesign.from_json(text), *settings)
    design = Design.from_json(text)
    told_spectra = design.correlated or is_legacy(fitted["noise_reader_"])
    return (
        SpectralCascade(design, *settings)
        if told_spectra and not (design.blind or design.ridges)
        else None
    )


def as_it_ran(method: Method, fitted: Mapping[str, Any]) -> Method:
    """Give a method the noise estimation and the stages of the format that it was fitted in."""
    estimator = method.policy.estimator
    if estimator is not None and not estimator.bins_dim_pictures:  # Both came with format 6.
        estimator = replace(estimator, map_type=PartlyStripedMap)
    if estimator is not None and is_legacy(estimator.network):
        estimator = LegacyNoiseEstimator(**vars(estimator), spectral=fitted.get("spectral_", False))
    if estimator is not None and isinstance(method.model, StagedCascade):
        estimator = method.model.noise_estimator(estimator)
        method = replace(method, stages=method.stages.without(PointFlux))
    return method.with_policy(estimator=estimator)
