"""Solutions that are kept from one evaluation of a loss as the first guesses of the next."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nlmlearn._types import Array


@dataclass
class WarmStarts:
    """The solutions of one evaluation on one crop, in the order of its solves.

    Every evaluation on a crop solves the same sequence of systems, at other parameters.

    Attributes
    ----------
    earlier, solutions : those of the last evaluation, and of this one
    loss_error : what exact solves would add to the loss, to first order. It is the product of
        each adjoint with its state's residual. With it, loose solves still give a precise loss.
    """

    earlier: Sequence[Array] = ()
    solutions: list[Array] = field(default_factory=list)
    loss_error: float = 0.0

    def guess(self, like: Array) -> Array | None:
        """Return the first guess for the next solve, whose unknowns have the shape of ``like``."""
        guesses = self.earlier[len(self.solutions) :]
        return guesses[0] if guesses and guesses[0].shape == like.shape else None

    def unit(self, size: float) -> float:
        """Return the unit of the next solves: ``size`` at first, and then always the same.

        A solution is a good guess for the next one only if both are in the same unit.
        """
        earlier = self.guess(np.array(size))
        self.solutions.append(np.array(size) if earlier is None else earlier)
        return float(self.solutions[-1])
