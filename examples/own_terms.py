"""Use a data term and a kernel of your own on impulse noise, and write own_terms.png."""

import numpy as np
from matplotlib import pyplot as plt
from scipy import ndimage

from nlmlearn import BilevelNonlocalRegressor
from nlmlearn.datasets import make_pairs
from nlmlearn.extensions import check_gradient
from nlmlearn.metrics import psnr


class Charbonnier:
    """A smooth absolute value, which lets outliers pull only with a bounded force."""

    def value(self, u: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Return the cost at each pixel."""
        return np.hypot(10, u - f)

    def gradient(self, u: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Return its derivative by u."""
        return (u - f) / self.value(u, f)

    def curvature(self, u: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Return its second derivative."""
        return 100 / self.value(u, f) ** 3


class Cauchy:
    """Edge weights with a heavy tail, so that no pixel is cut off from all others."""

    def value(self, d: np.ndarray) -> np.ndarray:
        """Return the weight of each patch distance."""
        return 1 / (1 + d)

    def derivative(self, d: np.ndarray) -> np.ndarray:
        """Return its derivative."""
        return -1 / (1 + d) ** 2


check_gradient(Charbonnier())
check_gradient(Cauchy())

# Gaussian noise of σ = 10, and a random value in one pixel of ten.
rng = np.random.default_rng(0)
noisy, clean = map(np.stack, make_pairs(sigma=10, size=96, random_state=0))
noisy = np.where(rng.random(noisy.shape) < 0.1, rng.uniform(0, 255, noisy.shape), noisy)
medians = ndimage.median_filter(noisy, (1, 3, 3))

models = {
    "Gaussian term": BilevelNonlocalRegressor(preset=None),
    "own term": BilevelNonlocalRegressor(preset=None, data_term=Charbonnier()),
    "own term and kernel": BilevelNonlocalRegressor(data_term=Charbonnier(), kernel=Cauchy()),
}
panels = {"noisy": noisy[0]}
for name, model in models.items():
    model.fit(noisy[1:5], clean[1:5], guide=medians[1:5])
    panels[name] = model.transform(noisy[0], guide=medians[0])

figure, axes = plt.subplots(1, len(panels), figsize=(10, 3), layout="constrained")
for axis, (name, image) in zip(axes, panels.items(), strict=True):
    score = psnr(clean[0], image, data_range=255)
    print(f"{name}: {score:.2f} dB")
    axis.imshow(image, "gray", vmin=0, vmax=255)
    axis.set_title(f"{name}\n{score:.1f} dB")
    axis.set_axis_off()
figure.savefig("own_terms.png", dpi=90)
