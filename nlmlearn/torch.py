"""The nonlocal solve as a PyTorch layer, and the presets as a module. It needs the extra "torch".

Both compute on the processor, with nlmlearn's kernels, and return tensors to their device.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from nlmlearn._choices import PRESETS
from nlmlearn._types import Array
from nlmlearn.estimators.functions import denoise
from nlmlearn.estimators.rules import RADIUS, check_parameters, one_of
from nlmlearn.paper.layer import solve_batch

try:
    import torch
    from torch import Tensor
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "nlmlearn.torch needs PyTorch. Install it with: pip install torch", name="torch"
    ) from error

__all__ = ["Denoiser", "nonlocal_solve"]


def _check_batch(batch: Any, name: str) -> None:
    if not (isinstance(batch, Tensor) and batch.ndim == 4 and batch.is_floating_point()):
        found = type(batch).__name__
        if isinstance(batch, Tensor):
            found = f"shape {tuple(batch.shape)} and {batch.dtype}"
        raise ValueError(
            f"{name} must be a floating-point tensor of shape (N, C, H, W); got {found}. For one "
            "grey image, pass image[None, None].float()."
        )


def _as_array(tensor: Tensor, like: Tensor) -> Array:
    """Return a tensor's values in float64 if ``like`` has that dtype, and otherwise in float32."""
    dtype = torch.float64 if like.dtype == torch.float64 else torch.float32
    return np.asarray(tensor.detach().cpu().to(dtype).numpy())


def _as_tensor(array: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(np.array(array, order="C")).to(like)


def _solved(radii: tuple[int, int], tensors: Sequence[Tensor]) -> tuple[Array, Any]:
    noisy, fidelity, weights, guide = (_as_array(tensor, tensors[0]) for tensor in tensors)
    return solve_batch(noisy, fidelity, weights, guide, radii, torch.get_num_threads())


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, radii: tuple[int, int], *tensors: Tensor) -> Tensor:
        # The graph rides on a saved tensor, so PyTorch frees it when it frees those.
        carrier: Any = torch.empty(0)
        result, carrier.pullback = _solved(radii, tensors)
        ctx.radii = radii
        ctx.save_for_backward(carrier, *tensors)
        return _as_tensor(result, tensors[0])

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        carrier, *tensors = ctx.saved_tensors
        # Hooks, such as those of checkpointing, give back a plain copy of what was saved.
        pullback = getattr(carrier, "pullback", None) or _solved(ctx.radii, tensors)[1]
        function: Any = _Gradient
        return None, *function.apply(pullback, ctx.needs_input_grad[1:], by_result, *tensors)


class _Gradient(torch.autograd.Function):
    """The solve's backward pass. It depends on all inputs, so its derivatives never pass as 0."""

    @staticmethod
    def forward(
        ctx: Any, pullback: Any, wanted: Sequence[bool], by_result: Tensor, *tensors: Tensor
    ) -> tuple[Tensor | None, ...]:
        found = pullback(_as_array(by_result, tensors[0]), *wanted[2:])
        triples = zip(found, tensors, wanted, strict=True)
        return tuple(_as_tensor(by, like) if asked else None for by, like, asked in triples)

    @staticmethod
    def backward(ctx: Any, *by_gradients: Tensor) -> Any:
        raise RuntimeError(
            "nonlocal_solve has first derivatives in reverse mode only. jvp, hessian and gradient "
            "penalties differentiate its backward pass. Use finite differences for those, or "
            "detach the gradient."
        )


def _parameter(value: Any) -> Tensor:
    return value if isinstance(value, Tensor) else torch.as_tensor(np.asarray(value, float))


@torch.compiler.disable
def nonlocal_solve(
    noisy: Tensor,
    fidelity: Any,
    kernel_weight: Any,
    guide: Tensor | None = None,
    *,
    patch_radius: int = 1,
    search_radius: int = 3,
) -> Tensor:
    """Solve the paper's denoising problem, with gradients for all four inputs.

    The result u of each picture f solves (diag(λ) + diag(η) − Γ) u = λ ∘ f, as in
    :class:`~nlmlearn.NonlocalDenoiser`. The backward pass is one adjoint solve, so no iterate is
    stored.

    Parameters
    ----------
    noisy : tensor of shape (N, C, H, W)
        The pictures. The channels of each share one graph.
    fidelity : float or tensor
        λ, which is positive. It broadcasts to the shape of ``noisy``.
    kernel_weight : float or tensor
        w, which is at least 0: one number, or one for each position in the patch.
    guide : tensor of shape (N, any, H, W) or None, default=None
        The channels whose patches are compared, such as a network's features. None uses ``noisy``.
    patch_radius : int, default=1
        The radius ρ of the patches, whose side is 2ρ + 1.
    search_radius : int, default=3
        The radius ε of the search window, whose side is 2ε + 1.

    Returns
    -------
    tensor
        With the shape, dtype and device of ``noisy``. The relative residual is 1e-13 in float64,
        and otherwise 1e-5.

    See Also
    --------
    Denoiser : A pretrained denoiser, which has no gradient.

    Notes
    -----
    There are no second derivatives. Constant regions and hot pixels get no special treatment.

    Examples
    --------
    >>> import torch
    >>> from nlmlearn.torch import nonlocal_solve
    >>> noisy, log_fidelity = torch.randn(2, 1, 16, 16), torch.zeros((), requires_grad=True)
    >>> nonlocal_solve(noisy, log_fidelity.exp(), 0.05).square().mean().backward()
    >>> bool(log_fidelity.grad > 0)
    True
    """
    radii = {"patch_radius": patch_radius, "search_radius": search_radius}
    check_parameters(radii, dict.fromkeys(radii, RADIUS))
    guide = noisy if guide is None else guide
    _check_batch(noisy, "noisy")
    _check_batch(guide, "guide")
    if (len(guide), *guide.shape[2:]) != (len(noisy), *noisy.shape[2:]):
        raise ValueError(
            f"guide has shape {tuple(guide.shape)}, but noisy has {tuple(noisy.shape)}. They may "
            "differ only in their number of channels."
        )
    fidelity, weights = _parameter(fidelity), _parameter(kernel_weight)
    side = 2 * patch_radius + 1
    if weights.numel() not in (1, side**2):
        raise ValueError(
            f"kernel_weight has shape {tuple(weights.shape)}, but with patch_radius={patch_radius} "
            f"it must be one number, or have the shape {side, side}."
        )
    for name, tensor in {
        "noisy": noisy,
        "guide": guide,
        "fidelity": fidelity,
        "kernel_weight": weights,
    }.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{name} contains NaN or infinity. Replace those values.")
    if (fidelity <= 0).any() or (weights < 0).any():
        raise ValueError(
            "fidelity must be positive, and kernel_weight at least 0. To learn them, pass the "
            "exponential of a parameter."
        )
    try:
        fidelity = fidelity.expand(noisy.shape)
    except RuntimeError:
        raise ValueError(
            f"fidelity has shape {tuple(fidelity.shape)}, which does not broadcast to that of "
            f"noisy, {tuple(noisy.shape)}. For one per picture, use the shape (N, 1, 1, 1)."
        ) from None
    if not noisy.numel():
        return noisy.clone()
    weights = weights.reshape((side, side) if weights.numel() > 1 else ())
    function: Any = _Solve
    result: Tensor = function.apply((patch_radius, search_radius), noisy, fidelity, weights, guide)
    return result


class Denoiser(torch.nn.Module):
    """:func:`nlmlearn.denoise` as a module, for use as a plug-and-play prior. It has no gradient.

    Parameters
    ----------
    preset : {"fast", "balanced", "best"}, default="balanced"
        They trade time for quality.

    See Also
    --------
    nonlocal_solve : A layer that has gradients.

    Examples
    --------
    >>> import torch
    >>> from nlmlearn.torch import Denoiser
    >>> bool(Denoiser("fast")(0.1 * torch.randn(1, 1, 64, 64), 0.1).std() < 0.02)
    True
    """

    def __init__(self, preset: str = "balanced") -> None:
        super().__init__()
        check_parameters({"preset": preset}, {"preset": one_of(*PRESETS)})
        self.preset = preset

    def extra_repr(self) -> str:
        """Describe the module when it is printed."""
        return f"preset={self.preset!r}"

    @torch.compiler.disable
    def forward(self, x: Tensor, sigma: Any = None, **ignored: Any) -> Tensor:
        """Denoise a batch.

        Parameters
        ----------
        x : tensor of shape (N, C, H, W)
            On any scale.
        sigma : float, tensor or None, default=None
            The standard deviation of white noise, in the units of ``x``: one number, one for each
            picture, or a tensor that broadcasts to ``x``. None finds the noise of each picture.
        **ignored : dict
            Further arguments, which plug-and-play libraries may pass.

        Returns
        -------
        tensor
            With the shape, dtype and device of ``x``, and detached from the graph.
        """
        _check_batch(x, "x")
        pictures = _as_array(x, x)
        levels: list[Any] = [None] * len(x) if sigma is None else _levels(_parameter(sigma), x)
        options: dict[str, Any] = {"preset": self.preset, "channel_axis": 0, "bayer": False}
        options["n_threads"] = torch.get_num_threads()
        if len(x) and all(np.array_equal(level, levels[0]) for level in levels):
            return _as_tensor(denoise(pictures, levels[0], **options), x)
        results = [denoise(a, level, **options) for a, level in zip(pictures, levels, strict=True)]
        return _as_tensor(np.reshape(results, x.shape), x)


def _levels(sigma: Tensor, x: Tensor) -> list[Any]:
    """Return each picture's ``sigma`` as :func:`.denoise` takes it."""
    levels = sigma.detach().cpu().double().numpy()
    try:
        whole = np.broadcast_to(
            levels[:, None, None, None] if levels.ndim == 1 else levels, x.shape
        )
    except ValueError:
        raise ValueError(
            f"sigma has shape {levels.shape}, but x has {tuple(x.shape)}. Give one number, one for "
            "each picture, or a tensor that broadcasts to x."
        ) from None

    def simplest(level: Array) -> Any:
        if (level == level.flat[0]).all():
            return float(level.flat[0])
        return level[:, 0, 0] if (level == level[:, :1, :1]).all() else level

    return list(map(simplest, whole))
