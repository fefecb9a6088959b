"""Pairs of images from two folders."""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.io import read_image
from nlmlearn.io.folders import paired_files


class Pairs(NamedTuple):
    """Noisy images and their references.

    Attributes
    ----------
    noisy : list of arrays
        The noisy image of each pair.
    clean : list of arrays
        Its reference.
    names : list of str
        The name of each noisy file.
    groups : array of int
        The number of each pair's reference, for ``GroupKFold`` and ``fit``.
    """

    noisy: list[Array]
    clean: list[Array]
    names: list[str]
    groups: Array


def _plain(path: Path) -> Array:
    """Read an image without an opaque alpha channel, and as grey if its colours are equal."""
    image = read_image(path)
    if image.ndim < 3 or image.shape[-1] > 4:
        return image
    opaque = np.iinfo(image.dtype).max if image.dtype.kind in "iu" else 1
    if image.shape[-1] in (2, 4) and (image[..., -1] == opaque).all():
        image = image[..., :-1]
    grey = (image[..., :3] == image[..., :1]).all()
    return np.ascontiguousarray(image[..., 0] if grey else image)


def load_pairs(noisy: str | os.PathLike[str], clean: str | os.PathLike[str]) -> Pairs:
    """Read two folders, and pair their files as ``nlmlearn fit`` does.

    Parameters
    ----------
    noisy : path
        The folder of noisy images.
    clean : path
        The folder of references. Files pair by name. Several noisy files may add a suffix to the
        name of one reference, as ``1_CR.bmp`` and ``1_Obl.bmp`` do to ``1.bmp``.

    Returns
    -------
    Pairs
        Equal colour channels are read as grey, whatever their alpha, and an opaque alpha channel
        is dropped.

    See Also
    --------
    load_fvc : Reads a folder of impressions of fingers.

    Examples
    --------
    >>> import os, tempfile
    >>> from nlmlearn.datasets import load_pairs, make_pairs
    >>> from nlmlearn.io import write_image
    >>> (noisy,), (clean,) = make_pairs(["camera"], size=32)
    >>> with tempfile.TemporaryDirectory() as poor, tempfile.TemporaryDirectory() as good:
    ...     write_image(os.path.join(poor, "1_dark.tif"), noisy)
    ...     write_image(os.path.join(good, "1.tif"), clean)
    ...     load_pairs(poor, good).names
    ['1_dark.tif']
    """
    files, references = zip(*paired_files(Path(noisy), Path(clean)), strict=True)
    groups = np.unique(list(map(str, references)), return_inverse=True)[1]
    names = [path.name for path in files]
    return Pairs(list(map(_plain, files)), list(map(cache(_plain), references)), names, groups)
