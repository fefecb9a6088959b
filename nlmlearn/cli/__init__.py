"""The ``nlmlearn`` command. Nothing heavy is imported until its options have been read."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module

from nlmlearn.cli.arguments import build_parser


@contextmanager
def _own_process() -> Iterator[None]:
    """Tune the allocator, and keep the garbage collector away from the imported modules."""
    gc.disable()
    import_module("nlmlearn.runtime.memory").keep_freed_memory()
    yield
    gc.freeze()
    gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. It returns 0, 1 if anything failed, 2 for bad usage, or 130 for Ctrl-C."""
    options = build_parser().parse_args(arguments)
    try:
        with _own_process() if arguments is None else nullcontext():  # Else it is a caller's.
            command, console = (
                import_module(f"{__name__}.{n}") for n in (options.command, "console")
            )
        return int(console.run_command(command.run, options))
    except KeyboardInterrupt:
        return 130
