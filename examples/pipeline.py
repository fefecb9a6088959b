"""Denoise handwritten digits before a classifier, in a scikit-learn pipeline."""

from scipy import ndimage
from sklearn.datasets import load_digits
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from nlmlearn import NonlocalDenoiser
from nlmlearn.datasets import add_noise

digits = load_digits()
enlarged = ndimage.zoom(digits.images[:900], (1, 3, 3), order=1).reshape(900, -1)
noisy, labels = add_noise(enlarged, 12, random_state=0), digits.target[:900]

# Each row is a flattened 24 × 24 image. The denoiser ignores the labels.
denoiser = NonlocalDenoiser(image_shape=(24, 24))
for name, model in {
    "classifier alone": KNeighborsClassifier(),
    "denoiser, then classifier": make_pipeline(denoiser, KNeighborsClassifier()),
}.items():
    print(f"{name}: accuracy {cross_val_score(model, noisy, labels, cv=3).mean():.3f}")
