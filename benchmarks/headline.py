"""The README's pictures, and its plot of quality against time."""

import numpy as np
from matplotlib import pyplot as plt
from skimage import data as pictures

from benchmarks.page import FIGURES, table
from benchmarks.photographs import GREY_METHODS, set12
from benchmarks.speed import LEARNED, PRETRAINED, seconds
from nlmlearn import denoise
from nlmlearn._choices import PRESETS
from nlmlearn.cli.demo import contact_sheet, learning_panels
from nlmlearn.io import write_image

_DETAIL, _BRIGHTER = np.s_[440:600, 450:690], 3


def _picture() -> None:
    """Show the real noise of the Hubble eXtreme Deep Field, which is in the public domain."""
    noisy = pictures.hubble_deep_field()
    images = {"Hubble's deep field": noisy, "nlmlearn denoise": denoise(noisy, channel_axis=-1)}
    figure, axes = plt.subplots(1, 2, figsize=(9.6, 3.5), layout="constrained")
    for axis, (title, image) in zip(axes, images.items(), strict=True):
        axis.imshow(np.clip(_BRIGHTER / 255 * image[_DETAIL], 0, 1), interpolation="nearest")
        axis.set_title(title)
        axis.set_axis_off()
    figure.savefig(FIGURES / "deep-field.png", dpi=100)


def summary() -> str:
    """Draw the figures, and tabulate the plot's points."""
    points = {name: (seconds()[name] * 1e3, set12(name, 25)) for name in GREY_METHODS}
    figure, axis = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
    ours = (*PRESETS, *LEARNED, PRETRAINED)
    for label, colour, marker in ("nlmlearn", "tab:blue", "o"), ("peers", "tab:gray", "s"):
        names = [name for name in points if (name in ours) != (label == "peers")]
        times, scores = zip(*(points[name] for name in names), strict=True)
        axis.scatter(times, scores, c=colour, marker=marker, label=label)
    for name, point in points.items():
        offset = (-12, 7) if name in (*PRESETS, PRETRAINED) else (7, -3)  # Those lie side by side.
        offset = (-18, -14) if name in ("FFDNet", "regressor") else offset
        axis.annotate(name, point, xytext=offset, textcoords="offset points")
    axis.set(
        xscale="log", xlabel="ms for 512 × 512 pixels, two cores", ylabel="dB on Set12, σ = 25"
    )
    axis.xaxis.set_major_formatter("{x:,.0f}")
    axis.margins(0.12)
    axis.grid(alpha=0.3)
    axis.legend(loc="lower right")
    figure.savefig(FIGURES / "quality-time.png", dpi=110)
    _picture()
    write_image(FIGURES / "learning.png", contact_sheet([learning_panels(0)]), overwrite=True)
    rows = ([name, score, f"{time:.0f}"] for name, (time, score) in points.items())
    return table(["Method", "dB on Set12, σ = 25", "ms at 512 × 512"], rows)
