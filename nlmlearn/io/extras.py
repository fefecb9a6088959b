"""Libraries that only some formats need."""

from importlib import import_module
from typing import Any

from nlmlearn.io.picture import ImageFileError


def how_to_install(module: str, extra: str) -> str:
    """Name the extra that installs a library."""
    return (
        f"this format needs {module.partition('.')[0]}. Install the extra: "
        f'pip install "nlmlearn[{extra}]", or ".[{extra}]" in a clone'
    )


def needed(module: str, extra: str) -> Any:
    """Import a library, or name the extra that installs it."""
    try:
        import_module(module.partition(".")[0])
        return import_module(module)
    except ImportError as error:
        raise ImageFileError(how_to_install(module, extra)) from error
