"""The product with the graph's Laplacian as a Triton kernel, which a solve spends most time in."""

import torch
import triton
import triton.language as tl
from torch import Tensor

_BLOCK = 256  # Pixels.


@triton.jit
def _product(
    weights: tl.tensor,
    image: tl.tensor,
    shifts: tl.tensor,
    out: tl.tensor,
    channels: tl.constexpr,
    edges: tl.constexpr,
    pixels: tl.constexpr,
    block: tl.constexpr,
) -> None:
    # A crop's channels are neighbours in the grid, so that they find its weights in the cache.
    channel, crop = tl.program_id(0), tl.program_id(2)
    at = tl.program_id(1) * block + tl.arange(0, block)
    first = (crop * channels + channel) * pixels
    own, total = tl.load(image + first + at), tl.zeros([block], tl.float32)
    for edge in tl.range(edges, loop_unroll_factor=4):
        # An edge that leaves the crop has no weight, so any pixel may stand for its other end.
        other = tl.minimum(tl.maximum(at + tl.load(shifts + edge), 0), pixels - 1)
        weight = tl.load(weights + (crop * edges + edge) * pixels + at).to(tl.float32)
        total += weight * (own - tl.load(image + first + other))
    tl.store(out + first + at, total)


def laplacian(weights: Tensor, image: Tensor, shifts: Tensor) -> Tensor:
    """Multiply crops by diag(η) − Γ. ``shifts`` are the edges' flat offsets, as int32."""
    (crops, channels, rows, columns), image = image.shape, image.contiguous()
    assert rows * columns % _BLOCK == 0 and weights.is_contiguous()
    out, grid = torch.empty_like(image), (channels, rows * columns // _BLOCK, crops)
    _product[grid](weights, image, shifts, out, channels, len(shifts), rows * columns, _BLOCK)
    return out
