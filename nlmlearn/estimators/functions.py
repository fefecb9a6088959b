"""The functions that need no training."""

from dataclasses import replace
from typing import Any

import numpy as np

from nlmlearn._choices import FINGERPRINT
from nlmlearn._types import Shape
from nlmlearn.estimators.images import Images, read_images
from nlmlearn.estimators.options import Options, apply, fill_docstring
from nlmlearn.estimators.rules import NONE, RULES, check_parameters
from nlmlearn.noise.profile import NoiseProfile
from nlmlearn.noise.summary import NoiseEstimate, summarise
from nlmlearn.pipeline.fingerprints import fingerprint_method
from nlmlearn.pipeline.method import Method, Preset

_RULES = RULES | {"search_radius": RULES["search_radius"] | NONE}


def untrained(options: Options, images: Images, preset: Preset) -> Method:
    """Return the method of a shipped preset, for these images."""
    if preset.name == FINGERPRINT:
        return fingerprint_method(options.for_fingerprints(), options.budget, preset.search)
    survey = options.survey(images)
    if survey.given is None and options.sigma is not None:
        raise ValueError("For sensor noise, give both sigma (the read noise) and gain, or neither.")
    profile = NoiseProfile(survey, survey.given, None if survey.given else 1.0)
    handling = options.handling._replace(keeps_flux=True)
    return Method(
        replace(preset, film=options.film), np.empty(0), profile, handling, options.budget
    )


@fill_docstring
def denoise(
    image: Any,
    sigma: Any = None,
    *,
    preset: str = "balanced",
    noise_model: str = "auto",
    strength: float = 1.0,
    missing: str = "keep",
    nodata: float | None = None,
    hot_pixels: str = "keep",
    stripes: str = "auto",
    film: bool = False,
    bayer: bool = False,
    channel_axis: int | None = None,
    channel_mode: str = "auto",
    spatial_ndim: int = 2,
    gain: Any = None,
    camera_offset: Any = 0.0,
    search_radius: int | Shape | None = None,
    image_shape: Shape | None = None,
    max_memory: int | str = "512MB",
    n_threads: int | None = None,
    n_jobs: int | None = None,
) -> Any:
    """Remove whatever noise an image has, with a shipped cascade and no training.

    Parameters
    ----------
    image : array, list of arrays, masked array, Dask array or xarray ``DataArray``
        One image or several, on any scale. Each has its own noise.
    preset : {"fast", "balanced", "best", "fingerprint"}
        The last restores the ridges of a print of about 500 dpi instead: its result is 0 on a
        ridge, 255 in a valley, and mid-grey where nothing is known.
    search_radius : int, one per spatial axis, or None
        The nonlocal problem's window. None keeps the preset's.
    stripes : {"auto", "keep"}
        Whether a sensor's offsets of whole rows or columns count as noise, when the noise is
        found automatically.
    film : bool
        True if the images are consecutive frames, which then help each other. ``channel_axis``
        still counts the axes of one frame. With one more axis, the images are several films.
    <common>

    Returns
    -------
    array or list of arrays
        The denoised image in the form and units of the input: float64 for float64, else float32.

    Warns
    -----
    FaintNoiseWarning
        If so little noise is found that almost nothing is removed.
    """
    arguments = dict(locals())
    check_parameters(arguments, _RULES)
    options = Options.among(arguments)
    images = read_images(image, options.form, lazy=True)
    method = untrained(options, images, Preset(preset, options.search(search_radius)))
    return apply(method if images.lazy else method.sharing_small(images), images).for_user(
        missing == "fill"
    )


def estimate_noise(
    image: Any,
    *,
    channel_axis: int | None = None,
    spatial_ndim: int = 2,
    nodata: float | None = None,
    bayer: bool = False,
    film: bool = False,
) -> NoiseEstimate | list[NoiseEstimate]:
    """Say what noise :func:`denoise` finds in an image; the arguments are that function's.

    Returns
    -------
    NoiseEstimate, or a list of them for a stack or a list of images
    """
    arguments = dict(locals(), missing="keep")
    check_parameters(arguments, RULES)
    options = Options.among(arguments)
    images = read_images(image, options.form, lazy=True)
    method = untrained(options, images, Preset("balanced")).sharing_small(images)
    found = [summarise(*method.surveyed(each)) for each in images]
    return found[0] if images.form == "single" else found
