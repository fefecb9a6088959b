"""The paper's contour figure and its comparison on the zebra."""

import numpy as np

from benchmarks.checkpoint import step
from benchmarks.page import FIGURES, OUTPUT, table
from benchmarks.paper.published import ZEBRA_SSIM
from benchmarks.paper.settings import fitted, pair
from nlmlearn import plot
from nlmlearn._types import Array
from nlmlearn.baselines import TGVDenoiser, TVDenoiser
from nlmlearn.metrics import psnr, ssim


@step
def contours() -> str:
    """Draw the loss over (λ, w) for cameraman at σ² = 1000."""
    model = fitted("both", "cameraman", 3)
    figure = plot.loss_contours(model, *pair("cameraman", 3), points=21, margin=2.5)
    figure.savefig(FIGURES / "contours.png", dpi=100)
    return "![The loss over λ and w, with the optimiser's path](images/contours.png)"


@step
def zebra() -> str:
    """Compare the methods on the zebra at σ² = 1000; TV and TGV get their best weights."""
    noisy, clean = pair("zebra", 3)
    results: dict[str, Array] = {}
    for name, kind in ("TV", TVDenoiser), ("TGV", TGVDenoiser):
        candidates = [kind(weight).fit_transform(noisy) for weight in np.geomspace(8, 40, 15)]
        results[name] = max(candidates, key=lambda image: psnr(clean, image))
    for name, learn in ("λ", "fidelity"), ("λ(x)", "fidelity_map"), ("w", "kernel_weight"):
        results[name] = fitted(learn, "zebra", 3).transform(noisy)
    plot.comparison(results, clean, zoom=(15, 165, 70)).savefig(OUTPUT / "zebra.png", dpi=100)
    rows = (
        [name, psnr(clean, image), f"{ssim(clean, image):.3f} ({ZEBRA_SSIM[name]})"]
        for name, image in results.items()
    )
    return table(["Method", "PSNR", "SSIM"], rows)
