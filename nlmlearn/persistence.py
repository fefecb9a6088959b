"""Model files: a versioned ``.npz`` of one JSON header and plain arrays, with no pickle."""

import json
import os
import warnings
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn._version import VERSION
from nlmlearn.estimators.bilevel import BilevelNonlocalRegressor
from nlmlearn.estimators.cascade import NonlocalCascadeRegressor
from nlmlearn.estimators.denoiser import NonlocalDenoiser
from nlmlearn.io.atomic import atomic_file

FORMAT, FORMAT_VERSION = "nlmlearn-model", 1
#: The default limit on a model file's size when unpacked.
MAX_BYTES = 2_000_000_000
_CLASSES = (BilevelNonlocalRegressor, NonlocalCascadeRegressor, NonlocalDenoiser)


class ModelFileError(ValueError):
    """A file is not a model that this release can open."""


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        key = f"array{len(arrays)}"
        arrays[key] = value.astype(str) if value.dtype == object else value
        return {"array": key}
    if isinstance(value, tuple | set | frozenset):
        return {"tuple": [_encode(item, arrays) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: Mapping[str, Array]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        array = arrays[value["array"]]
        if array.dtype.kind != "U" and not np.isfinite(array).all():
            raise ValueError("an array holds NaN or infinity")
        return array.astype(object) if array.dtype.kind == "U" else array
    if "tuple" in value:
        return tuple(_decode(value["tuple"], arrays))
    return {key: _decode(item, arrays) for key, item in value["dict"].items()}


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator's parameters and fitted attributes."""
    kind = next(cls for cls in _CLASSES if isinstance(model, cls))
    parameters = {name: getattr(model, name) for name in kind().get_params()}
    if callable(parameters.get("loss")):
        warnings.warn(
            "A loss function cannot be stored without pickle. The saved model denoises alike, but "
            "opens with loss='mse': set the loss again before fitting it further.",
            stacklevel=3,
        )
        parameters["loss"] = "mse"
    if isinstance(parameters.get("random_state"), np.random.RandomState | np.random.Generator):
        parameters["random_state"] = None
    fitted = {name: value for name, value in vars(model).items() if _is_fitted_name(name)}
    arrays: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": VERSION,
        "class": kind.__name__,
        "parameters": _encode(parameters, arrays),
        "fitted": _encode(fitted, arrays),
    }
    with atomic_file(path, overwrite=True) as file:
        np.savez_compressed(
            file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays
        )


def _is_fitted_name(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _rebuild(archive: Mapping[str, Array]) -> Any:
    header = json.loads(archive["header"].tobytes()) if "header" in archive else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ModelFileError(
            "it is not an nlmlearn model. Give a file made by save() or `nlmlearn fit`"
        )
    if header["version"] > FORMAT_VERSION:
        raise ModelFileError(
            f"its format version is {header['version']}, newer than this release's "
            f"{FORMAT_VERSION}. Upgrade nlmlearn"
        )
    kind = {cls.__name__: cls for cls in _CLASSES}[header["class"]]
    model = kind(**_decode(header["parameters"], archive))
    fitted = _decode(header["fitted"], archive)
    model.__dict__.update({name: value for name, value in fitted.items() if _is_fitted_name(name)})
    model._check_whole()
    return model


def load_model(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> Any:
    """Open a file written by an estimator's ``save``; the result is fitted, and denoises alike.

    No code in the file is run. One that unpacks to more than ``max_bytes`` is refused unread.
    """
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ModelFileError(
                    "it is not an nlmlearn model. Give a file made by save() or `nlmlearn fit`"
                )
            with zipfile.ZipFile(file) as package:
                size = sum(member.file_size for member in package.infolist())
            if size > max_bytes:
                raise ModelFileError(
                    f"it unpacks to {size:,} bytes, over the limit of {max_bytes:,}. "
                    "Raise max_bytes"
                )
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return _rebuild(archive)
        except ModelFileError as error:
            raise ModelFileError(f"Cannot open {path}: {error}.") from None
        except Exception as error:  # Zip, zlib, NumPy and JSON each have their own.
            raise ModelFileError(
                f"Cannot open {path}: it is truncated or damaged ({error!r}). "
                "Copy or save it again."
            ) from error
