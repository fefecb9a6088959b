"""Writing a file whole or not at all, and for no more readers than its sources have."""

import os
import shutil
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

ACCESS_LIST = "system.posix_acl_access"
_EVERYONE = -1
# Those who may read the sources beside their owners: everyone, the group of this number, or nobody.
_readers: ContextVar[int | None] = ContextVar("readers", default=_EVERYONE)
_EXISTS = (
    "{} already exists. Choose another name, or ask to overwrite it "
    "(overwrite=True, or --overwrite on the command line)."
)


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


def check_writable(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot be written, before any work is done."""
    try:
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            os.lstat(path)
    except OSError as error:
        raise OSError(
            f"{path} is not a valid name on this system: {error.strerror}. Choose another."
        ) from None
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(_EXISTS.format(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} is not writable. Choose another.")


def _hidden_beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.part")


def _copy_permissions(old: Path, new: Path) -> None:
    """Give a file the owner, mode and access list of the one it replaces, as far as allowed."""
    if not old.exists() or old.is_dir() != new.is_dir():
        return
    status = old.stat()
    if hasattr(os, "chown"):
        for owner in (status.st_uid, -1), (-1, status.st_gid):
            with suppress(OSError):
                os.chown(new, *owner)
    with suppress(OSError, AttributeError):  # Only Linux has these, and only some disks.
        os.setxattr(new, ACCESS_LIST, os.getxattr(old, ACCESS_LIST))
    with suppress(OSError):
        shutil.copymode(old, new)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _move_over(draft: Path, path: Path) -> None:
    """Give a file or a folder its final name."""
    for new in *(draft.rglob("*") if draft.is_dir() else ()), draft:
        _copy_permissions(path / new.relative_to(draft), new)
        restrict(new)
    if not (draft.is_dir() and os.path.lexists(path)):
        draft.replace(path)
        return
    old = _hidden_beside(path)
    try:
        path.rename(old)
        draft.rename(path)
    finally:
        if os.path.lexists(old) and not os.path.lexists(path):
            old.rename(path)
        _remove(old)


@contextmanager
def atomic_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a temporary file name, and rename the file to ``path`` once it is complete."""
    path = Path(path)
    check_writable(path, overwrite)
    draft = _hidden_beside(path)
    try:
        with draft.open("w+b") as file:
            if os.name == "posix":  # A private file's successor is private while it is written.
                _copy_permissions(path, draft)
                restrict(draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        check_writable(path, overwrite)
        _move_over(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def check_replaceable(path: Path, overwrite: bool, is_ours: Callable[[Path], bool]) -> None:
    """Like :func:`check_writable` for a folder, which is replaced only if ``is_ours``."""
    if not (overwrite and path.is_dir() and is_ours(path)):
        if path.is_dir() and not overwrite:
            raise FileExistsError(_EXISTS.format(path))
        check_writable(path, overwrite)


@contextmanager
def atomic_files(folder: Path, check: Callable[[Path], None]) -> Iterator[Path]:
    """Yield a hidden folder to fill. Once it is complete, what it holds moves into ``folder``.

    ``check`` is asked about every final name before the first is taken.
    """
    drafts = _hidden_beside(folder / "drafts")
    try:
        drafts.mkdir()
        drafts.chmod(drafts.stat().st_mode & ~0o077)
        yield drafts
        made = sorted(drafts.iterdir())
        for draft in made:
            check(folder / draft.name)
            if draft.is_file():
                with draft.open("r+b") as file:
                    os.fsync(file.fileno())
        for draft in made:
            _move_over(draft, folder / draft.name)
    finally:
        _remove(drafts)
