"""The ``nlmlearn`` command. Nothing heavy is imported until its options have been read."""

from collections.abc import Sequence
from importlib import import_module

from nlmlearn.cli.arguments import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. It returns 0, 1 if anything failed, 2 for bad usage, or 130 for Ctrl-C."""
    options = build_parser().parse_args(arguments)
    try:
        if arguments is None:  # Else the process is a caller's.
            import_module("nlmlearn.runtime.memory").keep_freed_memory()
        command, console = (import_module(f"{__name__}.{n}") for n in (options.command, "console"))
        return int(console.run_command(command.run, options))
    except KeyboardInterrupt:
        return 130
