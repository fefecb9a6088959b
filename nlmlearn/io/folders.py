"""Finding image files, and pairing them by name."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from nlmlearn.io import foreign
from nlmlearn.io.formats import SUFFIXES, suffix_of
from nlmlearn.io.kinds import is_image_file, lacking_library
from nlmlearn.runtime.caller import warn

_ROLE = re.compile(r"[-_ ](noisy|clean|real|mean|gt)$")
_MOST_NAMED = 10  # Files that one warning lists.


def _objection(path: Path) -> str | None:
    """Explain why a file that is an image or a video cannot be read."""
    if is_image_file(path):
        return lacking_library(path)
    if not path.is_file() or path.name.startswith(".") or path.suffix in foreign.SELDOM_IMAGES:
        return None
    try:
        return foreign.described(path)
    except OSError:
        return None


def _walk(folder: Path, recursive: bool, seen: set[Path]) -> Iterator[Path]:
    seen.add(folder.resolve())
    skipped: dict[str, list[str]] = defaultdict(list)
    for path in sorted(folder.iterdir()):
        if objection := _objection(path):
            skipped[objection].append(path.name)
        elif is_image_file(path):
            yield path
        elif (
            recursive
            and path.is_dir()
            and not path.name.startswith(".")
            and path.resolve() not in seen
        ):
            yield from _walk(path, recursive, seen)
    for objection, names in skipped.items():
        verb = "are skipped; of each" if names[1:] else "is skipped"
        warn(f"in {folder}, {', '.join(names)} {verb}: {objection}.")


def image_files(folder: Path, recursive: bool = False, leave_out: Path | None = None) -> list[Path]:
    """List a folder's images by name, excluding the subfolder ``leave_out``.

    Images and videos that cannot be read are reported as skipped. Other files are ignored.
    """
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is not a folder. Check its name.")
    files = list(_walk(folder, recursive, {leave_out.resolve()} if leave_out else set()))
    if not files:
        deeper = "" if recursive else " Subfolders are searched only by `denoise --recursive`."
        raise ValueError(f"{folder} has no image files ({', '.join(SUFFIXES)}).{deeper}")
    return files


def paired_files(noisy: Path, clean: Path) -> list[tuple[Path, Path]]:
    """Pair two folders' files, and name those left over.

    Files pair by their exact names; failing that, regardless of case, extension, and a last word
    such as ``_noisy`` or ``_clean``. The remaining noisy files may add a suffix to the name of a
    reference, which several of them then share.
    """

    def stem(path: Path) -> str:
        name = path.name[: -len(suffix_of(path) or path.suffix) or None]
        return unicodedata.normalize("NFC", name).casefold()

    left, pairs = [image_files(noisy), image_files(clean)], []
    references = defaultdict(list)
    for path in left[1]:
        references[_ROLE.sub("", stem(path))].append(path)
    for key in (lambda path: path.name, stem, lambda path: _ROLE.sub("", stem(path))):
        groups: dict[str, tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
        for side, paths in enumerate(left):
            for path in paths:
                groups[key(path)][side].append(path)
        pairs += [(a[0], b[0]) for a, b in groups.values() if len(a) == len(b) == 1]
        unpaired = [group for group in groups.values() if tuple(map(len, group)) != (1, 1)]
        left = [[path for group in unpaired for path in group[side]] for side in (0, 1)]
    for path in left[0]:
        name = stem(path)
        starts = [name[: gap.start()] for gap in re.finditer(r"[-_ .]", name)]
        longest = next((references[start] for start in starts[::-1] if start in references), [])
        pairs += [(path, longest[0])] if len(longest) == 1 else []
    for side, other in enumerate((clean, noisy)):
        paired = {pair[side] for pair in pairs}
        if names := [str(path) for path in left[side] if path not in paired]:
            more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
            verb, whose = ("are", "their names") if names[1:] else ("is", "its name")
            warn(
                f"{', '.join(names[:_MOST_NAMED])}{more} {verb} left out: no single file in "
                f"{other} pairs with {whose}."
            )
    if not pairs:
        raise ValueError(
            f"No file in {noisy} pairs with one in {clean}. Give each pair the same name."
        )
    return sorted(pairs)
