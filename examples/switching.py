"""One image through scikit-image's NL-means and through nlmlearn; write switching.png."""

from skimage.restoration import denoise_nl_means

from nlmlearn import denoise, plot
from nlmlearn.datasets import make_pairs
from nlmlearn.metrics import psnr

(noisy,), (clean,) = make_pairs(["camera"], sigma=25, size=256, random_state=0)
results = {
    "noisy": noisy,
    "scikit-image, told σ": denoise_nl_means(noisy, 5, 6, h=0.6 * 25, sigma=25),
    "nlmlearn, no settings": denoise(noisy),
}
for name, result in results.items():
    print(f"{name}: {psnr(clean, result):.2f} dB")
plot.comparison(results, clean).savefig("switching.png", dpi=80)
