"""The functions that need no training."""

from typing import Any

from nlmlearn._types import Shape
from nlmlearn.analysis.summary import summarise
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.families import pretrained
from nlmlearn.estimators.images import read_images
from nlmlearn.estimators.options import Options, apply, errors
from nlmlearn.estimators.rules import NONE, RULES, check_parameters
from nlmlearn.noise.description import NoiseEstimate

_RULES = RULES | {"search_radius": RULES["search_radius"] | NONE}


@fill_docstring
def denoise(
    image: Any,
    sigma: Any = None,
    *,
    preset: str = "balanced",
    noise_model: str = "auto",
    strength: float = 1.0,
    keep_flux: float | str | None = "auto",
    return_std: bool = False,
    missing: str = "keep",
    nodata: float | None = None,
    hot_pixels: str = "keep",
    stripes: str = "auto",
    film: bool = False,
    bayer: bool | str = "auto",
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
    """Estimate the noise of an image, and remove it with a pretrained cascade.

    Parameters
    ----------
    image : array, list of arrays, masked array, Dask array or xarray ``DataArray``
        One image or several, on any intensity scale. The noise of each is estimated separately.
    <sigma>
    preset : {"fast", "balanced", "best", "fingerprint"}, default="balanced"
        "fast", "balanced" and "best" trade time for quality. "fingerprint" restores the ridges of a
        print of 150 to 1,500 dpi; its result is 0 on ridges, 255 in valleys, and mid-grey where the
        print shows no ridges.
    <channel_axis film return_std>

    Returns
    -------
    result : array or list of arrays
        The denoised image, in the form and units of the input. Its type is float64 for float64
        input, and otherwise float32.
    std : array or list of arrays
        The expected error of each pixel, in the same form. Only with ``return_std``.

    Other Parameters
    ----------------
    <noise>
    <keep_flux>
    <pixels>
    <axes>
    search_radius : int, one per spatial axis, or None, default=None
        The radius of the nonlocal problem's search window. None uses the preset's.
    <resources>

    Warns
    -----
    FaintNoiseWarning
        If so little noise is found that almost nothing is removed.

    See Also
    --------
    estimate_noise : Describes the noise that this function finds.
    NonlocalCascadeRegressor : Fine-tunes a preset on your images.

    Notes
    -----
    Give ``sigma`` only for white noise. The noise in a camera's pictures is not white, and is
    better estimated. The first call on a machine compiles the kernels, which takes a few seconds.

    References
    ----------
    <the paper>

    Examples
    --------
    >>> from nlmlearn import denoise
    >>> from nlmlearn.datasets import make_pairs
    >>> (noisy,), (clean,) = make_pairs(["camera"], sigma=25, size=128, random_state=0)
    >>> print((denoise(noisy) - clean).std() < 10)
    True
    """
    arguments = dict(locals())
    check_parameters(arguments, _RULES)
    options = Options.among(arguments)
    images = read_images(image, options.form, lazy=True)
    method = pretrained(options, images, preset, options.search(search_radius))
    method, filled = method if images.lazy else method.sharing_small(images), missing == "fill"
    std = errors(method, images).for_user(filled) if return_std else None
    result = apply(method, images).for_user(filled)
    return (result, std) if return_std else result


@fill_docstring
def estimate_noise(
    image: Any,
    *,
    channel_axis: int | None = None,
    spatial_ndim: int = 2,
    nodata: float | None = None,
    bayer: bool | str = "auto",
    film: bool = False,
) -> NoiseEstimate | list[NoiseEstimate]:
    """Describe the noise that :func:`denoise` finds in an image.

    Parameters
    ----------
    image : array, list of arrays, masked array, Dask array or xarray ``DataArray``
        One image or several, on any intensity scale. The noise of each is estimated separately.
    <channel_axis spatial_ndim nodata bayer film>

    Returns
    -------
    NoiseEstimate or list of NoiseEstimate
        A list for a stack or a list of images.

    See Also
    --------
    denoise : Removes that noise.

    Examples
    --------
    >>> from nlmlearn import estimate_noise
    >>> from nlmlearn.datasets import make_pairs
    >>> (noisy,), (clean,) = make_pairs(["camera"], sigma=25, size=128, random_state=0)
    >>> print(abs(estimate_noise(noisy).sigma[0] - 25) < 2)
    True
    """
    arguments = dict(locals(), missing="keep")
    check_parameters(arguments, RULES)
    options = Options.among(arguments)
    images = read_images(image, options.form, lazy=True)
    method = pretrained(options, images, "balanced").sharing_small(images)
    found = [summarise(*method.noise_and_samples(each)) for each in images]
    return found[0] if images.form == "single" else found
