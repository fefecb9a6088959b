"""The parameters of the paper's model: one table of their defaults, bounds and learning."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape

#: What ``scales`` sets on each scale; :mod:`.scales` defines them, and the ``TRAITS`` of the noise
#: on which they depend. The last two are the same in all channels.
EFFECTS = ("level", "fidelity", "gain", "lead", "trail", "guide_blur", "trail_blur")
TRAITS = ("constant", "coarse", "coarser", "tails", "colour")
_LINEAR_UNIT = 0.3  # A power or a share moves this far as others move by a factor of e.


class PassParameters(NamedTuple):
    """One pass. The defaults give the paper's equation; the same fields carry derivatives.

    Attributes
    ----------
    fidelity, patch, centre : λ as (channels, z, y, x), w(τ) as (z, y, x), and the centre pixel's
        extra weight. The arrays have length 1 throughout where they are uniform.
    offset_weights : factors on an edge's weight, and on its patch distance, at offsets of length
        1, 2, 4 and so on
    degree_power : a, in λ · η^a
    edge_power : b, in γ_xy / (η_x η_y)^b
    edge_blur : the width of the blur on each plane of weights
    step : s, in the result d + s · (u − d) for data d
    guide_blur : the width of a blur on the image, or last result, that the kernel compares
    noisy_guide : the factor with which the kernel also compares the noisy image itself
    noisy_data : the noisy image's share in the data, beside the last result; in the first pass,
        the blurred image stands for that
    noisy_result : how much of the noisy image's difference from the last result is added back
    scales : (scales, effects, groups of channels, traits), in the first pass alone. Without any,
        the image is denoised at its own size and at one noise level.
    patch_radius, search_radius : ρ and ε along (z, y, x)
    """

    fidelity: Array
    patch: Array
    centre: float = 0.0
    offset_weights: Array = np.ones((2, 1))
    degree_power: float = 0.0
    edge_power: float = 0.0
    edge_blur: float = 0.0
    step: float = 1.0
    guide_blur: float = 0.0
    noisy_guide: float = 0.0
    noisy_data: float = 1.0
    noisy_result: float = 0.0
    scales: Array = np.empty((0, len(EFFECTS), 1, len(TRAITS)))
    patch_radius: Shape = (0, 0, 0)
    search_radius: Shape = (0, 0, 0)


class Derivatives(NamedTuple):
    """Which costly derivatives a pass needs: by the kernel, by each tap, and by its guides."""

    kernel: bool
    taps: bool
    guides: bool


def _every_entry(value: Array) -> Array:
    return np.ones(value.shape, bool)


def _longer_offsets(value: Array) -> Array:
    """The entries for offsets of length 1 would duplicate λ and w."""
    return np.broadcast_to(np.arange(value.shape[1]) > 0, value.shape)


def effective_entries(scales: Array) -> Array:
    """Mark the entries of ``scales`` that have an effect which no other parameter has.

    Under white noise the finest scale's luminance takes the other parameters as they are, and no
    scale leads a finer one. That saves the derivative with respect to the guides.
    """
    free, at = np.ones(scales.shape, bool), EFFECTS.index
    free[-1:, [at("lead"), at("trail"), at("trail_blur")]] = False
    free[:, at("guide_blur") :, 1:] = free[:, at("lead"), :, 0] = False
    free[:1, [at("level"), at("fidelity"), at("gain"), at("guide_blur")], 0, 0] = False
    free[..., TRAITS.index("colour")] &= scales.shape[2] > 1
    return free


def _constant_entries(scales: Array) -> Array:
    """A few images cannot show how the effects should follow the kind of noise."""
    return effective_entries(scales) & (np.arange(len(TRAITS)) == 0)


class Parameter(NamedTuple):
    """How one parameter is learned.

    Attributes
    ----------
    learned_by : the names in ``learn`` that move it
    acts_on : what it changes, and so which derivative it needs: the "kernel", the "guides" that the
        kernel compares, or only the "result"
    bounds : its range. If that is positive, the optimiser moves it by factors.
    first : where learning starts if it is 0, at which value it has no derivative
    free : marks the entries that are learned
    """

    learned_by: tuple[str, ...]
    acts_on: str
    bounds: tuple[float, float]
    first: float = 0.0
    free: Callable[[Array], Array] = _every_entry

    def entries(self, value: Any) -> Array:
        """Return the entries that are learned."""
        return np.asarray(value)[self.free(np.asarray(value))]

    def moved(self, start: Any, theta: Array) -> Any:
        """Return the value at some coordinates of the optimiser."""
        value, own = np.array(start, float), self.entries(start)
        by_factors = self.bounds[0] > 0
        value[self.free(value)] = own * np.exp(theta) if by_factors else own + _LINEAR_UNIT * theta
        return value if value.ndim else float(value)

    def chained(self, value: Any, derivative: Any) -> Array:
        """Turn the derivative with respect to the value into that for the coordinates."""
        return self.entries(derivative * (value if self.bounds[0] > 0 else _LINEAR_UNIT))

    def box(self, start: Any) -> Array:
        """Return the least and the greatest coordinates."""
        ends, own = np.array(self.bounds)[:, None], self.entries(start)
        return np.asarray(np.log(ends / own) if ends[0] > 0 else (ends - own) / _LINEAR_UNIT)


#: Every parameter under its public name. The defaults are those of :class:`PassParameters`.
#: ``fidelity_bounds`` replaces the bounds of λ; those of w are factors beyond both its start and
#: its automatic value.
PARAMETERS = {
    "fidelity": Parameter(("fidelity", "fidelity_map"), "result", (1e-10, 1e10)),
    "kernel_weight": Parameter(
        ("kernel_weight", "patch_weights", "patch_profile"), "kernel", (1e-6, 1e6)
    ),
    "offset_weights": Parameter(("offset_weights",), "kernel", (1e-3, 1e3), free=_longer_offsets),
    "degree_power": Parameter(("degree_power",), "kernel", (-1.0, 2.0)),
    "edge_power": Parameter(("edge_power",), "kernel", (-0.5, 1.0), first=0.1),
    "edge_blur": Parameter(("edge_blur",), "kernel", (0.3, 10.0), first=0.6),
    "guide_blur": Parameter(("guide_blur",), "guides", (0.25, 10.0), first=0.7),
    "noisy_guide": Parameter(("mixing",), "guides", (0.01, 10.0), first=0.3),
    "noisy_data": Parameter(("mixing",), "guides", (-1.0, 2.0)),
    "noisy_result": Parameter(("mixing",), "guides", (-2.0, 2.0)),
    "step": Parameter(("step",), "result", (0.2, 30.0)),
    "scales": Parameter(("all",), "guides", (-5.0, 5.0), free=_constant_entries),
}
#: The parameters that every pass has; those of them that go beyond the paper; and a pass's windows.
PASS = tuple(PARAMETERS)[:-1]
EXTRAS = PASS[2:]
RADII = ("patch_radius", "search_radius")


def moved_by(learn: Collection[str], table: Mapping[str, Parameter] = PARAMETERS) -> list[str]:
    """List the parameters that some names in ``learn`` move."""
    return [name for name, row in table.items() if not set(learn).isdisjoint(row.learned_by)]


def learned_names(learn: str | Collection[str], kernel: str) -> set[str]:
    """Return the names in ``learn``, with "all" spelled out."""
    names = {learn} if isinstance(learn, str) else set(learn)
    if "patch_weights" in names and kernel != "nlm":
        raise ValueError(
            f"learn='patch_weights' needs kernel='nlm', not {kernel!r}: the Yaroslavsky kernel "
            "has no patch, and patch weights already include the combined kernel's centre."
        )
    if "all" in names:
        names |= {row.learned_by[0] for row in PARAMETERS.values()}
        names |= {"patch_profile"} if kernel == "nlm" else set()
    return names


def ready_to_learn(values: PassParameters, learn: Collection[str]) -> PassParameters:
    """Give the fields to be learned a start at which they have a derivative."""
    moving = [name for name in moved_by(learn) if name in EXTRAS]
    firsts: dict[str, Any] = {n: PARAMETERS[n].first for n in moving if PARAMETERS[n].first}
    values = values._replace(**{n: v for n, v in firsts.items() if not getattr(values, n)})
    lengths = max(math.ceil(math.log2(max(*values.search_radius, 1))) + 1, 2)  # 1, 2, 4, …
    if "offset_weights" in moving and (lacking := lengths - values.offset_weights.shape[1]) > 0:
        wider = np.pad(values.offset_weights, [(0, 0), (0, lacking)], "edge")
        return values._replace(offset_weights=wider)
    return values


def offset_shares(offsets: Array, knots: int) -> Array:
    """Return each offset's share in each knot, interpolating in the logarithm of its length."""
    place = np.log2((offsets**2).sum(axis=1)) / 2
    return np.stack([np.interp(place, np.arange(knots), hat) for hat in np.eye(knots)], axis=1)


def neighbours(search: Shape) -> int:
    """Count a pixel's neighbours in a search window; at least 1."""
    return max(math.prod(2 * radius + 1 for radius in search) - 1, 1)
