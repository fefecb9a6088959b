"""The noise of images as plain data, which model files can hold."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from nlmlearn.noise.counts import FewCounts
from nlmlearn.noise.models import Gaussian, GaussianMap, Noise, PoissonGaussian
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.stages.channel_groups import Apart, Repeated, WithAlpha
from nlmlearn.stages.image_noise import ImageNoise, Whole
from nlmlearn.stages.mosaic import Mosaic

#: The classes by their names in a record.
KINDS: dict[str, type] = {
    "few counts": FewCounts,
    "gaussian": Gaussian,
    "map": GaussianMap,
    "noise map": NoiseMap,
    "sensor": PoissonGaussian,
    "apart": Apart,
    "mosaic": Mosaic,
    "repeated": Repeated,
    "with alpha": WithAlpha,
}


def needs_record(noise: ImageNoise) -> bool:
    """Return whether noise is more than a level, a map of levels, or a sensor's line."""
    record = to_record(noise)
    return record["kind"] not in ("gaussian", "map", "sensor") or record.get("ratios") is not None


def to_record(value: Any) -> Any:
    """Turn noise into dictionaries, tuples, arrays and numbers. Stripes are each image's own."""
    if isinstance(value, tuple):
        return tuple(map(to_record, value))
    if isinstance(value, Whole):
        return to_record(value.noise)
    if not is_dataclass(value):
        return value
    # A class of an earlier format has its own name, in lower case.
    names = (name for name, kind in KINDS.items() if kind in type(value).__mro__)
    own = {field.name: to_record(getattr(value, field.name)) for field in fields(value)}
    return {"kind": next(names, None) or type(value).__name__.lower()} | own


def from_record(value: Any, kinds: Mapping[str, type] = KINDS) -> Any:
    """Undo :func:`to_record`."""
    if isinstance(value, tuple):
        return tuple(from_record(item, kinds) for item in value)
    if not isinstance(value, dict):
        return value
    own = {name: from_record(item, kinds) for name, item in value.items() if name != "kind"}
    found = kinds[value["kind"]](**own)
    return Whole(found) if Noise in type(found).__mro__ else found
