"""What the upper level learns, where it starts, and the box that it searches."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.paper.converter import ParameterConverter
from nlmlearn.paper.elements import Elements
from nlmlearn.paper.parameters import PassParameters, moved_by, ready_to_learn
from nlmlearn.paper.parametrisation import JointParametrisation, LogParametrisation


class SearchSpace(NamedTuple):
    """The parametrisation θ, its box, and the θ that the noise level suggests."""

    space: JointParametrisation
    bounds: tuple[Array, Array]
    automatic: Array

    @property
    def start(self) -> Array:
        """The θ of the starting values, within the box."""
        return np.clip(np.zeros(self.space.size), *self.bounds)


def starting_values(
    converter: ParameterConverter,
    given: Sequence[Mapping[str, Any]],
    learn: Collection[str],
    previous: Sequence[Mapping[str, Any]] = (),
) -> list[PassParameters]:
    """Resolve each pass. What is learned starts from the ``previous`` fit, if there is one."""
    moving, passes = moved_by(learn), list(map(dict, given))
    for own, fitted in zip(passes, previous, strict=False):
        own.update({name: value for name, value in fitted.items() if name in moving})
    # If all is learned, what is not given starts from a good value.
    start = converter.read(passes, suggest="all" in learn and not previous)
    if "kernel_weight" in moving and not all(values.patch.any() for values in start):
        raise ValueError(
            "A learned kernel_weight cannot start from 0. Use 'auto' or a positive number."
        )
    return start


def search_space(
    converter: ParameterConverter,
    start: list[PassParameters],
    learn: set[str],
    kernel_weight: Any,
    fidelity_bounds: tuple[float, float],
    elements: Elements | None,
) -> SearchSpace:
    """Return the space around the ``start``; ``kernel_weight`` is the first pass's, as given."""
    moving, automatic = moved_by(learn), start
    if "all" not in learn and converter.pretrained is None:
        ceiling = fidelity_bounds[1] if "fidelity" in moving else float(start[0].fidelity.mean())
        weight = "auto" if "kernel_weight" in moving else kernel_weight
        automatic = [converter.read([{"kernel_weight": weight}], ceiling)[0], *start[1:]]
    passes = [LogParametrisation(ready_to_learn(v, learn), learn, elements) for v in start]
    space = JointParametrisation(passes)
    return SearchSpace(space, space.bounds(fidelity_bounds, automatic), space.toward(automatic))
