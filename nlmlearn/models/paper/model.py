"""The paper's lower-level problem, (diag(λ) + diag(η) − Γ) u = λ ∘ f, in passes, with adjoints."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from nlmlearn._types import Array, Shape
from nlmlearn.graph.grid import half_window
from nlmlearn.graph.solver import Solution, System
from nlmlearn.models.paper.blur import BLUR_RADIUS, blur_slope, blur_taps, blurred
from nlmlearn.models.paper.kernel import DEGREE_FLOOR, Kernel, Limits
from nlmlearn.models.paper.space import Space, Spaces
from nlmlearn.models.paper.values import MIXING, Values, offset_shares
from nlmlearn.noise.models import Piece, Pullback

# An optimiser compares nearby losses, so their solves must be finer than a picture needs.
LEARNING_TOL = 2e-4
_REACHES = 3.0  # Tiles overlap by this many times the distance over which smoothing decays.
# A residual hides an error as many times larger as the degree is than λ. Beyond this ratio the
# tolerance tightens, or tiles would each stop at a different picture.
_STIFF = 40.0


@dataclass(frozen=True)
class PaperModel:
    """The model; its parameter vector is the θ of ``space``.

    Attributes
    ----------
    level : float
        The noise level that the kernel weights are meant for. They are rescaled for other levels.
    channels : int
        How many channels share a graph.
    last_solutions : dict or None
        If given, each solve starts from the one before. For use on a single image.
    """

    space: Spaces
    limits: Limits
    level: float
    tol: float
    max_iter: int
    channels: int = 1
    last_solutions: dict[str, Array] | None = None
    cell, shares_threads, fixed_bytes = 1, True, 0

    def tile_pixels(self, pixels: int) -> None:
        """Ask for tiles as large as memory allows, since their overlap is wide."""

    @property
    def separable(self) -> bool:
        """Whether it can take a piece whose slices are ``separate`` pictures."""
        return self.last_solutions is None and not self.least_halo[0]

    @property
    def storage(self) -> Any:
        """The dtype of the weights: the narrowest whose rounding the tolerance hides."""
        return np.float64 if self.tol < 1e-6 else np.float32 if self.tol < 1e-4 else np.uint16

    def _stiffness(self, values: Values, later: bool) -> float:
        """Return the degree over λ in a flat region, where smoothing carries furthest."""
        patch, search = values.patch_radius, values.search_radius
        offsets = half_window(search, search, disc=False)
        shares = offset_shares(offsets, values.offset_weights.shape[1])
        factors, scales = np.exp(np.log(values.offset_weights) @ shares.T)
        taps = math.prod(2 * radius + 1 for radius in patch)
        distance = 2 * self.level**2 * self.channels * (values.patch.mean() * taps + values.centre)
        left = 0 if later else np.sum(blur_taps(values.guide_blur)[0] ** 2) ** 2
        degree = 2 * np.sum(factors * np.exp(-scales * distance * (left + values.noisy_guide**2)))
        powers = (degree + DEGREE_FLOOR) ** (values.degree_power + 2 * values.edge_power)
        return float(degree / max(values.fidelity.mean() * powers, 1e-30))

    def _halo(self, most_hops: float) -> Shape:
        halo = np.zeros(3, int)
        for index, space in enumerate(self.space.passes):
            # Each hop of a random walk on the window moves about ε/√3; λ stops it.
            hops = _REACHES * math.sqrt(self._stiffness(space.start, index > 0) / 6)
            hops = np.clip(hops, 3 if len(self.space.passes) == 1 else 2, most_hops)
            halo += np.ceil(hops * np.array(space.start.search_radius)).astype(int)
            halo += space.start.patch_radius
            halo[1:] += BLUR_RADIUS * (bool(space.start.edge_blur) + bool(space.start.guide_blur))
        return tuple(halo.tolist())

    @cached_property
    def halo(self) -> Shape:
        """The overlap that tiles need: a few times the distance that smoothing carries."""
        return self._halo(1000)

    @cached_property
    def least_halo(self) -> Shape:
        """The overlap below which memory is refused."""
        return self._halo(6)

    def bytes_per_pixel(self, channels: int, differentiate: bool) -> int:
        """Bound the working memory of :meth:`run`."""
        size, passes = np.dtype(self.storage).itemsize, self.space.passes
        counts = [math.prod(2 * r + 1 for r in space.start.search_radius) // 2 for space in passes]
        edges, wide = max(counts), max(size, 4)
        smooths = any(space.start.edge_blur or space.start.edge_power for space in passes)
        planes = (
            20 + (24 if differentiate else 14) * channels + 8 * channels * self.space.goes_beyond
        )
        each = edges * size * (1 + smooths) + wide * (planes + 8 * smooths)
        return int(each * len(passes) + edges * wide * smooths if differentiate else each)

    def _centred(self, image: Array, axes: Shape) -> tuple[Array, Array]:
        """Return each picture moved and scaled into [−1, 1], and its scale."""
        lowest, highest = (
            end(image, (0, *axes), keepdims=True).astype(float) for end in (np.min, np.max)
        )
        centre = (lowest + highest) / 2 * (self.limits.boundary == "free")
        spread = np.maximum(highest - centre, centre - lowest)
        spread[spread == 0] = 1
        dtype = np.result_type(image, self.storage, np.float32)
        return np.subtract(image, centre.astype(dtype)) / spread.astype(dtype), spread

    def _kernel(
        self, values: Values, main: Array, guide: Array, spread: Array, piece: Piece
    ) -> Kernel:
        """Build a pass's graph. The image to compare and the guide are in units of ``spread``."""
        guides = blurred(main, values.guide_blur)
        if values.noisy_guide:
            guides = np.concatenate([guides, float(values.noisy_guide) * guide])
        scale = spread * (self.level / piece.level if piece.level else 1.0)
        return Kernel(values, self.limits, guides, scale, self.storage, piece)

    def first_kernel(self, piece: Piece) -> Kernel:
        """Build the first pass's graph at the starting parameters."""
        guide, spread = self._centred(piece.image, piece.axes)
        return self._kernel(self.space.passes[0].start, guide, guide, spread, piece)

    def _remember(self, name: str, solution: Solution) -> Array:
        if not solution.converged:
            warnings.warn(
                f"The solver stopped after {solution.iterations} iterations, short of "
                f"solver_tol={self.tol:g}. Raise solver_max_iter, solver_tol or fidelity.",
                ConvergenceWarning,
                stacklevel=2,
            )
        if self.last_solutions is not None:
            self.last_solutions[name] = solution.values
        return solution.values

    def _solve(
        self, index: int, values: Values, kernel: Kernel, data: Array, piece: Piece
    ) -> tuple[Array, Callable[[Array], tuple[Values, Array | None, Array]]]:
        """Return step · (u − data). With A p = ∂L/∂u, the pullback uses ∂L/∂λ = p ∘ (data − u).

        It returns the derivatives by the values, by the guides and by the data.
        """
        grid, dtype, starts = kernel.grid, kernel.laplacian.dtype, self.last_solutions or {}
        tol = max(
            self.tol * _STIFF / max(self._stiffness(values, index > 0), _STIFF), self.tol / 30
        )
        tol = min(self.tol, LEARNING_TOL) if piece.differentiate else tol
        system, flat = (
            System(kernel.laplacian, kernel.fidelity, tol, self.max_iter, piece.separate),
            grid.flatten(data, dtype),
        )
        change = self._remember(
            f"state{index}", system.correction(flat, starts.get(f"state{index}"))
        )

        def pullback(by_out: Array) -> tuple[Values, Array | None, Array]:
            right = grid.flatten(values.step * by_out, dtype)
            adjoint = self._remember(
                f"adjoint{index}", system.solve(right, starts.get(f"adjoint{index}"))
            )
            by_pixel = -grid.image(adjoint) * grid.image(change)
            wanted = _wanted(self.space.passes[index], index)
            by, by_guides = kernel.gradient(flat + change, adjoint, by_pixel, wanted)
            by = by._replace(step=_dot(by_out, grid.image(change)))
            by_data = (
                kernel.fidelity * grid.image(adjoint) - values.step * by_out
                if "guides" in wanted
                else by_out
            )
            return by, by_guides, by_data

        return float(values.step) * grid.image(change), pullback

    def run(self, parameters: Array, piece: Piece) -> tuple[Array, Pullback]:
        """Solve each pass in turn."""
        noisy, spread = self._centred(piece.image, piece.axes)
        guide = noisy
        if piece.guide is not None:
            guide, guide_spread = self._centred(piece.guide, piece.axes)
            guide = guide * (guide_spread / spread).astype(guide.dtype)
        passes, tape, moved = self.space.values(parameters), [], np.zeros(1, noisy.dtype)
        for index, values in enumerate(passes):
            main = noisy + moved if index else guide
            kernel = self._kernel(values, main, guide, spread, piece)
            mixes = bool(index or values.guide_blur)
            if mixes and not index:
                moved = blurred(noisy, values.guide_blur) - noisy
            data = noisy + float(1 - values.noisy_data) * moved if mixes else noisy
            change, back = self._solve(index, values, kernel, data, piece)
            tape += [(back, main, moved)] * piece.differentiate
            kept = float(1 - values.noisy_data - values.noisy_result)
            moved = change + kept * moved if mixes else change
            del kernel, back

        def pullback(by_result: Array) -> Array:
            size, gradients = float(np.abs(by_result).max()) or 1.0, []
            by_moved, parts = (
                by_result * (spread / spread.max() / size).astype(by_result.dtype),
                self.space.parts(parameters),
            )
            for (back, main, before), values, (space, theta) in zip(
                tape[::-1], passes[::-1], parts[::-1], strict=True
            ):
                by, by_guides, by_data = back(by_moved)
                if by_guides is not None:
                    by_main, by_guide = np.split(by_guides, [len(main)])
                    by_start, width = by_moved + by_data, values.guide_blur
                    by_before = (1 - values.noisy_data) * by_start - values.noisy_result * by_moved
                    by_width = _dot(by_main, blur_slope(main, width))
                    if values is passes[0]:
                        by_width += _dot(by_before, blur_slope(noisy, width))
                    by = by._replace(
                        guide_blur=by_width,
                        noisy_guide=_dot(by_guide, guide[: len(by_guide)]),
                        noisy_data=-_dot(by_start, before),
                        noisy_result=-_dot(by_moved, before),
                    )
                    by_moved = by_before + blurred(by_main, width)
                gradients.append(space.gradient(theta, by))
            return size * float(spread.max()) * np.concatenate(gradients[::-1])

        return piece.image + np.multiply(
            moved, spread.astype(noisy.dtype), dtype=noisy.dtype
        ), pullback


def _dot(first: Array, second: Array) -> float:
    return float(np.sum(first * second, dtype=float))


def _wanted(space: Space, index: int) -> set[str]:
    """Name the costly derivatives that a pass needs."""
    needs = {
        "kernel": space.learns_kernel or set(space.extras) - {"step"},
        "taps": space.learns_taps,
        "guides": index > 0 or {"guide_blur", *MIXING} & set(space.extras),
    }
    return {name for name, needed in needs.items() if needed}
