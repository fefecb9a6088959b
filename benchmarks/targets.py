"""The project's aims. They are printed beside the measurements, and stay out of the manual."""

import sys


def _report(name: str, value: float, sign: str, limit: float, met: bool) -> None:
    verdict = "met   " if met else "MISSED"
    print(f"{verdict} {name}: {value:.3f} ({sign} {limit:g})", file=sys.stderr, flush=True)


def at_least(name: str, value: float, limit: float) -> None:
    """Set a figure against a lower limit."""
    _report(name, value, "≥", limit, value >= limit)


def at_most(name: str, value: float, limit: float) -> None:
    """Set a figure against an upper limit."""
    _report(name, value, "≤", limit, value <= limit)
