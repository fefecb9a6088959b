"""When a learned λ(x) helps and when it does not; writes fidelity_map.png."""

import numpy as np

from nlmlearn import BilevelNonlocalRegressor, plot
from nlmlearn.datasets import add_noise, make_pairs

scalar = BilevelNonlocalRegressor(preset=None)
mapped = BilevelNonlocalRegressor(("fidelity_map", "kernel_weight"), preset=None, tol=0.01)

# One pair: the map memorises that pair's noise.
noisy, clean = make_pairs(["camera"], sigma=25, size=128, random_state=0)
fresh = add_noise(clean, 25, random_state=1)
for name, model in ("λ", scalar), ("λ(x)", mapped):
    model.fit(noisy, clean)
    own, other = model.score(noisy, clean), model.score(fresh, clean)
    print(f"one pair, {name}: {own:.2f} dB on that pair, {other:.2f} dB on fresh noise")

# Many pairs from a sensor whose noise grows toward the corners: a coarse map carries over.
pictures = [picture for picture in make_pairs(size=256)[1] if picture.shape == (256, 256)]
clean = [p[y : y + 128, x : x + 128] for p in pictures for y in (0, 128) for x in (0, 128)]
sigma = 4 + 36 * np.square(np.indices((128, 128)) / 64 - 1).mean(axis=0)
noisy = add_noise(clean, sigma, random_state=0)
for name, model in ("λ", scalar), ("λ(x)", mapped.set_params(map_grid=7)):
    score = model.fit(noisy[:20], clean[:20]).score(noisy[20:], clean[20:])
    print(f"20 pairs with one noise pattern, {name}: {score:.2f} dB on other pictures")
plot.fidelity_map(mapped).savefig("fidelity_map.png", dpi=80)
