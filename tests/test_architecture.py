"""What docs/architecture.md claims."""

import re
from pathlib import Path

import numba
import numpy as np
import pytest

from nlmlearn import denoise
from nlmlearn.graph import assembly, laplacian, matmul, solver

ROOT = Path(__file__).parent.parent


def test_imports_point_down_the_table():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    depth = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    upward = []
    for file in (ROOT / "nlmlearn").rglob("*.py"):
        part = file.relative_to(ROOT / "nlmlearn").parts[0].removesuffix(".py")
        if not part.startswith("_"):
            imported = re.findall(r"from nlmlearn\.([a-z]\w*)", file.read_text(encoding="utf-8"))
            upward += [(part, name) for name in imported if depth[name] < depth[part]]
    assert upward == [("estimators", "persistence")]


@pytest.mark.parametrize(
    "kernel", [assembly._assemble, laplacian._multiply, solver._step, matmul.multiply]
)
def test_hot_loops_use_vector_instructions(kernel):
    denoise(np.random.default_rng(0).normal(size=(40, 40)), 1, preset="fast")
    uncached = numba.njit(kernel.signatures[0], error_model="numpy")(kernel.py_func)
    code = uncached.inspect_asm(kernel.signatures[0])
    assert re.search(r"(fmadd\d+|mul)p[sd]\s|fmla\S*\s+v\d", code)
