"""What both regressors share: the hold-out, validation, batches, lazy images and checkpoints."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold

from nlmlearn import BilevelNonlocalRegressor as Bilevel
from nlmlearn import NonlocalCascadeRegressor as Cascade
from nlmlearn import load_model
from nlmlearn.datasets import add_noise, make_pairs
from nlmlearn.learning.folds import scene_labels
from nlmlearn.learning.trainer import (
    Context,
    Limits,
    Progress,
    Steps,
    Validator,
)
from nlmlearn.metrics import ssim
from nlmlearn.model_file import ModelFileError

CASCADE = Cascade("fast", max_iter=8, crop_size=32, validation_fraction=0.25, random_state=0)
BATCHED = Bilevel(fidelity=30.0, batch_size=2, validation_fraction=0.25, random_state=0)
FOLDS = Cascade("fast", max_iter=8, crop_size=32, random_state=0)
MODELS = pytest.mark.parametrize("model", [CASCADE, BATCHED], ids=["cascade", "bilevel"])


@pytest.mark.slow
@MODELS
@pytest.mark.parametrize(
    "settings",
    [{}, {"strength": 0.8}, {"hot_pixels": "fill"}, {"missing": "fill"}, {"missing": "keep"}],
    ids=str,
)
def test_the_validation_score_is_the_score_of_the_held_out_pairs(model, settings, pairs):
    noisy, clean = pairs[0].copy(), pairs[1]
    noisy[:, 9, 9], noisy[:, 30:40, 30:40] = 3000, 50
    noisy[:, 20, 20] = np.nan if "missing" in settings else 0
    fitted = clone(model).set_params(**settings).fit(noisy, clean)
    held = fitted.validation_indices_
    assert len(held) == 2
    assert fitted.validation_score_ == pytest.approx(
        fitted.score(noisy[held], clean[held]), abs=1e-9
    )
    assert fitted.validation_score_ >= fitted.start_["validation_score"]


@pytest.mark.slow
@MODELS
@pytest.mark.parametrize("loss", ["self", "sure"])
def test_without_references_it_is_the_estimated_score(model, loss, pairs):
    fitted = clone(model).set_params(loss=loss).fit(pairs[0][:6], X_val=pairs[0][6:])
    assert fitted.validation_score_ == pytest.approx(fitted.score(pairs[0][6:]), abs=1e-9)


@MODELS
def test_with_the_ssim_as_loss_it_is_the_ssim(model, pairs):
    noisy, clean = pairs
    fitted = clone(model).set_params(loss="ssim").fit(noisy[:6], clean[:6], noisy[6:], clean[6:])
    assert fitted.validation_score_ == pytest.approx(ssim(clean[6:], fitted.transform(noisy[6:])))


def test_batches_stop_on_validation_and_keep_the_best(pairs):
    noisy, clean = pairs
    model = (
        clone(BATCHED)
        .set_params(n_iter_no_change=2)
        .fit(noisy[:6], clean[:6], noisy[6:], clean[6:])
    )
    scores = [row["validation_score"] for row in model.history_]
    assert np.argmax(scores) == len(scores) - 3 and "stopped improving" in model.stop_reason_
    assert model.score(noisy[6:], clean[6:]) == max(scores) > model.start_["validation_score"] + 1


def test_batches_warn_when_they_have_not_converged(pairs):
    with pytest.warns(ConvergenceWarning, match="batches still moved"):
        clone(BATCHED).set_params(max_iter=1).fit(*pairs)


@given(st.integers(2, 12), st.integers(1, 5))
def test_each_pass_of_batches_takes_no_image_twice(count, size):
    run = Progress(Steps(print, np.zeros(1)), Validator(), Limits(None), Context())
    size, taken = min(size, count), []
    for _ in range(count // size):
        taken += run.batch(count, size)
        run.history.append({})
    assert len(set(taken)) == len(taken) == count // size * size


@pytest.mark.slow
@MODELS
@pytest.mark.parametrize("seed", range(3))
def test_groups_and_shared_references_are_never_split(model, seed, pairs):
    clean = np.repeat(pairs[1], 2, axis=0)
    noisy, groups = add_noise(clean, 20, random_state=0), list("abbccdefghijklmn")
    scenes = np.array([0] * 6 + [1, 1, 2, 2, 3, 3, 4, 4, 5, 5])
    model = clone(model).set_params(random_state=seed, max_iter=0)
    for labels, whole in (None, np.arange(16) // 2), (groups, scenes):
        held = np.isin(np.arange(16), model.fit(noisy, clean, groups=labels).validation_indices_)
        assert held.any() and not set(whole[held]) & set(whole[~held])
    with pytest.raises(ValueError, match="one label for each of the 16"):
        model.fit(noisy, clean, groups=[1, 2])


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=12))
def test_scenes_are_the_finest_parts_that_split_no_label(labels):
    labels = np.array(labels)
    joined = (labels[:, None] == labels).any(axis=2)
    scenes = scene_labels(len(labels), labels.T.tolist(), [])
    reachable = np.linalg.matrix_power(joined.astype(float), len(labels)) > 0
    np.testing.assert_array_equal(scenes[:, None] == scenes, reachable)


@MODELS
def test_one_group_is_warned_of(model, pairs):
    with pytest.warns(UserWarning, match="one group"):
        clone(model).set_params(max_iter=0).fit(*pairs, groups=[0] * 8)


@MODELS
def test_a_search_passes_groups_on(model, pairs):
    groups, model = np.arange(8) // 2, clone(model).set_params(max_iter=0, validation_fraction=0.1)
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(model, {"strength": [1.0]}, cv=GroupKFold(2)).fit(
            *pairs, groups=groups
        )
    first, second = search.best_estimator_.validation_indices_
    assert groups[first] == groups[second]


@pytest.mark.slow
@MODELS
def test_dask_arrays_and_memory_maps_train_as_arrays_do(model, pairs, tmp_path):
    expected = clone(model).fit(*pairs).transform(pairs[0])
    np.save(tmp_path / "pairs.npy", pairs)
    for lazy in (
        da.from_array(np.array(pairs), (1, 2, 20, 48)),
        np.load(tmp_path / "pairs.npy", "r"),
    ):
        np.testing.assert_array_equal(clone(model).fit(*lazy).transform(pairs[0]), expected)


def test_nan_in_a_dask_array_is_named(pairs):
    noisy = pairs[0].copy()
    noisy[5, 3, 4] = np.nan
    with pytest.raises(ValueError, match="Image 5 of X.*NaN"):
        clone(CASCADE).fit(da.from_array(noisy), pairs[1])


@MODELS
@pytest.mark.filterwarnings("ignore:The optimiser reached")
@pytest.mark.slow
def test_memory_does_not_grow_with_a_lazy_set(model):
    (photo,) = make_pairs(["camera"])[1]

    def frame(index, sigma, gain):
        return gain * add_noise(np.roll(photo, 7 * index, 1), sigma, random_state=index)

    def peak(count):
        X, y = (
            da.stack(
                [
                    da.from_delayed(dask.delayed(frame)(i, *kind), photo.shape, "f")
                    for i in range(count)
                ]
            )
            for kind in ((20, 1), (0, 4))
        )
        tracemalloc.start()
        with dask.config.set(scheduler="synchronous"):
            clone(model).set_params(max_iter=2, n_threads=1, validation_fraction=0.02).fit(X, y)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2)
    assert peak(41) - peak(9) < 0.1 * 32 * 2 * photo.nbytes


class Killed(BaseException):
    pass


@pytest.mark.slow
@pytest.mark.parametrize("model", [CASCADE, FOLDS, BATCHED], ids=["cascade", "folds", "bilevel"])
def test_a_killed_run_goes_on_to_the_same_model(model, pairs, tmp_path, monkeypatch):
    model, path = clone(model).set_params(max_iter=6), tmp_path / "run"
    if isinstance(model, Bilevel):
        model.set_params(max_iter=30)
    expected, record = clone(model).fit(*pairs), Progress.record

    def killed_at_the_third(self, *arguments, **options):
        if len(self.history) == 2:
            raise Killed
        self._next_save = 0
        return record(self, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Progress, "record", killed_at_the_third)
        clone(model).fit(*pairs, checkpoint=path)
    with pytest.raises(ValueError, match="differs in: images"):
        clone(model).fit(pairs[0][1:], pairs[1][1:], checkpoint=path)
    with pytest.raises(ModelFileError, match="checkpoint of an unfinished fit"):
        load_model(path)
    # The batches come from the checkpoint's seed, so only a resumed run can end the same.
    resumed = clone(model).set_params(random_state=1).fit(*pairs, checkpoint=path)
    np.testing.assert_array_equal(resumed.transform(pairs[0]), expected.transform(pairs[0]))
    assert resumed.n_iter_ == expected.n_iter_ and not path.exists()


def test_a_checkpoint_never_replaces_a_model(pairs, tmp_path):
    clone(CASCADE).set_params(max_iter=0).fit(*pairs).save(tmp_path / "model")
    with pytest.raises(ValueError, match="is a model, not a checkpoint"):
        clone(CASCADE).fit(*pairs, checkpoint=tmp_path / "model")
    assert load_model(tmp_path / "model").n_iter_ == 0
