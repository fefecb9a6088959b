"""Keeping a new file from the users who may not read the files that it comes from."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

ACCESS_LIST = "system.posix_acl_access"
_EVERYONE = -1
# Those who may read the sources beside their owners: everyone, the group of this number, or nobody.
_readers: ContextVar[int | None] = ContextVar("readers", default=_EVERYONE)


def _readers_of(path: Path) -> int | None:
    status = path.stat()
    with suppress(OSError, AttributeError):  # Only Linux has these, and only some files.
        os.getxattr(path, ACCESS_LIST)
        return None  # The list may deny what the mode seems to allow.
    if not status.st_mode & stat.S_IRGRP:
        return None
    return _EVERYONE if status.st_mode & stat.S_IROTH else status.st_gid


@contextmanager
def as_private_as(sources: Iterable[str | os.PathLike[str]]) -> Iterator[None]:
    """Let no file that is written within the block have more readers than any of the sources."""
    found = {_readers.get()}
    for source in sources:
        with suppress(OSError):  # Reading it fails too, with a better message.
            found.add(_readers_of(Path(source)))
    found.discard(_EVERYONE)
    token = _readers.set(_EVERYONE if not found else found.pop() if len(found) == 1 else None)
    try:
        yield
    finally:
        _readers.reset(token)


def restrict(path: Path) -> None:
    """Take a new file or folder from those who may not read its sources."""
    if (readers := _readers.get()) == _EVERYONE:
        return
    allowed = stat.S_IRWXU
    if readers is not None:
        with suppress(OSError):  # Only a member may give a file to a group.
            os.chown(path, -1, readers)
            allowed |= stat.S_IRWXG
    with suppress(OSError):  # Some disks have no modes.
        path.chmod(path.stat().st_mode & allowed)
