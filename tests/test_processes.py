"""Forks, threads, imports and the kernel cache."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest

from nlmlearn import NonlocalDenoiser, denoise
from nlmlearn.graph.threads import available_threads


def run(code):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout


def work(seed):
    image = np.random.default_rng(seed).normal(100, 10, (320, 320)).astype(np.float32)
    return NonlocalDenoiser(n_threads=2).fit_transform(image) + denoise(
        image, preset="fast", n_threads=2
    )


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_works_after_fork():
    expected = work(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(work, [0]).get(120), expected)


def test_works_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(work, range(4))), list(map(work, range(4))))


def test_honours_joblibs_cap():
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)([joblib.delayed(available_threads)()] * 2) == [1, 1]


def test_a_new_process_compiles_nothing_and_imports_no_extras():
    work(0)
    code = """
import sys, numpy as np
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    import nlmlearn
    assert not nlmlearn.graph.laplacian._multiply.signatures
    image = np.random.default_rng(0).normal(100, 10, (64, 64)).astype(np.float32)
    nlmlearn.denoise(nlmlearn.NonlocalDenoiser().fit_transform(image), 5, preset="fast")
print(len(compiled.buffer), sorted({"matplotlib", "dask", "cv2", "bm3d"} & set(sys.modules)))
"""
    assert run(code) == "0 []\n"


def test_runs_uncached_where_nothing_is_writable():
    code = """
import numpy as np
from numba.core import caching
def refuse(self):
    raise PermissionError("read-only")
caching._CacheLocator.ensure_cache_path = refuse
from nlmlearn.graph.matmul import Indexed, dense, gather
out = np.zeros((1, 1))
gather(Indexed(np.arange(9.0), np.array([2]), np.array([3])), dense(out))
print(out.item(), type(gather._cache).__name__)
"""
    assert run(code) == "5.0 NullCache\n"
