"""Clean a film of flashing cells frame by frame and as a film, and write film.png.

The film is simulated: drifting tissue under photon noise, in which one cell flashes for one frame
at a time.
"""

import numpy as np
from matplotlib import pyplot as plt
from scipy import ndimage

from nlmlearn import denoise
from nlmlearn.metrics import psnr

rng = np.random.default_rng(0)
field = ndimage.gaussian_filter(rng.normal(size=(160, 160)), 1.8)
cell = np.hypot(*np.mgrid[-80:80, -80:80]) < 7
tissue = np.where(cell, 20, 10 + 5 * np.tanh(2 * field / field.std()))
flashes = np.isin(np.arange(40), [8, 20, 21, 31])
drift = [(0.15 * t, -0.2 * t) for t in range(-20, 20)]


def filmed(pictures: list[np.ndarray]) -> np.ndarray:
    """Move each picture by its frame's drift, and cut out the middle."""
    return np.stack(list(map(ndimage.shift, pictures, drift)))[:, 24:-24, 24:-24]


clean = filmed([tissue + 6 * cell * flash for flash in flashes])
inside = filmed([cell * 1.0] * len(drift)) > 0.99
noisy = rng.poisson(clean).astype(float)
films = {"noisy": noisy, "frame by frame": denoise(noisy), "film=True": denoise(noisy, film=True)}

figure, axes = plt.subplots(2, 3, figsize=(10, 5.4), height_ratios=(2, 1), layout="constrained")
for (name, film), (above, below) in zip(films.items(), axes.T, strict=True):
    title = f"{name}: {psnr(clean, film, data_range=26):.2f} dB"
    print(title)
    above.imshow(film[20], "gray", vmin=2, vmax=28)
    above.set(title=title, xticks=[], yticks=[])
    below.plot(np.mean(clean, (1, 2), where=inside), color="0.7", linewidth=3, label="truth")
    below.plot(np.mean(film, (1, 2), where=inside), color="C3", linewidth=1, label=name)
    below.set(xlabel="frame", ylim=(18, 30))
axes[1, 0].set(ylabel="photons in the cell")
axes[1, 0].legend(loc="upper left", ncols=2, frameon=False)
figure.savefig("film.png", dpi=80, bbox_inches="tight")
