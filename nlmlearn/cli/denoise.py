"""``nlmlearn denoise``."""

import argparse
from pathlib import Path

from nlmlearn.cli.console import for_each, printable
from nlmlearn.cli.documents import Document
from nlmlearn.cli.engine import Engine
from nlmlearn.cli.folders import image_files
from nlmlearn.io import write_pages
from nlmlearn.io.atomic import check_writable
from nlmlearn.io.formats import FORMATS, format_for


def run(options: argparse.Namespace) -> int:
    """Denoise files, keeping their names, bit depth, resolution, colour profile and alpha."""
    output, engine = options.output, Engine(options)
    files = list(
        dict.fromkeys(
            f for path in options.inputs for f in (image_files(path) if path.is_dir() else [path])
        )
    )
    to_file = output.suffix.lower() in FORMATS and not output.is_dir()
    if to_file and len(files) > 1:
        raise ValueError(
            f"{output} names one file, but there are {len(files)} images. Give a folder to -o."
        )
    folder = output.parent if to_file else output
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(
            f"{folder} is a file. Give a folder, or an image file's name, to -o."
        )
    sources: dict[str, Path] = {}

    def convert(path: Path) -> None:
        target = output if to_file else folder / path.name
        if sources.setdefault(target.name, path) != path:
            raise ValueError(
                f"{path} has the same name as {sources[target.name]}. Denoise it to another folder."
            )
        document = Document(path, options)
        format_for(target)
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(target, options.overwrite)
        write_pages(target, document.with_images(engine(document)), options.overwrite)

    done, failed = for_each(convert, files, "denoise", options.quiet, lambda path: path.name)
    print(printable(f"Denoised {len(done)} of {len(files)} file(s) into {output}."))
    return int(failed > 0)
