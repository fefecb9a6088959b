"""scikit-learn's conventions, checks and meta-estimators."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.callback import ScoringMonitor
from sklearn.datasets import load_digits
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from nlmlearn import BilevelNonlocalRegressor, NonlocalCascadeRegressor, NonlocalDenoiser
from nlmlearn.baselines import TGVDenoiser, TVDenoiser
from nlmlearn.datasets import add_noise
from nlmlearn.metrics import psnr_scorer, ssim_scorer

# The regressors here stop after two iterations, to be quick.
pytestmark = pytest.mark.filterwarnings("ignore:The optimiser reached max_iter")
FLAT = {"image_shape": (1, -1)}
REGRESSORS = [
    BilevelNonlocalRegressor(tol=0.05, batch_size=4, max_iter=2, random_state=0),
    NonlocalCascadeRegressor("fast", max_iter=2, batch_size=1, random_state=0),
]
#: What the regressors cannot pass with loss="sure", which takes any y; see docs/scikit-learn.md.
CANNOT_PASS = {
    "check_regressors_train": "the prediction has the shape of X, not of a 1-D y",
    "check_regressor_multioutput": "y has 5 columns and X has 10, but a pair has one shape",
    "check_supervised_y_no_nan": "labels are ignored, so infinite ones are not refused",
    "check_sample_weight_equivalence_on_dense_data": "repeated images get other random draws",
}


def failures(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert len(results) > 40
    return {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}


@pytest.mark.parametrize(
    "estimator",
    [NonlocalDenoiser(**FLAT), TVDenoiser(**FLAT), TGVDenoiser(solver_max_iter=20, **FLAT)],
)
@pytest.mark.filterwarnings("ignore::nlmlearn.DataShiftWarning")
def test_denoisers_pass_every_check(estimator):
    assert failures(estimator) == {}


@pytest.mark.parametrize("estimator", REGRESSORS)
def test_regressors_fail_only_the_listed_checks(estimator):
    assert failures(clone(estimator).set_params(loss="sure", **FLAT)).keys() == CANNOT_PASS.keys()


@pytest.mark.parametrize("estimator", REGRESSORS)
def test_supervised_regressors_fail_checks_only_for_want_of_images_in_y(estimator):
    for name, error in failures(clone(estimator).set_params(**FLAT)).items():
        causes = f"{error} {error.__cause__} {error.__context__}"
        assert "one label per sample" in causes or name in CANNOT_PASS, name


@pytest.mark.parametrize("estimator", [NonlocalDenoiser(), *REGRESSORS])
def test_clone_pickle_and_cross_validation(estimator, pairs):
    noisy, clean = pairs
    model = clone(estimator).fit(noisy, clean)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(noisy), model.transform(noisy))
    np.testing.assert_array_equal(clone(model).fit_transform(noisy, clean), model.transform(noisy))
    scores = cross_val_score(estimator, list(noisy), list(clean), cv=2)
    np.testing.assert_array_equal(
        scores, cross_val_score(estimator, *pairs, cv=2, scoring=psnr_scorer)
    )
    assert scores.min() > 27


def test_one_search_compares_methods_in_parallel(pairs):
    methods = [NonlocalDenoiser(1e6), TVDenoiser(), TGVDenoiser(), *REGRESSORS]
    search = GridSearchCV(
        Pipeline([("denoise", NonlocalDenoiser())]),
        {"denoise": methods},
        scoring={"psnr": psnr_scorer, "ssim": ssim_scorer},
        refit="psnr",
        cv=2,
        n_jobs=2,
    ).fit(*pairs)
    untouched, *others = search.cv_results_["mean_test_psnr"]
    assert untouched == pytest.approx(20 * np.log10(255 / 20), abs=0.2)
    assert min(others) > 27 and search.best_index_ == 4


def test_before_a_classifier():
    clean, labels = (part[:400] for part in load_digits(return_X_y=True))
    noisy, shape = add_noise(clean, 2, random_state=0), {"image_shape": (8, 8)}
    fitted = clone(REGRESSORS[0]).set_params(**shape).fit(noisy, clean)
    unsupervised = clone(fitted).set_params(loss="sure", sigma=2)
    for step in NonlocalDenoiser(sigma=2, **shape), unsupervised, FrozenEstimator(fitted):
        pipeline = make_pipeline(step, RidgeClassifier()).fit(noisy[:300], labels[:300])
        assert pipeline.score(noisy[300:], labels[300:]) > 0.75


class StopAtOnce:
    def __init__(self):
        self.events = []

    def setup(self, estimator, context):
        self.events.append("setup")

    def on_fit_task_begin(self, estimator, context):
        pass

    def on_fit_task_end(self, estimator, context, *, X=None, fitted_estimator=None):
        self.events.append((context.task_name, fitted_estimator.transform(X).shape))
        return True

    def teardown(self, estimator, context):
        self.events.append("teardown")


@pytest.mark.parametrize("estimator", REGRESSORS)
def test_callbacks_see_each_iteration_and_can_stop(estimator, pairs):
    callback = StopAtOnce()
    model = clone(estimator).set_params(max_iter=9).set_callbacks(callback).fit(*pairs)
    assert model.n_iter_ == 1 and "callback" in model.stop_reason_
    shape = pairs[0].shape
    assert callback.events == ["setup", ("iteration", shape), ("fit", shape), "teardown"]


@pytest.mark.parametrize("estimator", REGRESSORS)
def test_scikit_learns_own_callbacks(estimator, pairs):
    monitor = ScoringMonitor(scoring={"psnr": psnr_scorer})
    model = clone(estimator).set_callbacks(monitor).fit(*pairs)
    assert len(monitor.get_logs().data) == model.n_iter_ + 1
