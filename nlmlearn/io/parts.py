"""Listing a file's metadata, so that an output can be compared with its input.

Each format lists all its tags, chunks or boxes, whether or not they are understood. Anything that
the input has and the output lacks is named in a warning, so unknown metadata is never lost
silently.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from nlmlearn.io.exif import MetadataWarning
from nlmlearn.runtime.caller import warn

_MOST_NAMED = 20


class Part(NamedTuple):
    """Something's name, and a digest of its content."""

    name: str
    digest: bytes


def part(name: str, content: object = b"") -> Part:
    """Describe bytes, or anything else by its ``repr``."""
    data = content if isinstance(content, bytes) else repr(content).encode(errors="replace")
    return Part(name, hashlib.blake2b(data, digest_size=8).digest())


def trailer(data: bytes) -> list[Part]:
    """List what follows the end of a picture, unless it is padding."""
    return [part(f"the {len(data):,} bytes after the picture", data)] * bool(data.strip(b"\0\xff"))


def label(name: bytes) -> str:
    """Return a name from a file as plain text."""
    return ascii(name.decode("latin-1").strip())[1:-1]


def missing(before: Iterable[Part], after: Iterable[Part]) -> list[str]:
    """Name the parts that are gone or changed."""
    return [lost.name for lost in Counter(before) - Counter(after)]


def warn_of_loss(name: str, lost: Iterable[str]) -> None:
    """Warn of the metadata that a written file does not keep."""
    if names := list(dict.fromkeys(lost)):
        if rest := names[_MOST_NAMED:]:
            names[_MOST_NAMED:] = [f"and {len(rest)} more"]
        warn(f"{name} does not keep: {'; '.join(names)}.", MetadataWarning)
