"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def check_writable(path: Path, overwrite: bool) -> None:
    """Refuse a path now, rather than after the work that is to be saved there."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(
            f"{path} already exists. Choose another name, or ask to overwrite it "
            "(overwrite=True, or --overwrite on the command line)."
        )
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
