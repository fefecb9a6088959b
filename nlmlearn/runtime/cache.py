"""The disk cache of compiled kernels.

Numba's own cache notices a change only in a kernel's own file, keeps raising errors once a file is
damaged, and leaves folders behind after the package is uninstalled. This cache keeps one
checksummed file per kernel in the user's cache folder, under a digest of all the source files of
kernels.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize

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
def _sources() -> str:
    digest = hashlib.sha256(f"{numba.__version__} {sys.version}".encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        text = path.read_bytes()
        if any(mark in text for mark in _MARKS):
            digest.update(text)
    return digest.hexdigest()[:16]


class KernelCache(caching.NullCache):
    """The cache of one kernel. After any error in reading it, the kernel is compiled again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        _sources()  # Now, while the files are the ones that were imported.

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()[:16]
        return _own_folder() / _sources() / f"{self._name}-{key}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return a compiled kernel, or None."""
        target_context.refresh()
        with suppress(Exception):
            content = self._path(sig, target_context.codegen()).read_bytes()
            digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if hashlib.sha256(payload).digest() == digest:
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep a compiled kernel, if that is possible."""
        with suppress(Exception):
            path, payload = self._path(sig, cres.codegen), serialize.dumps(cres._reduce())
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with atomic_file(path, overwrite=True) as file:
                file.write(hashlib.sha256(payload).digest() + payload)
