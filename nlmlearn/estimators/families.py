"""Choosing the model family from the user's arguments. Lower layers do not depend on it."""

from nlmlearn._choices import FINGERPRINT
from nlmlearn._types import Shape
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.cascade.family import CascadeFamily
from nlmlearn.estimators.images import Images
from nlmlearn.estimators.options import Options
from nlmlearn.execution.method import Method
from nlmlearn.film.family import FilmFamily
from nlmlearn.fingerprint.family import FingerprintFamily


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
