"""Train without clean images, in three ways, and write no_clean_images.png."""

from nlmlearn import NonlocalCascadeRegressor, denoise, plot
from nlmlearn.datasets import add_noise, make_synthetic_fingerprints

# The clean images only make the second shots, and score the results.
noisy, clean = make_synthetic_fingerprints(9, sigma=40, random_state=0)
second_shots = add_noise(clean, 40, random_state=1)

results = {"noisy": noisy[8], "untrained": denoise(noisy[8], preset="fast")}
for name, loss, sigma, targets in [
    ("blind spots", "self", None, None),
    ("SURE, known noise", "sure", 40, None),
    ("second noisy shots", "mse", None, second_shots[:8]),
]:
    model = NonlocalCascadeRegressor("fast", loss=loss, sigma=sigma, max_iter=50, random_state=0)
    results[name] = model.fit(noisy[:8], targets).transform(noisy[8])
    print(f"{name}: {model.score(noisy[8], clean[8]):.2f} dB on a held-out image")
plot.comparison(results, clean[8]).savefig("no_clean_images.png", dpi=80)
