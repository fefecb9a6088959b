"""Files of machine code in the user's cache folder.

Each has a checksum, and lies under a digest of all the source files of kernels. A file that cannot
be read or written only costs the time to compile it again.
"""

import hashlib
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

from nlmlearn.runtime.atomic import atomic_file

_DIGEST_BYTES = 32
_MARKS = b"\n@kernel", b"\n@helper", b"\nimport numba", b"\nfrom numba"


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


@cache
def sources() -> str:
    """Return the digest of the kernels' source files, as they were at the first call."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.version}".encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        text = path.read_bytes()
        if any(mark in text for mark in _MARKS):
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
