"""The ``nlmlearn`` command."""

import warnings
from collections.abc import Sequence
from typing import Any

from numba.core import event

from nlmlearn.cli.arguments import build_parser
from nlmlearn.cli.console import EXPECTED_ERRORS, explain, say


class _CompileNotice(event.Listener):
    """Explains the wait, once, if kernels are not in the disk cache."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            say(
                "Compiling the kernels for this machine. "
                "This takes a few seconds, and is then cached."
            )

    def on_end(self, _: Any) -> None:
        pass


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. It returns 0, 1 if anything failed, 2 for bad usage, or 130 for Ctrl-C."""
    options = build_parser().parse_args(arguments)
    with warnings.catch_warnings(), event.install_listener("numba:compile", _CompileNotice()):
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        try:
            return int(options.run(options))
        except EXPECTED_ERRORS as error:
            say(f"error: {explain(error)}")
            return 1
        except KeyboardInterrupt:
            say("Interrupted.")
            return 130
