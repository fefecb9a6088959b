"""Compare local and nonlocal denoisers in one grid search."""

from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from nlmlearn import BilevelNonlocalRegressor, NonlocalCascadeRegressor
from nlmlearn.baselines import TGVDenoiser, TVDenoiser
from nlmlearn.datasets import make_pairs
from nlmlearn.metrics import psnr_scorer

noisy, clean = make_pairs(sigma=25, size=128, random_state=0)
candidates = [
    {"denoise": [TVDenoiser(), TGVDenoiser()], "denoise__weight": [12, 18, 24]},
    {"denoise": [BilevelNonlocalRegressor()], "denoise__patch_radius": [1, 2]},
    {"denoise": [NonlocalCascadeRegressor(max_iter=0)], "denoise__preset": ["fast", "balanced"]},
]
pipeline = Pipeline([("denoise", TVDenoiser())])
search = GridSearchCV(pipeline, candidates, scoring=psnr_scorer, cv=2, n_jobs=2).fit(noisy, clean)

results = search.cv_results_
for score, settings in zip(results["mean_test_score"], results["params"], strict=True):
    method = type(settings["denoise"]).__name__
    options = (f"{k.removeprefix('denoise__')}={v}" for k, v in settings.items() if k != "denoise")
    print(f"{score:.2f} dB  {method}", *options)
