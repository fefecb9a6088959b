"""Data terms: the cost ψ(u, f) of a result u at a pixel where f was measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, special

from nlmlearn._types import Array
from nlmlearn.noise.sampling import usable_blocks
from nlmlearn.noise.white_and_sensor import gaussian_level
from nlmlearn.paper.user_objects import checked_call, require_methods

_MEDIAN_TO_SIGMA = 1.4826  # The standard deviation of a Gaussian over its median absolute value.
# In noise levels. Both were chosen on Berkeley crops with 5 to 20% of impulses.
_HUBER_DELTA = 1.0
_OUTLIER = 4.5  # From the median of its neighbours, a pixel is replaced in the first estimate.
_ROUNDING = 1e-9  # Of the largest curvature: a negative one within this counts as 0.


def _neighbours(image: Array) -> Array:
    """Return the footprint of a pixel's neighbours, along the axes that an image extends in."""
    footprint = np.ones((1, *(min(n, 2) * 2 - 1 for n in image.shape[1:])), bool)
    footprint.flat[footprint.size // 2] = footprint.size == 1
    return footprint


def _median_of_neighbours(image: Array) -> Array:
    footprint = _neighbours(image)
    count = int(footprint.sum())
    low, high = (
        ndimage.rank_filter(image, rank, footprint=footprint, mode="mirror")
        for rank in ((count - 1) // 2, count // 2)
    )
    return np.asarray((low + high) / 2)


class DataTerm:
    """The base class of data terms. Their methods work on each pixel by itself.

    Attributes
    ----------
    lower_bound : the result stays above this
    is_quadratic : whether one Newton step reaches the minimum
    halo : how many pixels away :meth:`first_estimate` reads the image
    factors : on the automatic λ and w; they are rounded from what is learned on Berkeley crops
    """

    lower_bound, is_quadratic, halo = -np.inf, False, 0
    factors = (1.0, 1.0)

    def value(self, u: Array, f: Array) -> Array:
        """Return ψ(u, f) at each pixel."""
        raise NotImplementedError

    def gradient(self, u: Array, f: Array) -> Array:
        """Return the derivative of ψ by u."""
        raise NotImplementedError

    def curvature(self, u: Array, f: Array) -> Array:
        """Return the second derivative of ψ by u."""
        raise NotImplementedError

    def at_level(self, level: float) -> "DataTerm":
        """Return the term for a noise level."""
        return self

    def first_estimate(self, f: Array, level: float) -> Array:
        """Return the (channels, z, y, x) image whose patches the first pass compares."""
        return f

    def noise_level(self, images: Sequence[Array]) -> float:
        """Return the noise level of some images, or 0 to leave it to the usual estimate."""
        return 0.0


@dataclass(frozen=True)
class GaussianTerm(DataTerm):
    """The paper's data term, (u − f)² / 2. It is what ``data_term="gaussian"`` means.

    See Also
    --------
    HuberTerm : Tolerates outliers.

    Examples
    --------
    >>> from nlmlearn.extensions import GaussianTerm
    >>> GaussianTerm().value(3.0, 1.0)
    2.0
    """

    is_quadratic = True

    def value(self, u: Array, f: Array) -> Array:
        """Return the cost at each pixel."""
        return (u - f) ** 2 / 2

    def gradient(self, u: Array, f: Array) -> Array:
        """Return the derivative of the cost with respect to u."""
        return np.asarray(u - f)

    def curvature(self, u: Array, f: Array) -> Array:
        """Return the second derivative of the cost with respect to u."""
        return np.ones_like(u)


@dataclass(frozen=True)
class PoissonTerm(DataTerm):
    """The Kullback–Leibler divergence u − f + f log(f / u). It is ``data_term="poisson"``.

    It is the negative log-likelihood of photon counts f, up to a constant. The counts may be
    multiplied by a gain, but must have no offset. The result is never negative.

    See Also
    --------
    GaussianTerm : The paper's term, which ``noise_model="poisson-gaussian"`` also uses.

    Examples
    --------
    >>> from nlmlearn.extensions import PoissonTerm
    >>> print(PoissonTerm().gradient(4.0, 1.0))
    0.75
    """

    lower_bound, factors = 0.0, (0.55, 0.8)

    def value(self, u: Array, f: Array) -> Array:
        """Return the cost at each pixel."""
        return np.asarray(special.kl_div(f, u))

    def gradient(self, u: Array, f: Array) -> Array:
        """Return the derivative of the cost with respect to u."""
        return np.asarray(1 - f / np.where(f > 0, u, 1))

    def curvature(self, u: Array, f: Array) -> Array:
        """Return the second derivative of the cost with respect to u."""
        return np.asarray(f / np.where(f > 0, u, 1) ** 2)

    def noise_level(self, images: Sequence[Array]) -> float:
        """Return the root mean square of the noise; the usual estimate would favour dark parts."""
        squares = []
        for image in images:
            footprint = _neighbours(image)
            count = footprint.sum()
            mean = ndimage.correlate(image, footprint / count, mode="mirror")
            squares.append((image - mean).ravel() ** 2 / (1 + 1 / count))
        values = np.concatenate(squares)
        return float(np.sqrt(np.nansum(values) / max(np.isfinite(values).sum(), 1)))


@dataclass(frozen=True)
class HuberTerm(DataTerm):
    """Quadratic up to \\|u − f\\| = delta, and linear beyond. It is ``data_term="huber"``.

    An impulse would have no edges in a graph built from f. So the first pass compares an image in
    which each outlier is replaced by the median of its neighbours.

    Parameters
    ----------
    delta : float or None, default=None
        In the image's units. None uses the noise level, which is estimated from medians.

    See Also
    --------
    GaussianTerm : The limit for a large ``delta``.

    Examples
    --------
    >>> from nlmlearn.extensions import HuberTerm
    >>> print(HuberTerm(delta=2).gradient(100.0, 1.0))
    2.0
    """

    delta: float | None = None
    halo, factors = 1, (6.0, 0.25)

    def __post_init__(self) -> None:
        if self.delta is not None and not 0 < self.delta < np.inf:
            raise ValueError(f"delta must be a positive number or None; got {self.delta!r}.")

    def value(self, u: Array, f: Array) -> Array:
        """Return the cost at each pixel."""
        return np.asarray(special.huber(self.delta or _HUBER_DELTA, u - f))

    def gradient(self, u: Array, f: Array) -> Array:
        """Return the derivative of the cost with respect to u."""
        delta = self.delta or _HUBER_DELTA
        return np.asarray(np.clip(u - f, -delta, delta))

    def curvature(self, u: Array, f: Array) -> Array:
        """Return the second derivative of the cost with respect to u."""
        return np.asarray(np.abs(u - f) <= (self.delta or _HUBER_DELTA), float)

    def at_level(self, level: float) -> "HuberTerm":
        """Return the term with its ``delta`` set."""
        return self if self.delta else HuberTerm(_HUBER_DELTA * level)

    def first_estimate(self, f: Array, level: float) -> Array:
        """Replace each outlier by the median of its neighbours."""
        median = _median_of_neighbours(f)
        return np.where(np.abs(f - median) > _OUTLIER * level, median, f)

    def noise_level(self, images: Sequence[Array]) -> float:
        """Return the level of the noise that is left once the outliers are replaced."""
        found = [np.abs(image - _median_of_neighbours(image)).ravel() for image in images]
        sizes = np.concatenate(found)
        sizes = sizes[sizes > 0]  # Constant regions and missing pixels have no noise.
        rough = _MEDIAN_TO_SIGMA * float(np.median(sizes)) if len(sizes) else 0.0
        return gaussian_level(usable_blocks([self.first_estimate(a, rough) for a in images]))


class CheckedTerm(DataTerm):
    """A user's data term, whose results are checked at every call."""

    def __init__(self, term: Any) -> None:
        require_methods(term, "data term", ("value", "gradient", "curvature"), "u, f")
        self.term, self.lower_bound = term, float(getattr(term, "lower_bound", -np.inf))

    def value(self, u: Array, f: Array) -> Array:
        return checked_call(self.term, "data term", "value", u, f)

    def gradient(self, u: Array, f: Array) -> Array:
        return checked_call(self.term, "data term", "gradient", u, f)

    def curvature(self, u: Array, f: Array) -> Array:
        found = checked_call(self.term, "data term", "curvature", u, f)
        if (concave := found < -_ROUNDING * np.abs(found[np.isfinite(found)]).max(initial=0)).any():
            raise ValueError(
                f"The data term is not convex: its curvature is {found[concave][0]:.4g} at "
                f"u = {u[concave][0]:.4g}, f = {f[concave][0]:.4g}. Use a term whose curvature is "
                "at least 0 everywhere."
            )
        return np.asarray(np.maximum(found, 0))


TERMS: dict[str, DataTerm] = {
    "gaussian": GaussianTerm(),
    "poisson": PoissonTerm(),
    "huber": HuberTerm(),
}


def data_term_of(given: Any) -> DataTerm:
    """Return the term that a name or an object stands for."""
    if isinstance(given, str):
        return TERMS[given]
    return given if type(given) in map(type, TERMS.values()) else CheckedTerm(given)
