"""Train a shipped network for one more cycle, on one core. An interrupted cycle resumes.

A cycle starts from the shipped parameters, and overwrites them. If a recipe describes a larger
network than its file holds, the new parameters leave its function unchanged at first. The length of
a cycle is CPU time, so a repeated run gives other parameters with similar scores.
"""

import argparse
import os
import shutil
from pathlib import Path

from nlmlearn.cascade.presets import FOLDER
from training.cycle import Cycle, run_cycle
from training.recipes import RECIPES


def main() -> None:
    """Train the network that the command line names."""
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    add = parser.add_argument
    add("network", choices=RECIPES)
    add("--minutes", type=float, default=60, help="the cycle's length (default: %(default)s)")
    add("--rate", type=float, default=0.008, help="the peak rate (default: %(default)s)")
    add("--checkpoints", type=Path, default=Path("output/checkpoints"))
    add("--teacher", action="store_true", help="learn from the results of the best preset")
    add("--afresh", action="store_true", help="start from random parameters")
    add("--graph-only", action="store_true", help="learn only the nonlocal problem's parameters")
    add("--trial", action="store_true", help="leave the package's parameters as they are")
    add("--no-solve", action="store_true", help="a trial of the network without the nonlocal solve")
    add(
        "--true-noise", action="store_true", help="tell a blind network the true noise, with errors"
    )
    options = parser.parse_args()
    if "NLMLEARN_DATA" not in os.environ:
        parser.error("set NLMLEARN_DATA to the folder that holds cbsd432, train400 and mcmaster")
    if options.teacher and ("blind" in options.network or "volume" in options.network):
        parser.error("only the networks for pictures with white noise can have a teacher")
    cycle = Cycle(
        options.minutes,
        rate=options.rate,
        afresh=options.afresh,
        solve=not options.no_solve,
        teacher=options.teacher,
        noise_network=not options.true_noise,
        graph_only=options.graph_only,
    )
    root = Path(os.environ["NLMLEARN_DATA"])
    result = run_cycle(options.network, root, options.checkpoints, cycle)
    if not (options.trial or options.no_solve):
        shutil.copy(result, FOLDER)


if __name__ == "__main__":
    main()
