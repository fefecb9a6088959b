"""Write the tables and figures of docs/reproduction.md."""

from collections.abc import Callable
from functools import partial

from benchmarks import page
from benchmarks.checkpoint import recorded
from benchmarks.paper import figures, published, tables
from benchmarks.targets import at_most


def duration() -> str:
    """Add up the time of all steps, also those before an interruption."""
    minutes = sum(step["seconds"] for step in recorded().values()) / 60
    at_most("minutes for the reproduction", minutes, 30)
    return f"The whole reproduction takes {minutes:.1f} minutes."


SECTIONS: dict[str, Callable[[], str]] = {
    **{learn: partial(tables.single, learn) for learn in published.RESULTS},
    "together": tables.together,
    "prints": tables.prints,
    "contours": figures.contours,
    "zebra": figures.zebra,
    "duration": duration,
}

if __name__ == "__main__":
    page.run("benchmarks.paper", "reproduction.md", SECTIONS)
