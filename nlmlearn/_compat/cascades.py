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
from nlmlearn.analysis.records import KINDS
from nlmlearn.cascade.design import Design
from nlmlearn.cascade.model import Cascade
from nlmlearn.execution.method import Method
from nlmlearn.stages.significance import Significance
from nlmlearn.stages.stripes.offsets import shared_offsets

#: The classes that the noise records of any format name.
NOISE_KINDS = KINDS | {"correlated": Correlated, "rician": Rician, "spectrum": Spectrum}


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
    if estimator is not None and not estimator.bins_dim_pictures:
        # Before format 6, stripes did not have to run through the whole frame.
        estimator = replace(estimator, offsets_of=shared_offsets)
    if estimator is not None and is_legacy(estimator.network):
        estimator = LegacyNoiseEstimator(**vars(estimator), spectral=fitted.get("spectral_", False))
    if estimator is not None and isinstance(method.model, StagedCascade):
        estimator = method.model.noise_estimator(estimator)
        method = replace(method, stages=method.stages.without(Significance))
    return method.with_policy(estimator=estimator)
