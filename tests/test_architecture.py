"""What docs/architecture.md claims."""

import ast
import re
import subprocess
import sys
import traceback
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import numba
import numpy as np
import pytest

from benchmarks.ablation.rules import RULES
from nlmlearn import BilevelNonlocalRegressor, denoise
from nlmlearn.graph import assembly, laplacian, solver
from nlmlearn.noise.models import Noise
from nlmlearn.paper import equations
from nlmlearn.protocol import Model
from nlmlearn.runtime import matmul, winograd

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "nlmlearn"
TREES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        file.read_text("utf-8")
    )
    for file in PACKAGE.rglob("*.py")
    if file.parent != PACKAGE or not file.name.startswith("__")
}


def package_of(module):
    return module.partition(".")[0]


def imported_names(tree):
    """Yield the (module, name, local name) of each import from the package, wherever it stands."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            if node.module.startswith("nlmlearn."):
                module = node.module.removeprefix("nlmlearn.")
                yield from ((module, a.name, a.asname or a.name) for a in node.names)
        elif isinstance(node, ast.Import):
            assert not any(alias.name.startswith("nlmlearn.") for alias in node.names)


IMPORTS = {
    module: {f"{m}.{name}" if f"{m}.{name}" in TREES else m for m, name, _ in imported_names(tree)}
    for module, tree in TREES.items()
}


def test_imports_point_down_the_table():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    depth = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    depth |= dict.fromkeys(("_types", "_choices", "_version"), len(rows))
    pairs = {(package_of(a), package_of(b)) for a in IMPORTS for b in IMPORTS[a]}
    assert [(a, b) for a, b in pairs if depth[b] < depth[a]] == []
    assert [(a, b) for a, b in pairs if a != b and (b, a) in pairs] == []


def test_no_modules_import_each_other_in_a_cycle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(TREES)


def test_only_loading_reaches_the_earlier_formats():
    users = {m for m in IMPORTS if "_compat" in map(package_of, IMPORTS[m])}
    assert {m for m in users if package_of(m) != "_compat"} == {"estimators.restoring"}
    at_the_top = ast.Module([node for tree in TREES.values() for node in tree.body], [])
    at_the_top.body = [node for node in at_the_top.body if isinstance(node, ast.ImportFrom)]
    assert not [found for found in imported_names(at_the_top) if "restoring" in str(found)]


def type_tests(tree):
    """Yield the expressions that name classes in tests of type."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            yield node.args[1]
        elif isinstance(node, ast.Compare) and ast.unparse(node.left).startswith("type("):
            yield from node.comparators
        elif isinstance(node, ast.MatchClass):
            yield node.cls


def test_no_package_tests_the_type_of_anothers_models_or_noise():
    found = []
    for module, tree in TREES.items():
        homes = {local: (home, name) for home, name, local in imported_names(tree)}
        names = {n.id for test in type_tests(tree) for n in ast.walk(test) if hasattr(n, "id")}
        for home, name in (homes[local] for local in names & homes.keys()):
            kind = getattr(import_module(f"nlmlearn.{home}"), name)
            if isinstance(kind, type) and issubclass(kind, Model | Noise):
                found.append((package_of(module), package_of(home), name))
    assert ("noise", "noise", "NoiseMap") in found  # The search finds such tests.
    assert [each for each in found if each[0] != each[1]] == []


def test_the_way_from_fit_to_the_solves_is_short_and_plain(pairs, monkeypatch):
    ways = {}

    def traced(equation):
        def solve(*arguments):
            files = (Path(frame.filename) for frame in traceback.extract_stack())
            ways[equation.__name__] = [file for file in files if PACKAGE in file.parents]
            return equation(*arguments)

        return solve

    for equation in equations.state_equation, equations.adjoint_equation:
        monkeypatch.setattr(equations, equation.__name__, traced(equation))
    BilevelNonlocalRegressor(preset=None, n_threads=1).fit(*pairs)
    assert len(ways["adjoint_equation"]) <= 21 and len(ways["state_equation"]) <= 34
    stages = {file.stem for way in ways.values() for file in way if file.parent.name == "stages"}
    assert stages == {"image_noise", "sequence", "stabilisation"}


def test_the_papers_classes_load_no_films_fingerprints_or_image_formats():
    code = "import sys; from nlmlearn import BilevelNonlocalRegressor; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    packages = {name.split(".")[1] for name in loaded if name.startswith("nlmlearn.")}
    assert "paper" in packages and not packages & {"film", "fingerprint", "io", "_compat"}


@pytest.mark.parametrize(
    "kernel",
    [
        assembly._assemble,
        laplacian.multiply_range,
        solver.iterate,
        matmul._multiply,
        winograd._convolve,
    ],
)
def test_hot_loops_do_vector_arithmetic(kernel):
    denoise(np.random.default_rng(0).normal(size=(64, 64)), 1, preset="fast")
    # Cached code cannot be inspected.
    fresh = numba.njit(kernel.signatures[0], error_model="numpy")(kernel.py_func)
    lines = fresh.inspect_llvm(kernel.signatures[0]).splitlines()
    products = [line for line in lines if " fmul " in line]
    assert sum(" x float>" in line or " x double>" in line for line in products) > len(products) / 2


def test_the_ablation_can_switch_off_each_rule():
    for name, rule in RULES.items():
        source = rule.file(ROOT).read_text("utf-8")
        assert source.count(rule.text) == 1, name
        assert ast.dump(ast.parse(source.replace(rule.text, rule.without))) != ast.dump(
            ast.parse(source)
        )
