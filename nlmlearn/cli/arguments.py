"""The command line's options and help."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nlmlearn._version import VERSION
from nlmlearn.cli import demo, denoise, evaluate, fit
from nlmlearn.estimators.rules import LEARNABLE, NON_NEGATIVE, POSITIVE, RULES, Rule, integer
from nlmlearn.io import MAX_PIXELS
from nlmlearn.models.presets import PRESETS


def _checked(convert: Callable[[str], Any], rule: Rule) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if rule.accepts(convert(text)):
                return convert(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {rule.wanted}; got {text!r}")

    return parse


def _add_shared(parser: argparse.ArgumentParser) -> None:
    noise = parser.add_argument_group("images and noise").add_argument
    noise("--preset", choices=PRESETS, help="the cascade's size (default: balanced)")
    noise(
        "--sigma", type=_checked(float, NON_NEGATIVE), metavar="S",
        help="the noise's standard deviation in the files' units, such as 25 for 8 bits "
        "(default: found from the images)",
    )  # fmt: skip
    noise(
        "--noise-model", choices=("gaussian", "poisson-gaussian"),
        help="poisson-gaussian suits microscopes and raw sensors (default: gaussian)",
    )  # fmt: skip
    noise("--volume", action="store_true", help="treat a file's pages as one volume")
    noise("--channel-axis", type=int, metavar="AXIS", help="the axis of channels in NPY files")
    limits = parser.add_argument_group("limits").add_argument
    limits(
        "--max-pixels", type=_checked(int, integer(1)), default=MAX_PIXELS, metavar="N",
        help=f"refuse files with more pixels (default: {MAX_PIXELS:,})",
    )  # fmt: skip
    limits(
        "--max-memory", type=_checked(str, RULES["max_memory"]), default="512MB", metavar="SIZE",
        help="working memory beyond the images (default: %(default)s)",
    )  # fmt: skip
    limits("--threads", type=_checked(int, integer(1)), metavar="N", help="(default: all cores)")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser; its result's ``run`` carries out the command."""
    parser = argparse.ArgumentParser(
        prog="nlmlearn",
        description="Denoise images, or learn a denoiser from your own.",
        epilog="Files may be PNG, TIFF, JPEG, BMP, PGM, PPM or NPY. Start with `nlmlearn demo`.",
    )
    parser.add_argument("--version", action="version", version=f"nlmlearn {VERSION}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[argparse.Namespace], int], example: str) -> Any:
        summary = (run.__doc__ or "").partition("\n")[0]
        sub = commands.add_parser(
            name, help=summary, description=summary, epilog=f"Example: nlmlearn {name} {example}"
        )
        sub.set_defaults(run=run)
        sub.add_argument("--overwrite", action="store_true", help="replace existing files")
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress bars")
        if name != "demo":
            _add_shared(sub)
        return sub.add_argument

    model_help = "a file from `nlmlearn fit` (default: the shipped preset)"
    add = command("demo", demo.run, "-o demo.png")
    add(
        "-o", "--output", type=Path, metavar="FILE", help="the picture (default: nlmlearn-demo.png)"
    )

    add = command("denoise", denoise.run, "scans -o cleaned")
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="image files, or folders of them")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="a folder; for one input file, also a file name",
    )
    add("--model", type=Path, metavar="FILE", help=model_help)

    add = command("fit", fit.run, "--noisy raw --clean averaged -o model.npz")
    add(
        "--noisy",
        type=Path,
        metavar="DIR",
        help="noisy images; alone, they train without references",
    )
    add(
        "--clean",
        type=Path,
        metavar="DIR",
        help="references with the same names; alone, noise of --sigma is added to them",
    )
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="the model file to write")
    add(
        "--method", choices=("cascade", "bilevel"), default="cascade", help="(default: %(default)s)"
    )
    add(
        "--learn",
        nargs="+",
        choices=LEARNABLE,
        help="for bilevel (default: fidelity kernel_weight)",
    )
    add(
        "--max-iter",
        type=_checked(int, integer(0)),
        metavar="N",
        help="the most iterations (default: 300 for cascade, 100 for bilevel)",
    )
    add(
        "--max-time",
        type=_checked(float, POSITIVE),
        metavar="SECONDS",
        help="train a cascade for this long",
    )
    add(
        "--seed",
        type=_checked(int, integer(0)),
        default=0,
        help="for crops and added noise (default: %(default)s)",
    )

    add = command("evaluate", evaluate.run, "--noisy raw --clean averaged --report report.html")
    add("--noisy", type=Path, required=True, metavar="DIR", help="noisy images")
    add("--clean", type=Path, required=True, metavar="DIR", help="references with the same names")
    add("--model", type=Path, metavar="FILE", help=model_help)
    add(
        "--report",
        type=Path,
        metavar="FILE.html",
        help="also write a page with before and after views",
    )
    return parser
