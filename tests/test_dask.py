"""Lazy arrays, and training on a two-worker cluster on loopback."""

import os
import signal

import joblib
import numpy as np
import pytest
from sklearn.base import clone

from nlmlearn import BilevelNonlocalRegressor, NonlocalCascadeRegressor, NonlocalDenoiser, denoise
from nlmlearn.learning.monitor import Monitor
from nlmlearn.learning.workers import Workers
from nlmlearn.metrics import psnr

da = pytest.importorskip("dask.array", reason="needs the dask extra")
distributed = pytest.importorskip("distributed", reason="needs the dask extra")

ESTIMATORS = [
    BilevelNonlocalRegressor(fidelity=50.0, n_jobs=2),
    NonlocalCascadeRegressor("fast", max_iter=8, random_state=0, n_jobs=2),
]


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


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
        denoise(da.from_array(pair[0], chunks=80), 20, preset="fast").compute(scheduler="threads")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_cluster_gives_the_local_result_and_keeps_the_images(
    estimator, client, pairs, monkeypatch
):
    local = clone(estimator).set_params(n_jobs=None).fit(*pairs)
    requests, send = [], Workers._send

    def counting(self, function, arguments):
        requests.extend(a for a in arguments if hasattr(a, "scene"))
        return send(self, function, arguments)

    monkeypatch.setattr(Workers, "_send", counting)
    with joblib.parallel_config("dask"):
        spread = clone(estimator).fit(*pairs)
    np.testing.assert_array_equal(spread.transform(pairs[0]), local.transform(pairs[0]))
    assert 0 < sum(request.scene is not None for request in requests) < len(requests) / 2.5
    lazy = spread.transform(da.from_array(pairs[0][0])).compute()
    np.testing.assert_array_equal(lazy, local.transform(pairs[0][0]))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_worker_may_die_during_fit(estimator, client, pairs, monkeypatch):
    local = clone(estimator).set_params(n_jobs=None).fit(*pairs)
    client.wait_for_workers(2)
    victims, record = list(client.run(os.getpid).values())[:1], Monitor.record

    def kill_a_worker(self, *arguments, **options):
        if victims:
            os.kill(victims.pop(), signal.SIGTERM)
        return record(self, *arguments, **options)

    monkeypatch.setattr(Monitor, "record", kill_a_worker)
    with joblib.parallel_config("dask"):
        spread = clone(estimator).fit(*pairs)
    assert not victims and spread.n_iter_ > 1
    np.testing.assert_array_equal(spread.transform(pairs[0]), local.transform(pairs[0]))
