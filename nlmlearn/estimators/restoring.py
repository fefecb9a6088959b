"""Rebuilding a method from the fitted attributes of a model file or a pickle, in any format.

This is the only module that imports :mod:`nlmlearn._compat`. It is imported when first needed.
"""

from collections.abc import Mapping
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np

from nlmlearn._compat.cascades import NOISE_KINDS, as_it_ran, earlier_model
from nlmlearn._compat.migrations import migrated, version_of_pickle
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.analysis.policy import NoisePolicy
from nlmlearn.analysis.summary import from_record
from nlmlearn.cascade.design import Design
from nlmlearn.cascade.model import Cascade, CascadeModel
from nlmlearn.estimators.families import family_for
from nlmlearn.estimators.options import Options
from nlmlearn.execution.method import Method
from nlmlearn.fingerprint.model import RidgeModel
from nlmlearn.model_file import FORMAT_VERSION, ModelRecord
from nlmlearn.noise.models import PoissonGaussian
from nlmlearn.paper.converter import passes_among
from nlmlearn.paper.family import PaperFamily, with_estimator_of
from nlmlearn.stages.image_noise import Whole
from nlmlearn.stages.restoration import Restoration

__all__ = ["cascade_method", "migrated", "migrated_pickle", "paper_method"]

Attributes = Mapping[str, Any]
_ANY_BUDGET = Options().budget  # The estimator gives its own when the method is run.


def migrated_pickle(estimator: Any, fitted: dict[str, Any], version: int | None) -> ModelRecord:
    """Return the record of an estimator that another release pickled, with every parameter."""
    if version and version > FORMAT_VERSION:
        raise ValueError("This estimator was pickled by a later release. Upgrade nlmlearn.")
    kind = next(cls for cls in type(estimator).__mro__ if cls.__module__.startswith("nlmlearn."))
    defaults = {p.name: p.default for p in signature(kind).parameters.values()}
    given = {name: value for name, value in vars(estimator).items() if name in defaults}
    record = ModelRecord(kind.__name__, given, fitted)
    record = migrated(record._replace(version=version or version_of_pickle(record)))
    return record._replace(parameters=defaults | record.parameters)


def _policy(fitted: Attributes, options: Options) -> NoisePolicy:
    sigma = fitted["sigma_"]
    if fitted["noise_record_"] is not None:
        noise = from_record(fitted["noise_record_"], NOISE_KINDS)
    elif fitted["gain_"] is not None:
        noise = Whole(PoissonGaussian(fitted["gain_"], np.asarray(fitted["variance_intercept_"])))
    else:
        noise = Whole(options.gaussian(sigma))
    return NoisePolicy(
        estimator=None,
        fitted=noise,
        calibration=fitted["noise_calibration_"],
        roughness=fitted["roughness_"],
        sigma=options.layout.read_map(sigma, "sigma") if np.ndim(sigma) else sigma,
        channels=fitted["n_channels_"],
    )


def paper_method(fitted: Attributes, options: Options, family: PaperFamily) -> Method:
    """Return the method of one of the paper's estimators."""
    policy = replace(_policy(fitted, options), mosaic=options.mosaic)
    if family.on_scales:
        given = NoiseEstimator(options.noise_model, None, options.channel_mode, options.mosaic)
        policy = with_estimator_of(policy, given)
    return family.fixed(family.converter(policy).read(passes_among(fitted)), policy, _ANY_BUDGET)


def _network(fitted: Attributes) -> Cascade:
    if model := earlier_model(fitted):
        return model
    design = Design.from_json(fitted["design_"])
    settings, zoom = (design, fitted["preset_"], fitted["strength_"]), fitted.get("zoom_")
    if design.ridges:
        return RidgeModel(*settings, zoom=zoom or 1.0, rescales=zoom is not None)
    return CascadeModel(*settings)


def cascade_method(fitted: Attributes, options: Options) -> Method:
    """Return the method of a fitted cascade."""
    stages = family_for(fitted["preset_"], film=False).stages(fitted["exact_"])
    if fitted["hot_pixels_"]:
        stages = stages.configured(fixed_hot_pixels=fitted["hot_pixels_"])
    if fitted["restoration_"] is not None:
        stages = stages.adding(Restoration(**fitted["restoration_"]))
    policy = _policy(fitted, options)
    policy = policy.estimating(options.channel_mode, options.mosaic, fitted["noise_reader_"])
    policy = policy.with_estimator(bins_dim_pictures=fitted.get("bins_dim_pictures_", False))
    method = Method(*_network(fitted).fixed_at(fitted["parameters_"]), stages, policy, _ANY_BUDGET)
    return as_it_ran(method, fitted)
