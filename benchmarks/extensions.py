"""The paper's estimator with everything learned: quality, time to fit, and speed."""

from collections.abc import Callable
from functools import cache, partial

from benchmarks import data
from benchmarks.checkpoint import step
from benchmarks.page import FIGURES, table
from benchmarks.peers import OPENCV
from benchmarks.speed import opencv_job
from benchmarks.targets import at_least, at_most
from benchmarks.timing import medians, timed
from nlmlearn import BilevelNonlocalRegressor, plot

# For each count of passes: dB on Set12 and on prints, seconds to fit, and speed beside OpenCV.
_TARGETS = {1: (29.0, 23.4, 10, 2), 3: (29.5, 24.0, 30, 1)}


@cache
def _fitted(passes: int, prints: bool) -> tuple[float, BilevelNonlocalRegressor]:
    noisy, clean = data.prints(3) if prints else data.tuning_set(25)
    model = BilevelNonlocalRegressor("all", preset=None, n_passes=passes, tol=0.5)
    model.fit(noisy[0][:64, :64], clean[0][:64, :64])  # Loads the kernels.
    return timed(
        partial(
            BilevelNonlocalRegressor("all", preset=None, n_passes=passes).fit, noisy[:5], clean[:5]
        )
    )


@step
def extended_score(passes: int, prints: bool) -> list[float]:
    """Return the PSNR on the test set, and the seconds that ``fit`` took."""
    seconds, model = _fitted(passes, prints)
    if passes == 3 and not prints:
        plot.learned(model).savefig(FIGURES / "learned.png", dpi=80)
    return [model.score(*(data.prints(1) if prints else data.noisy_set("set12", 25))), seconds]


@step
def extended_seconds() -> dict[str, float]:
    """Time one and three passes beside OpenCV."""
    image = data.timing_pair()[0]
    jobs: dict[str, Callable[[], object]] = {
        str(passes): partial(_fitted(passes, False)[1].transform, image) for passes in _TARGETS
    }
    return medians(jobs | {OPENCV: opencv_job(image)}, 9)


def learn_all() -> str:
    """Tabulate ``learn="all"``.

    It is trained on five Berkeley crops for Set12 at σ = 25, and on five prints. Speed is at 512 ×
    512, beside OpenCV's NL-means with windows of 7 and 21 pixels.
    """
    rows, times = [], extended_seconds()
    for passes, (*floors, longest, speed) in _TARGETS.items():
        runs = [extended_score(passes, prints) for prints in (False, True)]
        fit, ratio = max(seconds for _, seconds in runs), times[OPENCV] / times[str(passes)]
        for (score, _), floor, name in zip(runs, floors, ("Set12", "prints"), strict=True):
            at_least(f"{passes} passes on {name}", score, floor)
        at_most(f"seconds to fit {passes} passes", fit, longest)
        at_least(f"{passes} passes beside OpenCV", ratio, speed)
        rows.append([passes, *(score for score, _ in runs), f"{fit:.1f} s", f"{ratio:.2f}×"])
    return table(["Passes", "Set12, dB", "Prints, dB", "Longest fit", "Speed beside OpenCV"], rows)
