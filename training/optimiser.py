"""Muon for filter banks and Adam for the rest, on whichever parameters have a gradient."""

from collections.abc import Mapping

import torch
from torch import Tensor

from nlmlearn.models.cascade.design import is_bank, matrix_shape
from nlmlearn.optimize.momentum import NEWTON_SCHULZ

_MOMENTUM, _SQUARES_MOMENTUM, _ADAM_SHARE = 0.9, 0.99, 0.5
_WEIGHT_DECAY = 0.02
# Scaling all of a graph's weights changes almost nothing, so without decay the small error of a
# truncated solve would push their logarithms along that direction for ever.
_BIAS_DECAY = 0.1
_CLIP = 2.0  # Gradients are cut to this multiple of their recent norm.


def _orthogonalise(matrix: Tensor, precision: torch.dtype) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T, precision).T
    a, b, c = NEWTON_SCHULZ
    x = (matrix / (matrix.norm() + 1e-30)).to(precision, memory_format=torch.contiguous_format)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.float()


class Optimiser:
    """Keeps the momenta of named parameters, and the recent gradient norm of each kind of batch."""

    def __init__(self, precision: torch.dtype) -> None:
        self.precision = precision
        self._moments: dict[str, tuple[Tensor, Tensor, Tensor]] = {}
        self._norms: dict[str, float] = {}

    @torch.no_grad()
    def step(self, parameters: Mapping[str, Tensor], kind: str, rate: float) -> None:
        """Move the parameters, and clear their gradients."""
        gradients = {key: p.grad for key, p in parameters.items() if p.grad is not None}
        for parameter in parameters.values():
            parameter.grad = None
        norm = float(torch.stack([gradient.norm() for gradient in gradients.values()]).norm())
        if not 0 < norm < float("inf"):
            return
        usual = self._norms.get(kind, norm)
        kept = min(norm, _CLIP * usual)
        self._norms[kind] = usual + 0.05 * (kept - usual)
        for key, gradient in gradients.items():
            parameter, name = parameters[key], key.rpartition("/")[2]
            if key not in self._moments:
                zeros = torch.zeros_like(parameter)
                self._moments[key] = zeros, zeros.clone(), torch.zeros(())
            mean, squares, seen = self._moments[key]
            gradient *= kept / norm / usual
            mean.lerp_(gradient, 1 - _MOMENTUM)
            if is_bank(name, parameter.shape):
                ahead = gradient.lerp(mean, _MOMENTUM).reshape(matrix_shape(name, parameter.shape))
                step = _orthogonalise(ahead, self.precision).reshape(parameter.shape)
                parameter.mul_(1 - rate * _WEIGHT_DECAY).sub_(step, alpha=rate)
                continue
            squares.lerp_(gradient**2, 1 - _SQUARES_MOMENTUM)
            seen += (1 - _SQUARES_MOMENTUM) * (1 - seen)
            parameter.addcdiv_(mean, (squares / seen).sqrt() + 1e-12, value=-rate * _ADAM_SHARE)
            if name == "bias":
                parameter *= 1 - rate * _BIAS_DECAY
