"""Files that lie beside an image and belong to it, such as a world file."""

import filecmp
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from nlmlearn.io.formats import suffix_of
from nlmlearn.runtime.atomic import as_private_as, atomic_file

# What follows the image's whole name, and what stands in place of its extension.
_AFTER_NAME = (".aux.xml", ".xml", ".xmp", ".json", ".mdoc", ".msk", ".ovr", ".hdr")
_AFTER_STEM = (
    *(".wld", ".prj", ".tab", ".aux", ".rrd", ".rpb", ".imd", "_rpc.txt", ".xmp", ".xml"),
    *(".json", ".bval", ".bvec", ".tlt", ".rawtlt", ".txt", "-tif.hdr"),
)
_WITH_PIXELS = (".ovr", ".rrd", ".aux")  # Overviews, which show the noisy image.


def _stem(path: Path) -> str:
    return path.name[: -len(suffix_of(path) or path.suffix) or None]


def _names(path: Path) -> Iterator[tuple[str, str]]:
    """Yield the start and the end of each name that a side file may have."""
    suffix = path.suffix.lower()
    world = f".{suffix[1:2]}{suffix[-1:]}w", f"{suffix}w"
    yield from ((path.name, end) for end in _AFTER_NAME)
    yield from ((_stem(path), end) for end in (*_AFTER_STEM, *world))


def side_files(source: Path, target: Path) -> dict[Path, Path]:
    """Return the files beside ``source``, each with its place beside ``target``."""
    found = {}
    for (start, end), new in zip(_names(source), _names(target), strict=True):
        for spelled in str.lower, str.upper:
            if os.path.isfile(old := source.with_name(start + spelled(end))):
                found[old] = target.with_name(new[0] + spelled(new[1]))
                break
    return found


def carry_side_files(source: Path, target: Path, *, turned: bool, replace: bool) -> list[str]:
    """Copy the side files, and warn of those that cannot be copied.

    If the picture was ``turned``, they no longer describe it. An existing side file is replaced
    only if ``replace`` says that its image was replaced too.
    """
    lost = []
    for old, new in side_files(source, target).items():
        if turned or old.suffix.lower() in _WITH_PIXELS:
            lost.append(f"the side file {old.name}, which describes the input only")
        elif new.is_file() and filecmp.cmp(old, new, shallow=False):
            continue
        elif os.path.lexists(new) and not (replace and new.is_file()):
            lost.append(f"the side file {old.name}, since another {new.name} is there")
        else:
            with (
                old.open("rb") as original,
                as_private_as([old]),
                atomic_file(new, overwrite=True) as copy,
            ):
                shutil.copyfileobj(original, copy)
    return lost
