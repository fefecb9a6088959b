"""Choosing the model family from the user's arguments. Lower layers do not depend on it."""

from dataclasses import replace

from nlmlearn._choices import FINGERPRINT
from nlmlearn._types import Shape
from nlmlearn.cascade.family import CascadeFamily
from nlmlearn.estimators.images import Images
from nlmlearn.estimators.options import Options
from nlmlearn.execution.method import Method
from nlmlearn.execution.tiles import Budget
from nlmlearn.film.family import FilmFamily
from nlmlearn.fingerprint.family import FingerprintFamily
from nlmlearn.noise.estimator import NoiseEstimator
from nlmlearn.stages.point_flux import PointFlux


def family_for(preset: str, film: bool, search: Shape | None = None) -> CascadeFamily:
    """Return the family of cascades that some arguments ask for."""
    if film:
        return FilmFamily(preset, search)
    return (FingerprintFamily if preset == FINGERPRINT else CascadeFamily)(preset, search)


def pretrained(
    options: Options, images: Images, preset: str, search: Shape | None = None
) -> Method:
    """Return the method of a shipped preset; refuse arguments that do not suit it or the images."""
    options.check_preset(preset)
    estimator = NoiseEstimator() if preset == FINGERPRINT else options.noise_estimator(images)
    if estimator.read_noise is not None:
        raise ValueError("For sensor noise, give both sigma (the read noise) and gain, or neither.")
    method = family_for(preset, options.film, search).pretrained(estimator, options.budget)
    return method.configured(**options.stage_settings)


def reference_method(budget: Budget) -> Method:
    """Return the denoiser that predicts hidden pixels for scores without references."""
    family = CascadeFamily("balanced")
    method = family.pretrained(NoiseEstimator(), budget)
    return replace(method, stages=family.stages().without(PointFlux))
