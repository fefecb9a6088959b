"""Lazy arrays, and training on a two-worker cluster on loopback."""

import os
import signal
import subprocess
import sys

import joblib
import numpy as np
import pytest
from skimage import data
from sklearn.base import clone

from nlmlearn import (
    BilevelNonlocalRegressor,
    DataShiftWarning,
    NonlocalCascadeRegressor,
    NonlocalDenoiser,
    denoise,
)
from nlmlearn.datasets import add_camera_noise
from nlmlearn.learning.trainer import Progress
from nlmlearn.learning.workers import Workers
from nlmlearn.metrics import psnr

da = pytest.importorskip("dask.array", reason="needs the dask extra")
distributed = pytest.importorskip("distributed", reason="needs the dask extra")

ESTIMATORS = [
    BilevelNonlocalRegressor(fidelity=50.0, n_jobs=2),
    NonlocalCascadeRegressor("fast", max_iter=3, random_state=0, n_jobs=2),
]


@pytest.fixture
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.usefixtures("float_products")
def test_a_lazy_array_stays_lazy_and_has_one_noise_level(pair):
    noisy, clean = pair
    noisy[:, :50] += 2 * (noisy - clean)[:, :50]  # Chunks alone would find other levels.
    reads = []
    lazy = da.from_array(noisy, chunks=(70, 50)).map_blocks(
        lambda b: reads.append(1) or b, meta=noisy[:0]
    )
    result = denoise(lazy, preset="fast")
    assert isinstance(result, da.Array) and result.chunks == lazy.chunks and not reads
    computed = result.compute(scheduler="threads")
    assert computed.dtype == result.dtype == np.float32
    assert np.abs(computed - denoise(noisy, preset="fast")).mean() < 0.1


@pytest.mark.parametrize(
    "options", [{}, {"channel_axis": 0}, {"spatial_ndim": 3, "search_radius": 1}]
)
def test_lazy_stacks_channels_and_volumes(pairs, options):
    noisy, clean = pairs
    lazy = da.from_array(noisy, chunks=(3, 30, 30))
    model = NonlocalDenoiser(**options).fit(lazy, da.from_array(clean))
    result = model.transform(lazy).compute(scheduler="threads")
    assert psnr(clean, result) == pytest.approx(psnr(clean, model.transform(noisy)), abs=0.01)


def test_a_bad_pixel_in_a_lazy_array_is_named(pair):
    pair[0][100, 100] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        denoise(da.from_array(pair[0], chunks=80), 20, missing="raise").compute(scheduler="threads")


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.slow
def test_a_cluster_gives_the_local_result_and_keeps_the_images(
    estimator, client, pairs, monkeypatch
):
    monkeypatch.setattr("nlmlearn.paper.stacking._STACK", 2 * pairs[0][0].size)
    local = clone(estimator).set_params(n_jobs=None).fit(*pairs)
    requests, send = [], Workers._send

    def counting(self, function, arguments):
        requests.extend(a for a in arguments if hasattr(a, "observation"))
        return send(self, function, arguments)

    monkeypatch.setattr(Workers, "_send", counting)
    with joblib.parallel_config("dask"):
        spread = clone(estimator).fit(*pairs)
    np.testing.assert_array_equal(spread.transform(pairs[0]), local.transform(pairs[0]))
    assert 0 < sum(request.observation is not None for request in requests) < len(requests) / 2.5
    lazy = spread.transform(da.from_array(pairs[0][0])).compute()
    np.testing.assert_array_equal(lazy, local.transform(pairs[0][0]))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_worker_may_die_during_fit(estimator, client, pairs, monkeypatch):
    local = clone(estimator).set_params(n_jobs=None).fit(*pairs)
    client.wait_for_workers(2, timeout=60)
    victims, record = list(client.run(os.getpid).values())[:1], Progress.record

    def kill_a_worker(self, *arguments, **options):
        if victims:
            os.kill(victims.pop(), signal.SIGTERM)
        return record(self, *arguments, **options)

    monkeypatch.setattr(Progress, "record", kill_a_worker)
    with joblib.parallel_config("dask"):
        spread = clone(estimator).fit(*pairs)
    assert not victims and spread.n_iter_ > 1
    np.testing.assert_array_equal(spread.transform(pairs[0]), local.transform(pairs[0]))


@pytest.mark.parametrize("options", [{"sigma": 10}, {}], ids=str)
def test_each_chunk_of_the_source_is_computed_once(options):
    loads = []

    def load(block_id=None):
        loads.append(block_id)
        return np.random.default_rng(block_id).normal(100, 10, (1, 40, 40)).astype("f4")

    source = da.map_blocks(
        load, chunks=((1, 1), (40,) * 3, (40,) * 3), meta=np.empty((0,) * 3, "f4")
    )
    denoise(source + 1, preset="fast", **options).compute(scheduler="synchronous")
    assert sorted(loads) == list(np.ndindex(2, 3, 3))


def test_chunks_give_the_eager_result_of_camera_noise():
    noisy = add_camera_noise(data.astronaut()[:250, :250], random_state=0)
    lazy = denoise(da.from_array(noisy, (90, 77, 1)), channel_axis=-1).compute(scheduler="threads")
    eager, clean = denoise(noisy, channel_axis=-1), data.astronaut()[:250, :250]
    assert np.std(lazy - clean) == pytest.approx(np.std(eager - clean), rel=0.005)
    # Each chunk's solver stops on its own, which leaves fine differences but no step at a border.
    steps = (lazy - eager).mean(axis=2)
    assert max(np.abs(steps.mean(axis=axis)).max() for axis in (0, 1)) < 0.15


def test_a_lazy_call_warns_as_an_eager_one(pair):
    lazy = NonlocalDenoiser(preset=None).fit(pair[0]).transform(da.from_array(pair[0] / 255, 80))
    with pytest.warns(DataShiftWarning, match="far from the fitted"):
        lazy.compute(scheduler="threads")


@pytest.mark.parametrize("chunks", [None, 80])
@pytest.mark.usefixtures("float_products")
def test_a_data_array_comes_back_as_one(chunks, pair):
    xarray = pytest.importorskip("xarray")
    coordinates = {"y": np.arange(160) * 0.5, "time": 3}
    plain = xarray.DataArray(pair[0], coordinates, ("y", "x"), "scan", {"units": "K"})
    array = plain.chunk(chunks) if chunks else plain
    model = BilevelNonlocalRegressor(tol=0.1).fit(array, array.copy(data=pair[1]))
    for run in model.transform, lambda image: denoise(image, preset="fast"):
        result = run(array)
        assert result.chunks == array.chunks
        xarray.testing.assert_identical(result.copy(data=pair[0]), plain)
        assert np.abs(result.compute(scheduler="threads").values - run(pair[0])).mean() < 0.1


def test_small_frames_are_read_once_and_only_when_asked_for(rng):
    frames, loads = rng.normal(100, 8, (6, 24, 24)), []

    def load(block_id=None):
        loads.append(block_id)
        return frames[block_id[0]][None]

    lazy = da.map_blocks(load, chunks=((1,) * 6, 24, 24), meta=frames[:0])
    result = denoise(lazy, preset="fast")
    assert not loads
    np.testing.assert_allclose(
        result.compute(scheduler="synchronous"), denoise(frames, preset="fast"), atol=1e-3
    )
    assert len(loads) == 6


def test_arrays_of_expressions():
    code = """
import dask.array as da, numpy as np
from nlmlearn import denoise
frames = np.random.default_rng(0).normal(100, 8, (3, 16, 16, 3))
results = [denoise(a, preset="fast", channel_axis=-1) for a in (da.asarray(frames), frames)]
np.testing.assert_allclose(results[0].compute(), results[1], atol=1e-3)
"""
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
