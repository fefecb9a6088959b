"""The README's picture, and its plot of quality against time."""

from matplotlib import pyplot as plt
from skimage import data as pictures

from benchmarks import peers
from benchmarks.page import FIGURES, table
from benchmarks.peers import BM3D, OPENCV, PEERS
from benchmarks.photographs import GREY_METHODS, set12
from benchmarks.speed import seconds
from nlmlearn import denoise, plot
from nlmlearn.datasets import add_noise


def _picture() -> None:
    clean = pictures.camera()[60:316, 130:386]
    noisy = add_noise(clean, 25, random_state=0)
    results = {name: PEERS[name](noisy, 25, **peers.tuned(name, 25)) for name in (OPENCV, BM3D)}
    images = {"noisy": noisy, **results, "nlmlearn, balanced": denoise(noisy, 25)}
    plot.comparison(images, clean, zoom=(60, 110, 90)).savefig(FIGURES / "comparison.png", dpi=90)


def summary() -> str:
    """Draw both figures, and tabulate the plot's points."""
    points = {name: (seconds()[name] * 1e3, set12(name, 25)) for name in GREY_METHODS}
    figure, axis = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
    for label, colour, marker in ("nlmlearn", "tab:blue", "o"), ("peers", "tab:gray", "s"):
        names = [name for name in points if (name in PEERS) == (label == "peers")]
        times, scores = zip(*(points[name] for name in names), strict=True)
        axis.scatter(times, scores, c=colour, marker=marker, label=label)
    for name, point in points.items():
        axis.annotate(name, point, xytext=(7, -3), textcoords="offset points")
    axis.set(
        xscale="log", xlabel="ms for 512 × 512 pixels, two cores", ylabel="dB on Set12, σ = 25"
    )
    axis.xaxis.set_major_formatter("{x:,.0f}")
    axis.margins(0.12)
    axis.grid(alpha=0.3)
    axis.legend(loc="lower right")
    figure.savefig(FIGURES / "quality-time.png", dpi=110)
    _picture()
    rows = ([name, score, f"{time:.0f}"] for name, (time, score) in points.items())
    return table(["Method", "dB on Set12, σ = 25", "ms at 512 × 512"], rows)
