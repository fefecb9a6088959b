"""A data term with a forward operator, and what the two imply for the paper's parameters.

The automatic λ is divided by the term's typical curvature. With an operator, λ rises and w falls
with the square of the image's contrast in noise levels. If the operator does not blur, as a mask
does not, w is up to seven times as large, and long edges are weakened.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.paper.data_terms import DataTerm
from nlmlearn.paper.forward import Forward
from nlmlearn.paper.parameters import PassParameters
from nlmlearn.runtime.arrays import as_data

#: The parameters that mix results with the data, which only makes sense for plain denoising.
DENOISING_ONLY = {
    name: PassParameters._field_defaults[name] for name in ("noisy_data", "noisy_result", "step")
}
_SAMPLE = (4, 256, 256)  # The (z, y, x) middle of each image from which statistics are taken.
_PROBES = np.array([-30, -10, -3, -1, -0.3, 0.3, 1, 3, 10, 30])  # Values of u − f, in noise levels.
_LAG = 4  # Pixels. The contrast at this distance survives most blurs.
_LEAST_CONTRAST = 1.0  # In noise levels.
# With an operator, the automatic λ and w are multiplied by factor · contrast^power. These
# (factor, power) follow what is learned on Berkeley crops, for blurs of 1 to 2 and σ of 1 to 20.
_FIDELITY_LAW, _WEIGHT_LAW = (2.6, 2.0), (1.4, -2.0)
# An operator that does not blur, such as a mask, leaves a sharp first estimate. Its w is so much
# larger, and its edges weaken with this power of their length. Both were chosen on Berkeley crops
# with 30 to 80% of their pixels, for σ of 2 to 15.
_SHARP_WEIGHT, _SHARP_NEARNESS = 7.0, 3.0


def middles(images: Sequence[Array]) -> list[Array]:
    """Return a bounded part of each image, in float64 with NaN where it has no data."""

    def middle(image: Array) -> Array:
        pairs = zip(image.shape[1:], _SAMPLE, strict=True)
        window = (slice(max(n - most, 0) // 2, (n + most) // 2) for n, most in pairs)
        return as_data(np.asanyarray(image[:, *window]), float)

    return list(map(middle, images))


def _contrast(images: Sequence[Array], level: float) -> float:
    """Return the typical difference between nearby pixels of the scene, in noise levels."""
    squares = np.concatenate([(a[..., _LAG:] - a[..., :-_LAG]).ravel() ** 2 for a in images])
    mean = np.nansum(squares) / max(np.isfinite(squares).sum(), 1)
    return float(np.sqrt(max(mean / level**2 - 2, _LEAST_CONTRAST**2)))


def _typical_curvature(term: DataTerm, images: Sequence[Array], level: float) -> float:
    """Return the slope of ψ′ over one noise level. It also tests a user's term for convexity."""
    f = np.concatenate([image[np.isfinite(image)] for image in images])
    f = np.sort(f)[np.linspace(0, len(f) - 1, 64).astype(int)] if len(f) else np.ones(1)
    u, data = np.broadcast_arrays(f + level * _PROBES[:, None], f)
    inside = u > term.lower_bound
    u = np.where(inside, u, f + level)
    inside &= np.isfinite(term.value(u, data))
    u = np.where(inside, u, f + level)
    term.curvature(u, data)
    slopes = np.where(inside, term.gradient(u, data), np.nan)
    if (np.diff(slopes, axis=0) < -1e-9 * np.nan_to_num(np.abs(slopes)).max()).any():
        raise ValueError(
            "The data term is not convex: its gradient falls as u rises. Check the gradient's sign "
            "with nlmlearn.extensions.check_gradient."
        )
    secants = np.abs(slopes[_PROBES == 1]) / level
    return float(np.median(secants[secants > 0])) if (secants > 0).any() else 1.0


class Adaptation(NamedTuple):
    """Factors on λ and w, and a data term's additional factors on the automatic values.

    Edges weaken with the power ``nearness`` of their length.
    """

    fidelity: float
    weight: float
    automatic: tuple[float, float]
    nearness: float = 0.0

    def for_automatic(self) -> "Adaptation":
        """Return the adaptation of the paper's automatic values."""
        by_fidelity, by_weight = self.automatic
        fidelity, weight = self.fidelity * by_fidelity, self.weight * by_weight
        return self._replace(fidelity=fidelity, weight=weight, automatic=(1.0, 1.0))

    def applied(self, values: PassParameters) -> PassParameters:
        """Adapt a pass to the problem. A long ``step`` is replaced by dividing λ by its square."""
        lengths = 2.0 ** np.arange(values.offset_weights.shape[1])
        return values._replace(
            offset_weights=values.offset_weights / lengths ** [[self.nearness], [0]],
            fidelity=values.fidelity * self.fidelity / values.step**2,
            patch=values.patch * self.weight,
            centre=values.centre * self.weight,
            **DENOISING_ONLY,
        )


@dataclass(frozen=True)
class InverseProblem:
    """A data term other than the paper's, a forward operator, or both."""

    term: DataTerm
    forward: Forward | None

    @property
    def _sharper(self) -> float:
        """The factor on w, from 1 for an operator that blurs to ``_SHARP_WEIGHT``."""
        assert self.forward is not None
        return max(_SHARP_WEIGHT * (self.forward.column_energy / self.forward.gain**2) ** 2, 1)

    @property
    def blurs(self) -> bool:
        """Whether the first estimate is smooth, unlike the images that the shipped values suit."""
        return self.forward is not None and self._sharper == 1

    def check_passes(self, passes: Sequence[Mapping[str, Any]]) -> None:
        """Refuse given parameters that only plain denoising has."""
        for name, neutral in DENOISING_ONLY.items():
            if any(given.get(name) not in (None, "auto", neutral) for given in passes):
                raise ValueError(
                    f"{name} mixes the result with the noisy image, which needs "
                    f"data_term='gaussian' and no forward. Leave {name} out."
                )

    def learnable(self, names: Collection[str], asked: Collection[str]) -> set[str]:
        """Return those of some ``names`` that can be learned; refuse others that were ``asked``."""
        if refused := {"step", "mixing"} & set(asked):
            raise ValueError(
                f"learn={refused.pop()!r} needs data_term='gaussian' and no forward. Leave it out."
            )
        return set(names) - {"step", "mixing"}

    def check_image(self, image: Array, index: int) -> None:
        """Refuse an image that the operator or the data term cannot take."""
        if self.forward is not None:
            self.forward.check_fits(image.shape)
        bound = self.term.lower_bound
        if bound > -np.inf and isinstance(image, np.ndarray) and np.ma.any(image < bound):
            raise ValueError(
                f"Image {index} has values down to {np.nanmin(image):.4g}, but the data term needs "
                f"at least {bound:g}. Clip them; or for counts with read noise, use "
                "noise_model='poisson-gaussian' in place of the data term."
            )

    def adaptation(self, images: Sequence[Array], level: float) -> Adaptation:
        """Return the factors that adapt λ and w from Gaussian denoising to this problem."""
        parts = middles(
            images if self.forward is None else list(map(self.forward.measured, images))
        )
        fidelity = 1 / _typical_curvature(self.term.at_level(level), parts, level)
        if self.forward is None:
            return Adaptation(fidelity, 1.0, self.term.factors)
        contrast, gain = _contrast(parts, level), self.forward.gain
        by_fidelity, by_weight = (a * contrast**b for a, b in (_FIDELITY_LAW, _WEIGHT_LAW))
        nearness = _SHARP_NEARNESS * (self._sharper - 1) / (_SHARP_WEIGHT - 1)
        fidelity, weight = fidelity * by_fidelity / gain**2, by_weight * self._sharper * gain**2
        return Adaptation(fidelity, weight, self.term.factors, nearness)
