"""Simulated noise, and noisy/clean pairs of scikit-image's pictures."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.estimators.images import is_image_list
from nlmlearn.estimators.rules import RULES, check_parameters
from nlmlearn.runtime.arrays import result_dtype

#: The pictures that :func:`make_pairs` can use; scikit-image installs them.
PICTURES = ("astronaut", "coins", "coffee", "brick", "chelsea", "text", "moon", "camera")


def generator(state: Any) -> np.random.Generator:
    """None follows ``np.random.seed``, as in scikit-learn."""
    return np.random.default_rng(np.random.randint(2**31) if state is None else state)


def add_noise(
    images: Any,
    sigma: Any,
    *,
    gain: float | None = None,
    clip: tuple[float, float] | None = None,
    random_state: Any = None,
) -> Any:
    """Add white Gaussian noise, and photon noise if there is a ``gain``.

    Parameters
    ----------
    images : array or list of arrays
        The clean images, which are not changed.
    sigma : float or array
        The standard deviation of the Gaussian noise, or a map of it.
    gain : float or None, default=None
        If given, adds Poisson noise whose variance is ``gain`` times the value.
    clip : (low, high) or None, default=None
        The range to which the result is clipped.
    random_state : int, generator or None, default=None
        Controls the random numbers, for reproducible results.

    Returns
    -------
    array or list of arrays
        The noisy copies, as floats.

    See Also
    --------
    add_camera_noise : Correlated noise, as cameras have.

    Examples
    --------
    >>> import numpy as np
    >>> from nlmlearn.datasets import add_noise
    >>> print(add_noise(np.zeros((100, 100)), 5, random_state=0).std().round())
    5.0
    """
    check_parameters({"sigma": sigma, "gain": gain, "random_state": random_state}, RULES)
    rng = generator(random_state)

    def noisy(image: Array) -> Array:
        if any(
            n not in (1, m) for n, m in zip(np.shape(sigma)[::-1], image.shape[::-1], strict=False)
        ):
            raise ValueError(
                f"sigma has shape {np.shape(sigma)}, but an image has shape {image.shape}. "
                "Give a map of the images' shape, or one number."
            )
        signal = image if gain is None else gain * rng.poisson(np.maximum(image, 0) / gain)
        result = signal + sigma * rng.standard_normal(image.shape)
        return np.asanyarray(result if clip is None else result.clip(*clip), result_dtype(image))

    return (
        [noisy(np.asanyarray(image)) for image in images]
        if is_image_list(images)
        else noisy(np.asarray(images))
    )


def add_camera_noise(image: Array, sigma: float = 20.0, *, random_state: Any = None) -> Array:
    """Photograph a picture again, with a simulated cheap camera.

    Photons are counted behind a colour mosaic. Their noise is spread by demosaicing, and the 8-bit
    result is saved as a JPEG.

    Parameters
    ----------
    image : (y, x, 3) array
        On the 0–255 scale.
    sigma : float, default=20.0
        About the standard deviation of the noise at mid-grey.
    random_state : int, generator or None, default=None
        Controls the random numbers, for reproducible results.

    Returns
    -------
    (y, x, 3) array
        The noisy picture.

    See Also
    --------
    add_noise : White noise.

    Examples
    --------
    >>> from skimage import data
    >>> from nlmlearn.datasets import add_camera_noise
    >>> add_camera_noise(data.astronaut()[:64, :64], random_state=0).shape
    (64, 64, 3)
    """
    check_parameters({"gain": sigma, "random_state": random_state}, RULES)
    if np.ndim(image) != 3 or np.shape(image)[2] != 3:
        raise ValueError(f"image has shape {np.shape(image)}, but must be (y, x, 3). Pass RGB.")
    light = (np.clip(image, 0, 255) / 255) ** 2
    noise = (
        add_noise(light, sigma / 2550, gain=(sigma / 128) ** 2, random_state=random_state) - light
    )
    masks = np.zeros(light.shape)
    masks[::2, ::2, 0] = masks[1::2, 1::2, 2] = 1
    masks[::2, 1::2, 1] = masks[1::2, ::2, 1] = 1
    spread = np.outer([1, 2, 1], [1, 2, 1])[..., None]
    sums, counts = (ndimage.convolve(a, spread, mode="mirror") for a in (noise * masks, masks))
    shown = 255 * np.sqrt(np.clip(light + sums / np.maximum(counts, 1), 0, 1))
    file = io.BytesIO()
    Image.fromarray(np.rint(shown).astype(np.uint8)).save(file, "JPEG", quality=92, subsampling=0)
    return np.array(Image.open(file))


def make_pairs(
    names: Sequence[str] = PICTURES,
    *,
    sigma: float = 25.0,
    size: int | None = 256,
    random_state: Any = None,
) -> tuple[list[Array], list[Array]]:
    """Make noisy and clean pairs of scikit-image's sample pictures.

    Parameters
    ----------
    names : sequence of str, optional
        Functions of ``skimage.data``. The default is eight pictures that come with it.
    sigma : float, default=25.0
        The standard deviation of the white noise.
    size : int or None, default=256
        Each picture is cut to at most its central ``size`` × ``size`` pixels.
    random_state : int, generator or None, default=None
        Controls the random numbers, for reproducible results.

    Returns
    -------
    noisy, clean : lists of arrays
        Grey, on the 0–255 scale.

    See Also
    --------
    add_noise : Makes such pairs of your own images.

    Examples
    --------
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(sigma=25, size=64, random_state=0)
    >>> len(noisy), noisy[0].shape
    (8, (64, 64))
    """
    from skimage import data  # Slow to import.

    clean = []
    for name in names:
        if name not in PICTURES:
            raise ValueError(f"There is no picture {name!r}. Choose from {', '.join(PICTURES)}.")
        image = np.asarray(Image.fromarray(getattr(data, name)()).convert("L"), np.float32)
        y, x = (max(0, (n - (size or n)) // 2) for n in image.shape)
        clean.append(image[y:, x:][:size, :size].copy())
    return add_noise(clean, sigma, random_state=random_state), clean
