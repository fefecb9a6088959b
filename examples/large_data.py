"""Denoise an array on disk chunk by chunk, into another on disk; write large_data.png."""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
from matplotlib import pyplot as plt
from skimage import data

from nlmlearn import denoise
from nlmlearn.datasets import add_noise
from nlmlearn.metrics import psnr

clean = data.camera()
noisy = add_noise(clean, 25, random_state=0)
with tempfile.TemporaryDirectory() as folder:
    source, target = str(Path(folder, "noisy.zarr")), str(Path(folder, "cleaned.zarr"))
    da.from_array(noisy, chunks=128).to_zarr(source)

    # Nothing is read or computed until the result is stored.
    denoise(da.from_zarr(source), max_memory="64MB").to_zarr(target)
    chunked = da.from_zarr(target).compute()

whole = denoise(noisy)
print(f"in chunks: {psnr(clean, chunked):.3f} dB; whole: {psnr(clean, whole):.3f} dB")
figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.4), layout="constrained")
for axis, title, image in (axes[0], "noisy", noisy), (axes[1], "in 16 chunks", chunked):
    axis.imshow(image, cmap="gray", vmin=0, vmax=255)
    axis.set(title=title, xticks=[], yticks=[])
shown = axes[2].imshow(np.abs(chunked - whole), vmin=0, vmax=1)
axes[2].set(title="difference from the whole", xticks=[], yticks=[])
figure.colorbar(shown, label="grey levels of 255")
figure.savefig("large_data.png", dpi=80)
