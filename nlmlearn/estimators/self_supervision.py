"""The scenes that ``loss="self"`` trains on."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from nlmlearn._types import Array, Shape
from nlmlearn.estimators.training_set import TrainingSet
from nlmlearn.learning.blind_spots import PHASES, hide
from nlmlearn.learning.estimated_score import teaching
from nlmlearn.learning.frames import neighbouring_slices
from nlmlearn.learning.objective import Task
from nlmlearn.learning.windows import Mapped, read
from nlmlearn.noise.validity import as_floats
from nlmlearn.pipeline.method import Method
from nlmlearn.pipeline.scene import Scene


def with_neighbours(scenes: Sequence[Scene], data: TrainingSet, may_slice: bool) -> Sequence[Scene]:
    """Give each scene a neighbouring frame or slices as its target, if it has any.

    The scenes come twice. The second time, a volume's two sets of slices swap their roles.
    """
    slices = lru_cache(None)(lambda index: neighbouring_slices(data.noisy[index]))

    def scene(place: int) -> Scene:
        swapped, index = divmod(place, len(scenes))
        given, other = replace(scenes[index], target=None), data.partners[index]
        if other is not None and data.weights[other]:
            return replace(given, target=data.noisy[other])
        if not may_slice or (halves := slices(index)) is None:
            return given
        return replace(given.crop(halves[swapped]), target=given.noisy[:, *halves[1 - swapped]])

    return Mapped(scene, 2 * len(scenes))


def both_ways(regions: list[Task], images: Sequence[Array]) -> tuple[list[Task], Sequence[Array]]:
    """Extend regions and their images to the swapped volumes of :func:`with_neighbours`."""
    count = len(images)
    swapped = [r._replace(scene=r.scene + count) for r in regions if r.shape[0] > 1]
    return regions + swapped, Mapped(lambda place: images[place % count], 2 * count)


def with_blind_spots(scenes: Sequence[Scene], teacher: Method, reach: Shape) -> Sequence[Scene]:
    """Give blind spots to each scene that has no target, once and for all."""

    @lru_cache(max(teacher.budget.memory // (16 * scenes[0].noisy.size), 1))
    def scene(index: int) -> Scene:
        if (given := scenes[index]).target is not None:
            return given
        image = as_floats(read(given.noisy))
        teach = teaching(teacher, image)
        spots = hide(image, teach, reach, index % PHASES, teach(image))
        return replace(given, noisy=spots.image, target=spots.target)

    return Mapped(scene, len(scenes))
