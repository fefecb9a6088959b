"""The README's picture, and its plot of quality against time."""

from matplotlib import pyplot as plt
from skimage import data as pictures

from benchmarks import defaults
from benchmarks.page import FIGURES, table
from benchmarks.peers import PEERS
from benchmarks.photographs import GREY_METHODS, set12
from benchmarks.speed import seconds
from nlmlearn import denoise, plot
from nlmlearn.datasets import add_camera_noise


def _picture() -> None:
    clean = pictures.astronaut()[20:276, 100:356]
    noisy = add_camera_noise(clean, 24, random_state=0)
    images = {
        "simulated camera": noisy,
        "OpenCV, no settings": defaults.opencv(noisy),
        "nlmlearn, no settings": denoise(noisy, channel_axis=-1),
    }
    figure = plot.comparison(images, clean, zoom=(60, 80, 90), channel_axis=-1)
    figure.savefig(FIGURES / "comparison.png", dpi=90)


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
