"""Compare local and nonlocal denoisers in one grid search; write compare_methods.png."""

from importlib.util import find_spec

from matplotlib import pyplot as plt
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from nlmlearn import BilevelNonlocalRegressor, NonlocalCascadeDenoiser, NonlocalDenoiser
from nlmlearn.baselines import FunctionDenoiser, NLMeansDenoiser, TGVDenoiser, TVDenoiser
from nlmlearn.datasets import make_pairs
from nlmlearn.metrics import psnr_scorer

noisy, clean = make_pairs(sigma=25, size=128, random_state=0)
candidates = [
    {"denoise": [TVDenoiser(), TGVDenoiser()], "denoise__weight": [12, 18, 24]},
    {"denoise": [NLMeansDenoiser()], "denoise__h": [0.5, 0.7]},
    {"denoise": [BilevelNonlocalRegressor()]},
    {"denoise": [NonlocalDenoiser()], "denoise__preset": [None, "pretrained"]},
    {"denoise": [NonlocalCascadeDenoiser()], "denoise__preset": ["fast", "balanced"]},
]
if find_spec("bm3d"):  # It comes with the extra "benchmark".
    from bm3d import bm3d

    candidates.append({"denoise": [FunctionDenoiser(bm3d)], "denoise__sigma_psd": [25]})
pipeline = Pipeline([("denoise", TVDenoiser())])
search = GridSearchCV(pipeline, candidates, scoring=psnr_scorer, cv=2, n_jobs=2).fit(noisy, clean)

results, scores = search.cv_results_, {}
for score, settings in zip(results["mean_test_score"], results["params"], strict=True):
    method = getattr(settings["denoise"], "func", type(settings["denoise"])).__name__
    options = (f"{k.removeprefix('denoise__')}={v}" for k, v in settings.items() if k != "denoise")
    label = " ".join([method, *options])
    scores[label] = score
    print(f"{score:.2f} dB  {label}")

figure, axis = plt.subplots(figsize=(8, 4), layout="constrained")
axis.plot(list(scores.values()), list(scores), "o")
axis.set_xlabel("PSNR on the held-out images, dB")
axis.grid(alpha=0.3)
figure.savefig("compare_methods.png", dpi=90)
