"""Model files: a versioned ``.npz`` of one JSON header and plain arrays, with no pickle."""

import json
import os
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nlmlearn._types import Array
from nlmlearn._version import VERSION
from nlmlearn.runtime.atomic import atomic_file

T = TypeVar("T")

FORMAT, FORMAT_VERSION = "nlmlearn-model", 7
#: The default limit on a model file's size when unpacked.
MAX_BYTES = 2_000_000_000
_FOREIGN = "it is not an nlmlearn model. Give a file made by save() or `nlmlearn fit`"


class ModelFileError(ValueError):
    """A file is not a model that this release can open."""


class ModelRecord(NamedTuple):
    """An estimator's class name, constructor arguments and fitted attributes, in some format."""

    kind: str
    parameters: dict[str, Any]
    fitted: dict[str, Any]
    version: int = FORMAT_VERSION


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


def write_model(path: str | os.PathLike[str], record: ModelRecord) -> None:
    """Write a model file, replacing any file there atomically."""
    arrays: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": VERSION,
        "class": record.kind,
        "parameters": _encode(record.parameters, arrays),
        "fitted": _encode(record.fitted, arrays),
    }
    with atomic_file(path, overwrite=True) as file:
        np.savez_compressed(
            file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays
        )


def _record(archive: Mapping[str, Array]) -> ModelRecord:
    header = json.loads(archive["header"].tobytes()) if "header" in archive else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ModelFileError(_FOREIGN)
    if header["version"] > FORMAT_VERSION:
        raise ModelFileError(
            f"its format version is {header['version']}, newer than this release's "
            f"{FORMAT_VERSION}. Upgrade nlmlearn"
        )
    parts = (_decode(header[name], archive) for name in ("parameters", "fitted"))
    parameters, fitted = parts
    return ModelRecord(header["class"], parameters, fitted, max(header["version"], 1))


def read_model(
    path: str | os.PathLike[str], build: Callable[[ModelRecord], T], max_bytes: int
) -> T:
    """Read a model file of any version and ``build`` from it. Errors name the file."""
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ModelFileError(_FOREIGN)
            with zipfile.ZipFile(file) as package:
                size = sum(member.file_size for member in package.infolist())
            if size > max_bytes:
                raise ModelFileError(
                    f"it unpacks to {size:,} bytes, over the limit of {max_bytes:,}. "
                    "Raise max_bytes"
                )
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return build(_record(archive))
        except ModelFileError as error:
            raise ModelFileError(f"Cannot open {path}: {error}.") from None
        except Exception as error:  # Zip, zlib, NumPy and JSON each have their own.
            raise ModelFileError(
                f"Cannot open {path}: it is truncated or damaged ({error!r}). "
                "Copy or save it again."
            ) from error
