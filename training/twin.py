"""The package's network again, in PyTorch, whose bfloat16 convolutions train it faster.

The nonlocal solve and its adjoint are the package's own. A test holds the two to one result.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from nlmlearn.models.cascade.design import LARGEST_FEATURE, MAPS, Design
from nlmlearn.models.cascade.problem import LARGEST_CORRECTION, Problem, Setting, solve_problem
from training.batches import Batch

_GRAPH = ("fidelity", "profile", "centre", "bias", "scale")
_DORMANT = 1.7  # Standard deviations.


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, setting: Setting, *tensors: Tensor) -> Tensor:
        arrays = [tensor.detach().numpy() for tensor in tensors]
        context.named = dict(zip(_GRAPH, arrays[3:], strict=True))
        result, context.pullback = solve_problem(context.named, Problem(*arrays[:3]), setting)
        return torch.from_numpy(result)

    @staticmethod
    def backward(context: Any, *by_result: Tensor) -> tuple[Tensor | None, ...]:
        by_named = {name: np.zeros_like(value) for name, value in context.named.items()}
        by_problem = context.pullback(by_result[0].numpy(), by_named)
        return None, *map(torch.from_numpy, (*by_problem, *by_named.values()))


def _filter(features: Tensor, bank: Tensor, bias: Tensor | None = None, **options: int) -> Tensor:
    bank = bank.permute(3, 2, 0, 1).to(features.dtype, memory_format=torch.channels_last)
    return F.conv2d(features, bank, None if bias is None else bias.to(features.dtype), **options)


def _analyse(design: Design, p: Mapping[str, Tensor], noisy: Tensor) -> Tensor:
    rim = design.slices // 2
    padded = F.pad(noisy[None], (2, 2, 2, 2, rim, rim), "reflect")[0]
    stacked = padded.unfold(1, design.slices, 1).permute(1, 2, 3, 0, 4).flatten(3)
    bank = p["analysis"] - p["analysis"].mean((1, 2, 3), keepdim=True)
    return _filter(stacked.permute(0, 3, 1, 2), bank.flatten(0, 1).permute(1, 2, 0, 3), stride=2)


def _dormancy(features: Tensor, hidden: Tensor, bank: Tensor, bias: Tensor) -> Tensor:
    """Sum by how far the rectifiers' mean inputs lie below where they would seldom fire."""
    features, hidden = (a.detach()[:, :, 1::4, 1::4].float() for a in (features, hidden))
    spread = hidden.std((2, 3)).median(0).values + 1e-6
    mean = features.mean((2, 3)).median(0).values @ bank.sum((0, 1)) + bias
    return (-mean / spread - _DORMANT).relu().sum()


def _trunk(
    design: Design,
    p: Mapping[str, Tensor],
    features: Tensor,
    dormancy: list[Tensor] | None,
    scale: int = 0,
) -> Tensor:
    def blocks(x: Tensor, way: str) -> Tensor:
        for name in design.block_names(scale, way):
            layer = p[f"{name}.expand"], p[f"{name}.expand_bias"]
            hidden = _filter(x, *layer, padding=1)
            if dormancy is not None:
                dormancy.append(_dormancy(x, hidden, *layer))
            x = x + _filter(
                hidden.relu_(), p[f"{name}.reduce"], p[f"{name}.reduce_bias"], padding=1
            )
        return x

    features = blocks(features, "down")
    if scale == 2:
        return features
    coarse = _filter(features, p[f"descend{scale}"], stride=2)
    coarse = _trunk(design, p, coarse, dormancy, scale + 1)
    fine = _filter(coarse, p[f"ascend{scale}"].permute(0, 3, 1, 2).flatten(1)[None, None])
    return blocks(features + F.pixel_shuffle(fine, 2), "up")


def forward(
    design: Design,
    p: Mapping[str, Tensor],
    batch: Batch,
    precision: torch.dtype = torch.float32,
    solve: bool = True,
    dormancy: list[Tensor] | None = None,
) -> Tensor:
    """Denoise a batch whose sides are multiples of 8; ``dormancy`` gains a term per block."""
    noisy, local = torch.from_numpy(batch.noisy), None
    features = _analyse(design, p, noisy)
    if batch.context is not None:
        cells, told, numbers = map(torch.from_numpy, batch.context)
        features = features / cells[:, None]
        local = cells.repeat_interleave(2, 1).repeat_interleave(2, 2)
    features = features.to(precision).clamp(-LARGEST_FEATURE, LARGEST_FEATURE)
    if batch.context is not None:
        told = torch.cat(
            [told.permute(1, 2, 3, 0), numbers[:, None, None].expand(*cells.shape, -1)], 3
        )
        bank = torch.cat([p["context"][0, 0], p["spectrum"]])
        features = features + _filter(told.to(precision).permute(0, 3, 1, 2), bank[None, None])
    head = _filter(_trunk(design, p, features, dormancy), p["head"], p["head_bias"], padding=1)
    maps = F.pixel_shuffle(head, 2).transpose(0, 1)
    maps = maps.to(noisy.dtype, memory_format=torch.contiguous_format)
    correction, log_fidelity, first, second = maps.unflatten(0, (MAPS, -1)).unbind()
    correction = correction.clamp(-LARGEST_CORRECTION, LARGEST_CORRECTION)
    if local is not None:
        correction, first, second = correction * local, first * local, second * local
    data, gains = noisy + correction, p["guide_gain"][..., None, None, None]
    if not solve:
        return data
    guides = torch.cat([gains[0] * data + first, gains[1] * noisy + second])
    setting = Setting(
        design.search, design.solver_tol, None if local is None else 1 / local.numpy()
    )
    result: Tensor = _Solve.apply(
        setting, data, guides, log_fidelity, *(p[name] for name in _GRAPH)
    )
    return result
