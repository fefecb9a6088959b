"""Reading a user's ``X`` or ``y`` as images, and giving results the same form."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from nlmlearn._types import Array, Shape
from nlmlearn.execution.layout import Layout
from nlmlearn.runtime.arrays import as_data, check_scale, is_measured, result_dtype
from nlmlearn.runtime.caller import warn
from nlmlearn.runtime.tiling import tiles

_MOST_LABEL_COLUMNS = 16  # A ``y`` with no more columns holds labels, not flattened images.
_CHANNELS = 1, 3, 4  # A last axis of such a length is more likely channels than columns.
_CHECKED_AT_ONCE = 1 << 22  # Pixels of a Dask array.


def is_lazy(array: Any) -> bool:
    """Return whether this is a Dask array, without importing Dask."""
    return hasattr(array, "__dask_graph__") and hasattr(array, "chunks")


def is_image_list(data: Any) -> bool:
    """Distinguish a list of images from an array, or from one image written as nested lists."""
    if hasattr(data, "shape"):
        return len(data.shape) == 1 and getattr(data, "dtype", None) == np.dtype(object)
    indexed = hasattr(data, "__len__") and hasattr(data, "__getitem__")
    return indexed and not isinstance(data, str | bytes | Mapping)


def is_labelled(array: Any) -> bool:
    """Return whether this is an xarray ``DataArray``, without importing xarray."""
    return all(hasattr(array, name) for name in ("dims", "coords", "variable"))


def check_not_table(images: "Images", y: Any) -> None:
    """Refuse one picture with a label for each row. That is a table, whose samples would mix."""
    if images.form != "single" or images.layout.ndim != 2 or y is None or isinstance(y, Images):
        return
    shape = y.shape if hasattr(y, "shape") else np.asarray(y, object).shape
    if tuple(shape) in ((rows := len(images.data),), (rows, 1)) and min(images.data.shape) > 1:
        raise ValueError(
            f"X has shape {images.data.shape} and y has a label for each row, so X is a table and "
            "not one picture. Set image_shape to the shape of the image that each row holds."
        )


def is_labels(y: Any, images: "Images") -> bool:
    """Return whether ``y`` is absent or holds a label or a row of labels per sample, not images."""
    check_not_table(images, y)
    if y is None or sparse.issparse(y):
        return True
    if isinstance(y, Images):
        return False
    if is_image_list(y):
        shapes = {np.shape(label) for label in y}
        if len(shapes) > 1:
            return False
        shape = (len(y), *next(iter(shapes), ()))
    else:
        shape = tuple(y.shape if hasattr(y, "shape") else np.asarray(y).shape)
    if len(shape) != 2 or images.form == "single":
        return len(shape) == 1 and not (images.form == "single" and images.layout.ndim == 1)
    if images.flattened or images.layout.ndim == 1:
        features = images[0].size
        return shape[1] != features and shape[1] <= max(features // 2, _MOST_LABEL_COLUMNS)
    return shape[0] == len(images) and shape != images.original(0).shape


def with_nodata_masked(array: Array, nodata: float) -> Array:
    """Mask the pixels that hold ``nodata``; the values are not copied."""
    with np.errstate(over="ignore"):
        marks = np.ma.getdata(array) == (
            nodata.item() if isinstance(nodata, np.generic) else nodata
        )
    return np.ma.array(array, mask=marks) if marks.any() else array


def _without_palette(data: Any) -> Any:
    """Replace the indices of a Pillow image by their colours, or by their greys."""
    if not hasattr(data, "getpalette") or data.mode not in ("P", "PA"):
        return data
    colours = np.asarray(data.convert("RGB"))
    return colours[..., 0] if (colours == colours[..., :1]).all() else colours


def _numeric(data: Any, name: str, lazy: bool, nodata: float | None) -> Any:
    if sparse.issparse(data):
        raise TypeError(f"{name} is sparse, but images are dense. Call .toarray() on it.")
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise TypeError(
            f"{name} is a file name, not an image. Read it with nlmlearn.io.read_image."
        )
    array = data.data if is_labelled(data) else _without_palette(data)
    if is_lazy(array) and not lazy:
        array = array.compute()
    if not (is_lazy(array) or np.ma.isMaskedArray(array)):
        array = np.asarray(array)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} has dtype {array.dtype}, but images must hold real numbers.")
    array = array.view(np.uint8) if array.dtype == bool else array
    if array.dtype.itemsize > 8:
        array = array.astype(float)
    if not is_lazy(array):
        check_scale(array, name)
    if nodata is None or math.isnan(nodata):
        return array
    if is_lazy(array):
        return array.map_blocks(with_nodata_masked, nodata, meta=np.ma.array(array._meta))
    return with_nodata_masked(array, nodata)


def check_finite(image: Array, name: str, takes_missing: bool = True) -> None:
    """Raise an error that names the first unusable pixel. Valid images need no temporary array."""
    if is_lazy(image) or is_measured(image):
        return
    for row in range(len(image)):
        for place in np.argwhere(np.isnan(as_data(image[row : row + 1], float)))[:1]:
            pixel = (row, *map(int, place[1:]))
            value = image[pixel]
            if value is np.ma.masked:
                cause = "a masked or nodata value"
            else:
                cause = {"nan": "NaN", "inf": "infinity"}.get(
                    str(abs(value)), f"the huge value {value}"
                )
            remedy = (
                "Pass missing='keep' (--missing keep) to leave such pixels out and as they are, or "
                "missing='fill' to estimate them."
                if takes_missing
                else "This method needs every pixel, so replace such values first."
            )
            raise ValueError(f"{name} contains {cause} at pixel {pixel}. {remedy}")


def _with_mask(result: Array, source: Any, filled: bool) -> Array:
    if not np.ma.isMaskedArray(source):
        return result
    mask = np.ma.make_mask_none(result.shape) if filled else np.ma.getmaskarray(source).copy()
    return np.ma.array(result, mask=mask, fill_value=result.dtype.type(source.fill_value))


def _dressed(result: Any, source: Any, filled: bool) -> Any:
    """Give a result the mask and the labels of the array that the user gave."""
    if is_labelled(source):
        dressed = source.copy(deep=False, data=result)
        # The result is in floats, which the source's packing for its file would round away.
        for key in ("dtype", "scale_factor", "add_offset"):
            dressed.encoding.pop(key, None)
        return dressed
    if is_lazy(source) and is_lazy(result):
        meta = _with_mask(result._meta, source._meta, filled)
        return result.map_blocks(_with_mask, source.rechunk(result.chunks), filled, meta=meta)
    return _with_mask(result, source, filled)


@dataclass(frozen=True)
class Images(Sequence[Array]):
    """A sequence of (channels, z, y, x) views of ``data``.

    ``form`` is ``"single"``, ``"stack"`` or ``"list"``; ``flattened`` marks a stack that the user
    gave as (n_samples, n_features). ``source`` is what the user gave, and ``names`` are the
    images' files, if they come from any. A single film may have come ``in_frames``, as a list.
    """

    data: Any
    form: str
    layout: Layout
    flattened: bool = False
    source: Any = None
    names: Sequence[str] | None = None
    in_frames: bool = False

    def __len__(self) -> int:
        return 1 if self.form == "single" else len(self.data)

    def original(self, index: int) -> Array:
        """Return an image with the user's axes."""
        image: Array = [self.data][index] if self.form == "single" else self.data[index]
        return image

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        return self.layout.inward(self.original(index))

    @property
    def lazy(self) -> bool:
        """Whether any image is a Dask array."""
        return any(map(is_lazy, self.data)) if self.form == "list" else is_lazy(self.data)

    def empty_like(self) -> "Images":
        """Allocate results of the same form."""
        parts = self.data if self.form == "list" else [self.data]
        results = [np.empty(part.shape, result_dtype(part)) for part in parts]
        return replace(self, data=results if self.form == "list" else results[0])

    def rebuilt(self, results: Sequence[Array]) -> "Images":
        """Gather (channels, z, y, x) results, lazy or not, in the same form."""
        data = [self.layout.outward(result) for result in results]
        if self.form != "stack":
            return replace(self, data=data if self.form == "list" else data[0])
        library = import_module("dask.array") if is_lazy(data[0]) else np
        return replace(self, data=library.stack(data))

    def for_user(self, filled: bool = False) -> Any:
        """Return the data in the form that the user gave. ``filled`` pixels lose their mask."""
        if self.form == "list" or self.in_frames:
            return [_dressed(*pair, filled) for pair in zip(self.data, self.source, strict=True)]
        data = self.data.reshape(len(self), -1) if self.flattened else self.data
        return _dressed(data, self.source, filled)


def _unflatten(array: Array, image_shape: Shape, name: str) -> Array:
    known, features = abs(math.prod(image_shape)), array.shape[1]
    if features % known if -1 in image_shape else features != known:
        raise ValueError(
            f"{name} has {features} features per row, which cannot form images of "
            f"image_shape={tuple(image_shape)}. Correct image_shape."
        )
    return array.reshape(len(array), *(features // known if n == -1 else n for n in image_shape))


def _is_picture(shape: Shape, film: Layout) -> bool:
    colourful = film.channel_axis is None and len(shape) == film.ndim and shape[-1] in (3, 4)
    return colourful or len(shape) < film.ndim


def _wrong_axes(name: str, shape: Shape, layout: Layout) -> ValueError:
    if layout.channel_axis is None and len(shape) > layout.spatial_ndim and shape[-1] in _CHANNELS:
        kind = "colour" if shape[-1] > 2 else "an image with its channels last"
        return ValueError(
            f"{name} has shape {shape}, which looks like {kind}. Pass channel_axis=-1 if it is; "
            "for a stack of grey images this narrow, pass a list of them."
        )
    return ValueError(
        f"{name} has shape {shape}, but with spatial_ndim={layout.spatial_ndim} and "
        f"channel_axis={layout.channel_axis} an image has {layout.ndim} axes. Set spatial_ndim and "
        "channel_axis to match, or image_shape for flattened images."
    )


@dataclass(frozen=True)
class Form:
    """How a user's arrays are read: their axes, and the treatment of missing pixels."""

    layout: Layout
    image_shape: Shape | None = None
    missing: str = "raise"
    nodata: float | None = None
    film: bool = False
    takes_missing: bool = True


def _film_of(frames: Sequence[Any], form: Form, name: str, lazy: bool) -> Images:
    """Read a list of frames as one film."""
    parts = [_numeric(part, f"Frame {i} of {name}", lazy, None) for i, part in enumerate(frames)]
    for index, part in enumerate(parts):
        if part.shape != parts[0].shape:
            raise ValueError(
                f"Frame {index} of {name} has shape {part.shape}, but frame 0 has {parts[0].shape}"
                ". The frames of a film have one shape: leave out film=True for other images."
            )
    library = np.ma if any(map(np.ma.isMaskedArray, parts)) else np
    film = (import_module("dask.array") if any(map(is_lazy, parts)) else library).stack(parts)
    return replace(read_images(film, form, name, lazy), source=frames, in_frames=True)


def read_images(data: Any, form: Form, name: str = "X", lazy: bool = False) -> Images:
    """Check ``data`` and view it as images; with ``lazy``, Dask arrays are left uncomputed."""
    if isinstance(data, Images):
        return data
    layout, image_shape = form.layout, form.image_shape
    if data is None or (is_image_list(data) and len(data) == 0):
        raise ValueError(f"{name} is empty. Pass an image, a stack or a list of images.")
    if is_image_list(data):
        data = list(data)
        first = data[0]
        rows = image_shape is not None and np.ndim(first) == 1
        nested = (
            not hasattr(first, "shape")
            and not isinstance(first, str)
            and not hasattr(first, "__fspath__")
        )
        if rows or (np.isscalar(first) and nested) or (nested and np.ndim(first) < layout.ndim):
            data = np.asarray(list(data))
    if is_image_list(data):
        if form.film and np.ndim(data[0]) == layout.ndim - 1:
            return _film_of(data, form, name, lazy)
        parts = [
            _numeric(part, f"Image {i} of {name}", lazy, form.nodata) for i, part in enumerate(data)
        ]
        images = Images(parts, "list", layout, source=data)
    else:
        array = _numeric(data, name, lazy, form.nodata)
        if array.size == 0:
            raise ValueError(
                f"{name} is empty: its shape is {array.shape}. Pass at least one pixel."
            )
        flattened = image_shape is not None and array.ndim == 2
        if hasattr(data, "columns") and image_shape is None and array.ndim == layout.ndim:
            warn(
                f"{name} is a table, and is taken for one image of shape {array.shape}. If each "
                "row is a flattened image, set image_shape; if not, pass an array."
            )
        if image_shape is not None and flattened:
            array = _unflatten(array, image_shape, name)
        stack = array.ndim == layout.ndim + 1
        colourful = (
            stack and not flattened and layout.channel_axis is None and array.shape[-1] in _CHANNELS
        )
        if form.film and not stack and _is_picture(array.shape, layout):
            raise ValueError(
                f"{name} has shape {array.shape}, which is one picture, but film=True takes its "
                "frames along a first axis. Pass several frames, or leave out film."
            )
        if colourful or not (stack or array.ndim == layout.ndim):
            raise _wrong_axes(name, array.shape, layout)
        images = Images(array, "stack" if stack else "single", layout, flattened, data)
    if images.form == "stack" and (is_lazy(array) or form.missing != "raise" or is_measured(array)):
        return images
    for index in range(len(images)):
        image, label = images.original(index), f"Image {index} of {name}"
        if image.ndim != layout.ndim:
            raise _wrong_axes(label, image.shape, layout)
        if image.size == 0:
            raise ValueError(f"{label} is empty: its shape is {image.shape}. Leave it out.")
        if form.missing == "raise":
            check_finite(image, label, form.takes_missing)
    return images


def check_all_finite(images: Images, form: Form, name: str) -> Images:
    """Check Dask arrays as :func:`read_images` checks others, a part at a time."""
    for index in range(len(images)) if images.lazy or is_lazy(images.source) else ():
        image = images[index]
        if form.missing == "raise":
            check_finite(images.original(index), f"Image {index} of {name}")
        if math.isnan(image.size):
            raise ValueError(
                f"The chunk sizes of {name} are unknown. Call its compute_chunk_sizes()."
            )
        checked = form.missing == "raise" and is_lazy(image)
        for tile in tiles(image.shape[1:], (0, 0, 0), _CHECKED_AT_ONCE) if checked else ():
            origin = (0, *(part.start for part in tile.core))
            label = f"Image {index} of {name}, in the (channel, z, y, x) part from {origin},"
            check_finite(image[:, *tile.core].compute(), label)
    return images


def read_matching(
    data: Any, like: Images, form: Form, name: str, lazy: bool = False, other: str = "X"
) -> Images:
    """Read images that must pair up with ``like``."""
    form = replace(form, image_shape=like.original(0).shape if like.flattened else None)
    images = read_images(data, form, name, lazy)
    if len(images) != len(like):
        raise ValueError(
            f"{other} has {len(like)} images but {name} has {len(images)}. "
            "They must pair up one to one."
        )
    for index in range(len(like)):
        mine, theirs = images.original(index).shape, like.original(index).shape
        if mine != theirs:
            raise ValueError(
                f"Image {index} has shape {theirs} in {other} but {mine} in {name}. "
                "The images of a pair must have the same shape."
            )
    return images


def check_map_fits(pixels: Array, images: Images, name: str) -> None:
    """Refuse images whose shape differs from that of a per-pixel parameter."""
    for index, image in enumerate(images):
        if image.shape[1:] != pixels.shape[1:] or len(pixels) not in (1, len(image)):
            shape = pixels.shape[-images.layout.spatial_ndim :]
            raise ValueError(
                f"Image {index} has shape {images.original(index).shape}, but {name} is for images "
                f"of shape {shape}{f' with {len(pixels)} channels' * (len(pixels) > 1)}. "
                "A map applies to one shape only: use such images, or a single number."
            )
