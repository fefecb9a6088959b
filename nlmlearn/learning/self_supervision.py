"""The observations that ``loss="self"`` trains on."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from nlmlearn._types import Array
from nlmlearn.execution.observation import Observation
from nlmlearn.learning.blind_spots import PHASES, hide
from nlmlearn.learning.estimated_score import Teacher
from nlmlearn.learning.pairs.neighbours import neighbouring_slices
from nlmlearn.learning.training_set import TrainingSet
from nlmlearn.learning.windows import Crop, Mapped, read
from nlmlearn.runtime.arrays import as_floats


def with_neighbours(
    observations: Sequence[Observation], data: TrainingSet, may_slice: bool
) -> Sequence[Observation]:
    """Give each observation a neighbouring frame or slices as its target, if it has any.

    The observations come twice. The second time, a volume's two sets of slices swap their roles.
    """
    slices = lru_cache(None)(lambda index: neighbouring_slices(data.noisy[index]))

    def observation(place: int) -> Observation:
        swapped, index = divmod(place, len(observations))
        given, other = replace(observations[index], target=None), data.partners[index]
        if other is not None and data.weights[other]:
            return replace(given, target=data.noisy[other])
        if not may_slice or (halves := slices(index)) is None:
            return given
        return replace(given.crop(halves[swapped]), target=given.noisy[:, *halves[1 - swapped]])

    return Mapped(observation, 2 * len(observations))


def both_ways(regions: list[Crop], images: Sequence[Array]) -> tuple[list[Crop], Sequence[Array]]:
    """Extend regions and their images to the swapped volumes of :func:`with_neighbours`."""
    count = len(images)
    swapped = [r._replace(image=r.image + count) for r in regions if r.shape[0] > 1]
    return regions + swapped, Mapped(lambda place: images[place % count], 2 * count)


def with_blind_spots(
    observations: Sequence[Observation], teacher: Teacher
) -> Sequence[Observation]:
    """Give fixed blind spots to each observation that has no target."""

    @lru_cache(max(teacher.method.budget.memory // (16 * observations[0].noisy.size), 1))
    def observation(index: int) -> Observation:
        if (given := observations[index]).target is not None:
            return given
        image = as_floats(read(given.noisy))
        teach = teacher.for_image(image)
        spots = hide(image, teach, teacher.reach, index % PHASES, teach(image))
        return replace(given, noisy=spots.image, target=spots.target)

    return Mapped(observation, len(observations))
