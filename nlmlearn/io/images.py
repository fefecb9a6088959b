"""Whole image files as arrays."""

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nlmlearn._types import Array
from nlmlearn.io.dataset import drafted, open_dataset, writing
from nlmlearn.io.export import check_exports, export
from nlmlearn.io.formats import (
    ARRAY_SUFFIXES,
    format_for,
    load_pages,
    naming,
    suffix_of,
    write_pages,
)
from nlmlearn.io.kinds import kind_of
from nlmlearn.io.parts import warn_of_loss
from nlmlearn.io.picture import MAX_PIXELS, ImageFileError, Picture, check_size
from nlmlearn.io.series import Series, Sink, whole
from nlmlearn.io.side_files import carry_side_files
from nlmlearn.learning.quality import infer_data_range
from nlmlearn.runtime.atomic import as_private_as


def _holds_arrays(path: str | os.PathLike[str]) -> bool:
    return suffix_of(path) in ARRAY_SUFFIXES or os.path.isdir(path) or bool(kind_of(Path(path)))


def read_pages(path: str | os.PathLike[str], max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Read a file's pages with their alpha, depth, resolution and colour profile.

    Parameters
    ----------
    path : path
        The file.
    max_pixels : int, default=250_000_000
        A header that claims more is refused before anything is decoded.

    Returns
    -------
    list of Picture
        Of formats that hold arrays, such as NIfTI, DICOM and FITS, a page is a whole array.

    See Also
    --------
    write_pages : Writes them again.

    Examples
    --------
    >>> import numpy as np
    >>> from nlmlearn.io import read_pages, write_image
    >>> write_image("ramp.png", np.arange(12, dtype=np.uint8).reshape(3, 4), dpi=500)
    >>> round(read_pages("ramp.png")[0].dpi[0])
    500
    """
    if not _holds_arrays(path):
        return load_pages(path, max_pixels)
    with open_dataset(path, max_pixels) as dataset:
        with naming(path, "read"):
            check_size(sum(math.prod(series.shape) for series in dataset.series), max_pixels)
        arrays = (series.real(series.read(whole(series.shape))) for series in dataset.series)
        return [Picture(np.ma.getdata(array), details={"array": True}) for array in arrays]


def read_image(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> Array:
    """Read an image file's pixels.

    Parameters
    ----------
    path : path
        A file, an OME-Zarr store, or a folder of DICOM slices, which is one volume.
    max_pixels : int, default=250_000_000
        A header that claims more is refused before anything is decoded.

    Returns
    -------
    array
        (y, x) or (y, x, channels), in the file's dtype, with alpha last. Several pages are stacked
        on a first axis.

    See Also
    --------
    read_pages : Also gives the metadata.

    Notes
    -----
    A picture's palette is applied, min-is-white is inverted, EXIF rotation is applied, and depths
    under 8 bits are stretched to 0–255. NIfTI comes as (t, z, y, x), the reverse of nibabel's
    order, and OME-Zarr with the axes that it declares. DICOM and FITS come in real values, such as
    Hounsfield units.

    Examples
    --------
    >>> import numpy as np
    >>> from nlmlearn.io import read_image, write_image
    >>> write_image("ramp.png", np.arange(12, dtype=np.uint8).reshape(3, 4))
    >>> read_image("ramp.png").shape
    (3, 4)
    """
    arrays = [page.joined() for page in read_pages(path, max_pixels)]
    if len({array.shape for array in arrays}) > 1:
        raise ImageFileError(f"The pages of {path} differ in size. Read them with read_pages.")
    return arrays[0] if len(arrays) == 1 else np.stack(arrays)


def _as_integers(array: Array, data_range: float | None, path: str | os.PathLike[str]) -> Array:
    if not np.isfinite(array).all():
        raise ImageFileError(
            f"Cannot write {path}: the image has NaN or infinity. Use .tif or .npy."
        )
    scale = data_range or infer_data_range(
        [array if array.dtype.kind == "f" else array.astype(float)]
    )
    dtype = np.uint8 if scale <= 255 else np.uint16
    factor = 255 / scale if scale < 255 and array.dtype.kind in "bf" else 1
    values = array * float(factor)
    if array.dtype.kind != "f" and values.max() > 255:
        dtype = np.uint16
    if scale > 65535 or (
        array.dtype.kind != "f" and not 0 <= values.min() <= values.max() <= 65535
    ):
        raise ImageFileError(
            f"Cannot write {path}: the values do not fit 0–65535. Use .tif or .npy."
        )
    return Picture(np.zeros(0, dtype)).with_pixels(values).pixels


def _write_like(path: Path, array: Array, like: str | os.PathLike[str], overwrite: bool) -> None:
    with open_dataset(like) as dataset:
        arrays = [array] if len(dataset.series) == 1 else list(array)
        if [series.shape for series in dataset.series] != [each.shape for each in arrays]:
            raise ImageFileError(
                f"Cannot write {path}: the shape {array.shape} is not that of {like}."
            )
        if len(dataset.paths) > 1 and suffix_of(path) is None:
            path.mkdir(exist_ok=True)
        with writing(dataset, path, overwrite=overwrite) as sinks:
            for sink, values in zip(sinks, arrays, strict=True):
                source = sink.series.read(whole(values.shape))
                values = np.where(np.ma.getmaskarray(source), np.nan, values)
                sink.store[...] = sink.encoded(values.astype(float), source, None)


def _write_array(path: Path, array: Array, overwrite: bool) -> None:
    axes = "Q" * (array.ndim - 2) + "YX"
    series = Series(axes, array.shape, array.dtype, array.__getitem__, array.shape)
    with drafted(path, overwrite) as draft:
        check_exports(draft, [series])
        export(draft, [Sink(series, array, array.dtype)])


def write_image(
    path: str | os.PathLike[str],
    image: ArrayLike,
    *,
    like: str | os.PathLike[str] | None = None,
    dpi: float | tuple[float, float] | None = None,
    data_range: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write an array to an image file, atomically.

    Parameters
    ----------
    path : path
        Its suffix names the format.
    image : array
        Shaped as :func:`read_image` gives it.
    like : path or None, default=None
        An image of the same size, whose depth, resolution, colour profile, alpha and other
        metadata are kept.
    dpi : float, (x, y) or None, default=None
        The resolution to declare.
    data_range : float or None, default=None
        The scale of floats, if it should not be inferred.
    overwrite : bool, default=False
        Whether an existing file may be replaced.

    See Also
    --------
    read_image : Reads it again.

    Notes
    -----
    TIFF and NPY keep any dtype. For the others, floats are rounded and clipped to 8 bits, or to 16
    if that is their range; floats on a 0–1 scale are first multiplied by 255.

    Examples
    --------
    >>> import numpy as np
    >>> from nlmlearn.io import write_image
    >>> write_image("ramp.png", np.arange(12, dtype=np.uint8).reshape(3, 4))
    """
    array = np.asarray(image)
    if like is not None and (suffix_of(path) in ARRAY_SUFFIXES or _holds_arrays(like)):
        return _write_like(Path(path), array, like, overwrite)
    if (
        suffix_of(path) in ARRAY_SUFFIXES
        and array.ndim >= 2
        and array.dtype.kind in "iuf"
        and array.size
    ):
        return _write_array(Path(path), array, overwrite)
    entry = format_for(path)
    if (
        array.dtype.kind not in "biuf"
        or array.size == 0
        or (array.ndim not in (2, 3, 4) and ".npy" not in entry.suffixes)
    ):
        raise ImageFileError(
            f"Cannot write {path}: {array.dtype} of shape {array.shape} is not an image or a stack."
        )
    if like is not None:
        originals = read_pages(like)
        arrays = [array] if len(originals) == 1 else list(array)
        if len(arrays) != len(originals) or any(
            a.shape not in (p.pixels.shape, p.joined().shape)
            for a, p in zip(arrays, originals, strict=False)
        ):
            raise ImageFileError(
                f"Cannot write {path}: the shape {array.shape} is not that of {like}."
            )
        pages = []
        for page, values in zip(originals, arrays, strict=True):
            extra = (
                0
                if page.alpha is None or values.shape == page.pixels.shape
                else page.alpha.shape[2]
            )
            pages.append(page.with_pixels(Picture.split(values, extra).pixels.astype(float)))
    elif ".npy" in entry.suffixes:
        pages = [Picture(array)]
    else:
        if entry.dtypes and array.dtype.name not in ("uint16", *entry.dtypes):
            array = _as_integers(array, data_range, path)
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        single = array.ndim == 2 or (array.ndim == 3 and array.shape[2] <= 4)
        planes = (a[..., 0] if a.shape[2:] == (1,) else a for a in ([array] if single else array))
        pages = [Picture.split(a, int(a.shape[2:] in ((2,), (4,)))) for a in planes]
    if dpi is not None:
        x, y = np.broadcast_to(dpi, 2).tolist()
        pages = [replace(p, dpi=(x, y), details={**p.details, "resolution": None}) for p in pages]
    replaces, turned = os.path.lexists(path), bool(pages[0].details.get("turned"))
    with as_private_as([] if like is None else [like]):
        write_pages(path, pages, overwrite)
    if like is not None:
        lost = carry_side_files(Path(like), Path(path), turned=turned, replace=replaces)
        warn_of_loss(Path(path).name, lost)
