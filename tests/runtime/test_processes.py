"""Forks, threads, imports and the kernel cache."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest

import nlmlearn
from nlmlearn import NonlocalDenoiser, denoise
from nlmlearn.runtime.properties import cached_property
from nlmlearn.runtime.threads import available_threads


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
    code = """
import sys, numpy as np
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    import nlmlearn.graph.laplacian
    assert not nlmlearn.graph.laplacian.multiply_range.signatures
    image = np.random.default_rng(0).normal(100, 10, (64, 64)).astype(np.float32)
    nlmlearn.denoise(nlmlearn.NonlocalDenoiser().fit_transform(image), 5, preset="fast")
optional = {"matplotlib", "dask", "cv2", "bm3d", "torch", "nibabel", "zarr"}
print(len(compiled.buffer), sorted(optional & set(sys.modules)))
"""
    image = np.random.default_rng(0).normal(100, 10, (64, 64)).astype(np.float32)
    denoise(NonlocalDenoiser().fit_transform(image), 5, preset="fast")
    assert run(code) == "0 []\n"


def test_denoise_does_not_import_the_slow_parts_of_scipy():
    code = """
import sys
from nlmlearn import denoise
print(sorted({"scipy.optimize", "scipy.signal", "scipy.stats"} & set(sys.modules)))
"""
    assert run(code) == "[]\n"


SCATTER = """
import numpy as np
from numba.core import event
from nlmlearn.runtime.matmul import Indexed, dense, scatter_add
out = np.zeros((1, 1))
with event.install_recorder("numba:compile") as compiled:
    scatter_add(dense(np.full((1, 1), 5.0)), Indexed(out[0], np.array([0]), np.array([0])))
print(out.item(), "compiled" if compiled.buffer else "cached")
"""


def test_runs_uncached_where_nothing_is_writable(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert run(SCATTER) == "5.0 compiled\n"


@pytest.mark.slow
def test_a_damaged_or_stale_cache_is_rebuilt(tmp_path, monkeypatch):
    copy = tmp_path / "nlmlearn"
    shutil.copytree(Path(nlmlearn.__file__).parent, copy, ignore=shutil.ignore_patterns("*.npz"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    assert run(SCATTER) == "5.0 compiled\n"
    (file,) = (tmp_path / "cache").rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:-99])
    assert [run(SCATTER), run(SCATTER)] == ["5.0 compiled\n", "5.0 cached\n"]
    with (copy / "runtime" / "simd.py").open("a") as source:
        source.write("# An upgrade.\n")
    assert run(SCATTER) == "5.0 compiled\n"
    assert not list(copy.rglob("*.nb?"))


def test_importing_and_help_load_nothing_heavy():
    code = """
import sys, nlmlearn.cli
try:
    nlmlearn.cli.main(["denoise", "--help"])
except SystemExit:
    print(sorted({"numpy", "numba", "sklearn", "scipy", "PIL"} & set(sys.modules)))
"""
    assert "--report" in (output := run(code)) and output.endswith("[]\n")


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs the users of POSIX")
def test_each_user_of_a_shared_cache_has_a_folder(tmp_path, monkeypatch):
    tmp_path.chmod(0o1777)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert [run(SCATTER), run(SCATTER)] == ["5.0 compiled\n", "5.0 cached\n"]
    assert os.listdir(tmp_path) == [f"nlmlearn-{os.geteuid()}"]


def test_a_thread_may_outlive_the_main_one():
    code = """
import threading
from nlmlearn.runtime.threads import thread_map
def work():
    threading.main_thread().join()
    print(thread_map(abs, [-1, -2], 2))
threading.Thread(target=work).start()
"""
    assert run(code) == "[1, 2]\n"


@pytest.mark.parametrize(
    ("before", "words"),
    [
        ("os.environ['NUMBA_DISABLE_JIT'] = '1'", "Unset NUMBA_DISABLE_JIT"),
        ("import numba; del numba.njit", "no attribute 'njit'"),
    ],
)
def test_a_failed_import_names_its_cause(before, words):
    attempt = "try:\n from nlmlearn import denoise\nexcept ImportError as error:\n print(error)"
    assert words in run(f"import os\n{before}\n{attempt}")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["caching.NullCache", "compiler.CompileResult._reduce"])
def test_kernels_compile_plainly_without_a_private_name_of_numba(name):
    code = f"""
import warnings, numpy as np
from numba.core import caching, ccallback, compiler  # Numba's own uses come first.
del {name}
with warnings.catch_warnings(record=True) as caught:
    from nlmlearn import denoise
print(caught[0].message)
print(denoise(np.random.default_rng(0).normal(100, 10, (40, 40)), sigma=10, preset="fast").std())
"""
    warning, spread = run(code).splitlines()
    expected = denoise(np.random.default_rng(0).normal(100, 10, (40, 40)), sigma=10, preset="fast")
    assert f"has no numba.core.{name}" in warning
    assert float(spread) == pytest.approx(expected.std(), rel=1e-3)


def test_a_star_import_leaves_the_standard_io_alone():
    names = {}
    exec("import io\nfrom nlmlearn import *", names)
    assert names["io"].__name__ == "io" and names["denoise"] is denoise
    assert nlmlearn.io.__name__ == "nlmlearn.io"


def test_versions_in_archives_do_not_share_a_cache(tmp_path, monkeypatch):
    package = Path(nlmlearn.__file__).parent
    monkeypatch.chdir(tmp_path)
    digests = set()
    for version in "ab":
        with zipfile.ZipFile(f"{version}.zip", "w") as archive:
            archive.writestr("nlmlearn/__init__.py", f"VERSION = {version!r}")
            for path in package.glob("runtime/*.py"):
                archive.write(path, path.relative_to(package.parent))
        code = "from nlmlearn.runtime.code_files import sources; print(sources())"
        digests.add(run(f"import sys; sys.path.insert(0, '{version}.zip'); {code}"))
    assert len(digests) == 2


def test_our_own_code_is_for_the_processor_that_numba_is_set_to(monkeypatch):
    monkeypatch.setenv("NUMBA_ENABLE_AVX", "0")
    code = "from nlmlearn.runtime.native import processor; print(processor()[1])"
    assert "+avx" not in run(code)


def test_a_cached_property_holds_no_lock_that_a_fork_could_inherit():
    entered, finish = threading.Event(), threading.Event()

    class Waiting:
        @cached_property
        def value(self):
            if not entered.is_set():
                entered.set()
                return finish.wait(10)
            return True

    with ThreadPoolExecutor(1) as pool:
        blocked = pool.submit(lambda: Waiting().value)
        entered.wait()
        assert Waiting().value
        finish.set()
        assert blocked.result()
