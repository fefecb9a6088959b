"""Fingerprint enhancers: each gives dark ridges on a scale of 0–255, and the finger's mask."""

import os
from collections.abc import Callable

import numpy as np

from nlmlearn._types import Array

GABOR, SNFEN = "Gabor filters", "SNFEN"


def gabor(image: Array) -> tuple[Array, Array]:
    """Run ``fingerprint-enhancer``, which follows Hong, Wan and Jain (1998), at its defaults."""
    from fingerprint_enhancer.fingerprint_image_enhancer import FingerprintImageEnhancer

    enhancer = FingerprintImageEnhancer()
    try:
        ridges = enhancer.enhance(image.astype(np.uint8), resize=False)
    except IndexError:  # It found no ridge frequency anywhere, so the print stays as it is.
        return image, np.ones(image.shape, bool)
    return np.where(ridges, 0, 255), np.asarray(enhancer._mask)


def snfen(image: Array) -> tuple[Array, Array]:
    """Run pyfing's SNFEN (Cappelli, 2025) with its three helper networks, on one core."""
    os.environ.setdefault("KERAS_BACKEND", "torch")
    import pyfing
    import torch

    torch.set_num_threads(1)
    image = image.astype(np.uint8)
    with torch.no_grad():
        mask = pyfing.fingerprint_segmentation(image)
        orientation = pyfing.orientation_field_estimation(image, mask)
        period = pyfing.frequency_estimation(image, orientation, mask)
        return 255 - pyfing.fingerprint_enhancement(image, orientation, period, mask), mask > 0


PEERS: dict[str, Callable[[Array], tuple[Array, Array]]] = {GABOR: gabor, SNFEN: snfen}
