"""Files of machine code in the user's cache folder.

Each has a checksum, and lies under a digest of all the package's code. A file that cannot
be read or written only costs the time to compile it again.
"""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import numba

from nlmlearn.runtime.atomic import atomic_file

_DIGEST_BYTES = 32


def _home() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME"):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ["LOCALAPPDATA"])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _own_folder() -> Path:
    """Return this user's folder. Kernels are code, so another user's are never loaded."""
    home = _home()
    home.mkdir(parents=True, exist_ok=True)
    if not hasattr(os, "geteuid"):
        return home / "nlmlearn"
    user, status = os.geteuid(), home.stat()
    shared = status.st_mode & 0o022 or status.st_uid != user
    folder = home / (f"nlmlearn-{user}" if shared else "nlmlearn")
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != user:
        raise PermissionError(f"{folder} belongs to another user.")
    return folder


def _code_in(folder: Any) -> Iterator[bytes]:
    """Yield the source or bytecode files of a package, in a folder or in an archive."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _code_in(entry)
        elif entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()


@cache
def sources() -> str:
    """Return the digest of the package's code, as it was at the first call.

    A frozen program may show no files of code. It is then known by its executable.
    """
    digest = hashlib.sha256(f"{numba.__version__} {sys.version}".encode())
    for text in [*_code_in(resources.files("nlmlearn"))] or [Path(sys.executable).read_bytes()]:
        digest.update(text)
    return digest.hexdigest()[:16]


def file_name(name: str, key: object) -> str:
    """Name the file of some code; ``key`` holds all else that the machine code depends on."""
    return f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"


def read_code(name: str) -> bytes | None:
    """Return what was written under a name, or None if that is missing or damaged."""
    with suppress(Exception):
        content = (_own_folder() / sources() / name).read_bytes()
        digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(payload).digest() == digest:
            return payload
    return None


def write_code(name: str, payload: bytes) -> None:
    """Keep code under a name, if that is possible."""
    with suppress(Exception):
        folder = _own_folder() / sources()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic_file(folder / name, overwrite=True) as file:
            file.write(hashlib.sha256(payload).digest() + payload)
