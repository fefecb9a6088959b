"""Clean an ImageJ stack slice by slice and as a volume, and write microscope_stack.png.

The stack is simulated: hollow cells under photon noise.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from nlmlearn import plot
from nlmlearn.metrics import psnr

rng = np.random.default_rng(0)
field = ndimage.gaussian_filter(rng.normal(size=(16, 160, 160)), (4, 6, 6), mode="wrap")
photons = 3 + 25 * np.exp(-((4 * (field / field.std() - 0.6)) ** 2))
clean, stack = 100 + 40 * photons, (100 + 40 * rng.poisson(photons)).astype(np.uint16)

results = {"noisy": stack[8]}
with tempfile.TemporaryDirectory() as folder:
    source, target = Path(folder, "stack.tif"), Path(folder, "cleaned.tif")
    tifffile.imwrite(source, stack, imagej=True, metadata={"axes": "ZYX", "spacing": 0.5})
    command = [sys.executable, "-m", "nlmlearn", "denoise", str(source), "-o", str(target)]
    for name, options in {"slice by slice": [], "--volume": ["--volume"]}.items():
        subprocess.run([*command, "--overwrite", *options], check=True)
        cleaned = tifffile.imread(target)
        print(f"{name}: {psnr(clean, cleaned, data_range=1100):.2f} dB")
        results[name] = cleaned[8]
plot.comparison(results, clean[8], data_range=1100).savefig("microscope_stack.png", dpi=80)
