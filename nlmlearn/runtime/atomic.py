"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

_EXISTS = (
    "{} already exists. Choose another name, or ask to overwrite it "
    "(overwrite=True, or --overwrite on the command line)."
)


def check_writable(path: Path, overwrite: bool) -> None:
    """Refuse a path now, rather than after the work that is to be saved there."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(_EXISTS.format(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} is not writable. Choose another.")


@contextmanager
def atomic_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    """Give a hidden draft to write, which takes the name ``path`` once it is complete."""
    path = Path(path)
    check_writable(path, overwrite)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        check_writable(path, overwrite)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_replaceable(path: Path, overwrite: bool, is_ours: Callable[[Path], bool]) -> None:
    """Like :func:`check_writable` for a folder, which is replaced only if ``is_ours``."""
    if not (overwrite and path.is_dir() and is_ours(path)):
        if path.is_dir() and not overwrite:
            raise FileExistsError(_EXISTS.format(path))
        check_writable(path, overwrite)


@contextmanager
def atomic_folder(path: Path, overwrite: bool, is_ours: Callable[[Path], bool]) -> Iterator[Path]:
    """Give a hidden folder to fill, which takes the name ``path`` once it is complete."""
    check_replaceable(path, overwrite, is_ours)
    draft, old = (path.with_name(f".{uuid.uuid4().hex}.part") for _ in range(2))
    try:
        draft.mkdir()
        yield draft
        check_replaceable(path, overwrite, is_ours)
        if os.path.lexists(path):
            path.rename(old)
        draft.rename(path)
    finally:
        if os.path.lexists(old) and not os.path.lexists(path):
            old.rename(path)
        for left in draft, old:
            if left.is_dir() and not left.is_symlink():
                shutil.rmtree(left, ignore_errors=True)
            else:
                left.unlink(missing_ok=True)
