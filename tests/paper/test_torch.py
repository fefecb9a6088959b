"""The PyTorch layer and module. They are skipped without PyTorch."""

import doctest
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from reference import dense_solve

from nlmlearn import denoise

torch = pytest.importorskip("torch", reason="needs the extra 'torch'")
from nlmlearn import torch as layers  # noqa: E402
from nlmlearn.torch import Denoiser, nonlocal_solve  # noqa: E402


def draw(*shape, low=0.0):
    generator = torch.Generator().manual_seed(len(shape) + sum(shape))
    return (low + torch.rand(shape, generator=generator, dtype=torch.float64)).requires_grad_()


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("weights", [(), (3, 3)])
@pytest.mark.parametrize("guided", [False, True])
def test_the_solve_is_the_dense_one(count, weights, guided):
    noisy, fidelity, w = draw(count, 2, 7, 6), draw(count, 1, 7, 6, low=0.3), draw(*weights)
    guide = draw(count, 3, 7, 6) if guided else noisy
    result = nonlocal_solve(noisy, fidelity, w, guide if guided else None, search_radius=2)
    arrays = (tensor.detach().numpy() for tensor in (noisy, fidelity, guide, result))
    for f, by_pixel, g, u in zip(*arrays, strict=True):
        expected = dense_solve(f, by_pixel[0], w.detach().numpy(), 1, 2, guide=g)
        np.testing.assert_allclose(u, expected, atol=1e-11)


@pytest.mark.parametrize(
    ("fidelity", "weights", "guide", "radius"),
    [
        ((), (), None, 1),
        ((2, 2, 4, 5), (3, 3), (2, 1, 4, 5), 1),
        ((2, 1, 1), (9,), None, 1),
        ((1,), (1,), (2, 3, 4, 5), 0),
    ],
)
def test_gradcheck(fidelity, weights, guide, radius):
    inputs = [draw(2, 2, 4, 5), draw(*fidelity, low=0.3), draw(*weights, low=0.1)]
    inputs += [draw(*guide)] if guide else []
    assert torch.autograd.gradcheck(
        lambda *tensors: nonlocal_solve(*tensors, patch_radius=radius, search_radius=2), inputs
    )


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e4, 3e4), (1e-6, 0)])
def test_float32_agrees_with_float64_on_any_scale(scale, offset):
    found = []
    for dtype in torch.float32, torch.float64:
        noisy = (scale * draw(2, 1, 20, 20) + offset).detach().to(dtype).requires_grad_()
        weight = torch.tensor(0.5 / scale**2, dtype=dtype, requires_grad=True)
        result = nonlocal_solve(noisy, 2.0, weight)
        (1e-12 * result * draw(20, 20).detach()).sum().backward()
        found.append([(result - noisy).detach(), noisy.grad, weight.grad])
    for narrow, wide in zip(*found, strict=True):
        assert (narrow - wide).abs().max() < 1e-3 * wide.abs().max()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_tensors_keep_their_dtype_and_device(dtype):
    noisy = draw(2, 3, 12, 12).detach().to(dtype).transpose(2, 3).requires_grad_()
    fidelity = torch.tensor(1.0, requires_grad=True)
    result = nonlocal_solve(noisy, fidelity, 0.1)
    result.square().sum().backward()
    for tensor in result, noisy.grad, Denoiser("fast")(noisy, 0.1):
        assert (tensor.dtype, tensor.device, tensor.shape) == (dtype, noisy.device, noisy.shape)
    assert fidelity.grad.dtype == torch.float32


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noisy": torch.ones(5, 5)}, r"shape \(N, C, H, W\)"),
        ({"noisy": torch.full((1, 1, 5, 5), torch.nan)}, "noisy contains NaN"),
        ({"fidelity": 0}, "must be positive"),
        ({"fidelity": torch.ones(3)}, "does not broadcast"),
        ({"kernel_weight": torch.ones(4)}, r"the shape \(3, 3\)"),
        ({"guide": torch.ones(1, 1, 4, 5)}, "only in their number of channels"),
        ({"search_radius": -1}, "search_radius must be"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"noisy": torch.ones(1, 1, 5, 5), "fidelity": 1, "kernel_weight": 1}
    with pytest.raises(ValueError, match=message):
        nonlocal_solve(**arguments | changes)


def test_the_module_is_denoise_with_each_form_of_sigma(pairs):
    noisy = pairs[0][:2, None].astype(np.float32)
    x, module = torch.tensor(noisy, requires_grad=True), Denoiser("fast")
    each = torch.tensor([10.0, 30.0])
    expected = [
        denoise(a, s, preset="fast", channel_axis=0) for a, s in zip(noisy, (10, 30), strict=True)
    ]
    for sigma in each, each.reshape(2, 1, 1, 1), each.reshape(2, 1, 1, 1).expand(x.shape):
        np.testing.assert_array_equal(module(x, sigma), expected)
    np.testing.assert_array_equal(module(x, torch.tensor([10.0]))[0], expected[0])
    np.testing.assert_array_equal(module(x), denoise(noisy, preset="fast", channel_axis=0))
    np.testing.assert_array_equal(module(x, 0), noisy)
    assert not module(x, 10).requires_grad


def test_the_examples_in_the_docstrings_run():
    failed, attempted = doctest.testmod(layers)
    assert attempted and not failed


@pytest.mark.slow
def test_the_rest_of_the_package_never_imports_it():
    code = """
import importlib, pkgutil, sys, nlmlearn
from nlmlearn import *
for module in pkgutil.walk_packages(nlmlearn.__path__, "nlmlearn."):
    if module.name not in ("nlmlearn.torch", "nlmlearn.__main__"):
        importlib.import_module(module.name)
sys.exit("torch" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def solved(noisy):
    return nonlocal_solve(noisy, 1.0, 0.5)


def penalty(noisy):
    (gradient,) = torch.autograd.grad(solved(noisy).sum(), noisy, create_graph=True)
    (gradient.square().sum() + noisy.sum()).backward()


@pytest.mark.parametrize(
    "derivative",
    [
        lambda x: torch.autograd.functional.jvp(solved, x, torch.ones_like(x)),
        lambda x: torch.autograd.functional.hessian(lambda v: solved(v).square().sum(), x),
        penalty,
    ],
)
def test_a_derivative_of_the_backward_pass_is_refused(derivative):
    with pytest.raises(RuntimeError, match="first derivatives in reverse mode only"):
        derivative(draw(1, 1, 4, 4))


def test_backward_frees_the_arrays_of_the_solve():
    noisy = draw(2, 1, 64, 64)
    solved(noisy).sum().backward()
    tracemalloc.start()
    loss = solved(noisy).sum()
    held = tracemalloc.get_traced_memory()[0]
    loss.backward()
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert left < held / 10


@pytest.mark.slow
@pytest.mark.parametrize("layer", [solved, lambda noisy: Denoiser("fast")(noisy, 0.1)])
def test_a_compiled_model_gives_the_eager_result(layer):
    def model(noisy):
        return layer(noisy * 2) + 1

    noisy = draw(1, 1, 16, 16).detach()
    torch.testing.assert_close(torch.compile(model, backend="aot_eager")(noisy), model(noisy))
