"""The blind cascade for pictures and films in PyTorch: a copy of ``nlmlearn.cascade``.

Images are (crops, channels, y, x) of whole cells. Parameters keep the package's names and shapes.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from nlmlearn.cascade import problem
from nlmlearn.cascade.design import LARGEST_FEATURE, MAPS, Design
from nlmlearn.cascade.filters import ANALYSIS_SIZE
from nlmlearn.cascade.network import GATE_GAIN
from nlmlearn.graph.grid import half_window

Named = Mapping[str, Tensor]
Operator = Callable[[Tensor], Tensor]


class Inputs(NamedTuple):
    """What a network sees: the fields of ``Context``, and for films those of ``Neighbours``."""

    image: Tensor
    local: Tensor
    maps: Tensor
    numbers: Tensor
    differences: Tensor | None = None
    noise: Tensor | None = None


def _mixed(cells: Tensor, matrix: Tensor) -> Tensor:
    """Make features of (crops, y, x, inputs). A product for each row keeps a GPU busy."""
    rows = cells.flatten(0, 1)
    mixed = torch.bmm(rows, matrix.expand(len(rows), -1, -1))
    return mixed.unflatten(0, cells.shape[:2]).permute(0, 3, 1, 2)


def _analysed(image: Tensor, weights: Tensor) -> Tensor:
    """Filter by matrix products, which keep all of float32's digits; a convolution may not."""
    padded = F.pad(image, [ANALYSIS_SIZE // 2 - 1] * 4, "reflect")
    patches = padded.unfold(2, ANALYSIS_SIZE, 2).unfold(3, ANALYSIS_SIZE, 2)
    return _mixed(patches.permute(0, 2, 3, 1, 4, 5).flatten(3), weights.flatten(0, -2))


def _convolved(features: Tensor, p: Named, name: str) -> Tensor:
    return F.conv2d(features, p[name].permute(3, 2, 0, 1), p[f"{name}_bias"], padding=1)


def _scale(design: Design, p: Named, scale: int, features: Tensor) -> Tensor:
    def blocks(features: Tensor, way: str) -> Tensor:
        for name in design.block_names(scale, way):
            hidden = _convolved(features, p, f"{name}.expand").relu()
            features = features + _convolved(hidden, p, f"{name}.reduce")
        return features

    features = blocks(features, "down")
    if scale < len(design.widths) - 1:
        coarse = F.conv2d(features, p[f"descend{scale}"].permute(3, 2, 0, 1), stride=2)
        coarse, up = _scale(design, p, scale + 1, coarse), p[f"ascend{scale}"].permute(0, 3, 1, 2)
        features = features + F.conv_transpose2d(coarse, up, stride=2)
    return blocks(features, "up")


def _set_up(design: Design, p: Named, seen: Inputs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the problem's data, guides and log λ, and the sharpness of its graph."""
    image, analysis = seen.image, p["analysis"] - p["analysis"].mean((1, 2, 3), keepdim=True)
    features = _analysed(image - image.mean((2, 3), keepdim=True), analysis) / seen.local
    if seen.differences is not None and seen.noise is not None:
        scores = seen.differences.flatten(1, 2) / seen.noise
        features = features + _analysed(scores, p["temporal"])
    told = _mixed(seen.maps.permute(0, 2, 3, 1), p["context"][0, 0])
    told = told + (seen.numbers @ p["spectrum"])[..., None, None]
    features = features.clamp(-LARGEST_FEATURE, LARGEST_FEATURE) + told
    features = _scale(design, p, 0, features)
    maps = F.pixel_shuffle(_convolved(features, p, "head"), 2).contiguous()
    raw, log_fidelity, first, second = maps.chunk(MAPS, 1)
    share, start = F.interpolate(seen.local, scale_factor=2), image
    if seen.differences is not None:
        gates = F.pixel_shuffle(_convolved(features, p, "gates"), 2)
        start = start + GATE_GAIN * (gates[:, None] * seen.differences).sum(2)
    data = start + share * raw.clamp(-problem.LARGEST_CORRECTION, problem.LARGEST_CORRECTION)
    gains = p["guide_gain"][..., None, None]
    guides = torch.cat([share * first + gains[0] * data, share * second + gains[1] * image], 1)
    return data, guides, log_fidelity, 1 / share


def _neighbours(padded: Tensor, corners: Tensor, rows: int, columns: int) -> Tensor:
    """Return the (crops, channels, edges, y, x) windows of an image that start at ``corners``."""
    y, x = (
        first[:, None] + torch.arange(n, device=corners.device)
        for first, n in zip(corners.T, (rows, columns), strict=True)
    )
    return padded[:, :, y[:, :, None], x[:, None]]


def _squares(guides: Tensor, corners: Tensor, reach: int) -> Tensor:
    """Return each edge's squared difference, with a mirrored rim of one pixel for the patches."""
    padded = F.pad(guides, [reach + 1] * 4, "reflect")
    own = padded[:, :, None, reach:-reach, reach:-reach]
    return (own - _neighbours(padded, corners, *own.shape[3:])).square().sum(1)


def _weights(squares: Tensor, ends: Tensor, taps: Tensor, edges: Tensor) -> Tensor:
    """Return the edges' weights. ``ends`` is the product of their sharpness, or 0 outside."""
    middle, side, centre = taps
    down = middle * squares[:, :, 1:-1] + side * (squares[:, :, :-2] + squares[:, :, 2:])
    patches = middle * down[..., 1:-1] + side * (down[..., :-2] + down[..., 2:])
    distance = (patches + centre * squares[:, :, 1:-1, 1:-1]) * ends
    bias, scale = edges[..., None, None]
    return (bias - scale * distance).exp() * (ends > 0)


def _graph(
    guides: Tensor, sharpness: Tensor, taps: Tensor, edges: Tensor, corners: Tensor, reach: int
) -> Tensor:
    ends = sharpness * _neighbours(F.pad(sharpness, [reach] * 4), corners, *guides.shape[2:])[:, 0]
    return _weights(_squares(guides, corners, reach), ends, taps, edges)


def _jumps(image: Tensor, corners: Tensor, reach: int) -> Tensor:
    return image[:, :, None] - _neighbours(F.pad(image, [reach] * 4), corners, *image.shape[2:])


def _laplacian(weights: Tensor, image: Tensor, shifts: Tensor) -> Tensor:
    """Multiply by diag(η) − Γ, as :func:`.product.laplacian` does on a GPU."""
    flat = image.flatten(2)
    others = (torch.arange(flat.shape[2]) + shifts[:, None]).clamp(0, flat.shape[2] - 1)
    jumps = flat[:, :, None] - flat[:, :, others]
    return (weights.flatten(2)[:, None] * jumps).sum(2).view(image.shape)


def _by_weights(state: Tensor, adjoint: Tensor, corners: Tensor, reach: int) -> Tensor:
    """Each edge is stored at both of its ends, and each copy takes half of its derivative."""
    return -0.5 * (_jumps(state, corners, reach) * _jumps(adjoint, corners, reach)).sum(1)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((2, 3), keepdim=True)


def _step(
    product: Tensor, inverse: Tensor, goal: Tensor, values: Tensor, residual: Tensor, way: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Take one step of conjugate gradients, in the planes that have not reached their ``goal``."""
    scaled = inverse * residual
    energy, goes_on = _dot(scaled, residual), _dot(scaled, scaled) > goal
    length = torch.where(goes_on, energy / _dot(way, product), 0)
    residual = residual - length * product
    scaled = inverse * residual
    carry = torch.where(goes_on, _dot(scaled, residual) / energy, 0)
    return values + length * way, residual, scaled + carry * way


class _Solve(torch.autograd.Function):
    """Maps the weights, λ and the data to u − data. Its backward pass is the adjoint equation."""

    @staticmethod
    def forward(
        ctx: Any, weights: Tensor, fidelity: Tensor, data: Tensor, cascade: "Cascade", tol: Tensor
    ) -> Tensor:
        laplacian, solve = cascade.operators(weights.detach(), fidelity.detach(), tol)
        change = solve(-laplacian(data.detach()))
        ctx.solve, ctx.cascade = solve, cascade
        ctx.save_for_backward(fidelity, data, change)
        return change

    @staticmethod
    def backward(ctx: Any, *by: Tensor) -> tuple[Tensor | None, ...]:
        (fidelity, data, change), (by_change,) = ctx.saved_tensors, by
        adjoint = ctx.solve(by_change.contiguous())
        by_weights = ctx.cascade.by_weights(data + change, adjoint, *ctx.cascade.window)
        return by_weights, -adjoint * change, fidelity * adjoint - by_change, None, None


class Cascade:
    """A design on a device. A solve takes at most ``steps``; on a GPU its parts are compiled."""

    def __init__(self, design: Design, steps: int, device: torch.device) -> None:
        assert design.blind and design.slices == design.patch_radius == 1
        half = half_window(design.search, design.search, design.window)
        offsets, reach = np.concatenate([half, -half]), design.search[1]
        self.design, self._steps = design, steps
        self.window = torch.tensor(offsets[:, 1:] + reach, device=device), reach
        self._basis = torch.tensor(problem.offset_basis(offsets), device=device).float()
        self._offsets = torch.tensor(offsets[:, 1:], device=device).int()
        compiled: Any = partial(torch.compile, dynamic=False, disable=device.type == "cpu")
        self._graph, self.by_weights, self._step = map(compiled, (_graph, _by_weights, _step))
        self._laplacian = _laplacian
        if device.type != "cpu":
            from training.gpu.product import laplacian  # Only builds for a GPU come with Triton.

            self._laplacian = laplacian

    def operators(
        self, weights: Tensor, fidelity: Tensor, tol: Tensor
    ) -> tuple[Operator, Operator]:
        """Return diag(η) − Γ, and the inverse of diag(λ) + diag(η) − Γ."""
        inverse = 1 / (fidelity + weights.sum(1, keepdim=True))
        shifts = self._offsets[:, 0] * weights.shape[3] + self._offsets[:, 1]
        laplacian = partial(self._laplacian, weights.half().contiguous(), shifts=shifts)

        def solve(right: Tensor) -> Tensor:
            state = torch.zeros_like(right), right, inverse * right
            goal = tol**2 * _dot(state[2], state[2])
            for _ in range(self._steps):
                product = laplacian(state[2]) + fidelity * state[2]
                state = self._step(product, inverse, goal, *state)
            return state[0]

        return laplacian, solve

    def __call__(self, p: Named, seen: Inputs, tol: Tensor) -> Tensor:
        """Denoise crops, with solves that stop at the relative residual ``tol``."""
        data, guides, log_fidelity, sharpness = _set_up(self.design, p, seen)
        edges = torch.stack([self._basis @ p["bias"], (self._basis @ p["scale"]).exp()])
        taps = torch.cat([p["profile"], p["centre"]]).exp()
        weights = self._graph(guides.contiguous(), sharpness, taps, edges, *self.window)
        degree = weights.sum(1, keepdim=True) + problem.DEGREE_FLOOR
        offset, power, overshoot = p["fidelity"][..., None, None]
        exponent, largest = (
            power * degree.log() + offset + log_fidelity,
            problem.LARGEST_LOG_FIDELITY,
        )
        fidelity = exponent.clamp(-largest, largest).exp() + problem.FIDELITY_FLOOR * degree
        change: Tensor = _Solve.apply(weights, fidelity.contiguous(), data.contiguous(), self, tol)
        return data + (1 + overshoot) * change
