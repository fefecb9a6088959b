"""A small picture and noisy copies of it, for the tests of files."""

import numpy as np
from skimage import data as pictures

PHOTO = pictures.camera()[100:148, 200:256] * 0.7 + 40


def noisy(*shape, dtype="u1"):
    return (PHOTO + np.random.default_rng(0).normal(0, 12, (*shape, *PHOTO.shape))).astype(dtype)


def is_clean(array):
    return bool((np.sqrt(np.mean((array - PHOTO) ** 2, axis=(-2, -1))) < 8.5).all())
