"""Noise models as plain data, which model files can hold."""

from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from typing import Any

from nlmlearn.noise.arrangement import Apart, Mosaic, Repeated, WithAlpha
from nlmlearn.noise.counts import FewCounts
from nlmlearn.noise.models import Gaussian, GaussianMap, Noise, PoissonGaussian
from nlmlearn.noise.noise_map import NoiseMap

_CLASSES = (
    FewCounts,
    Gaussian,
    GaussianMap,
    NoiseMap,
    PoissonGaussian,
    Apart,
    Mosaic,
    Repeated,
    WithAlpha,
)


def needs_record(noise: Noise) -> bool:
    """Return whether a noise model holds more than a level, a map of levels, or a sensor's line."""
    if isinstance(noise, Gaussian):
        return noise.ratios is not None
    return type(noise) not in (PoissonGaussian, GaussianMap)


def to_record(value: Any) -> Any:
    """Turn a noise model into dictionaries, tuples, arrays and numbers."""
    if isinstance(value, tuple):
        return tuple(map(to_record, value))
    if not is_dataclass(value):
        return value
    own: Any = value
    return {"kind": own.record_name} | {
        f.name: to_record(getattr(own, f.name)) for f in fields(own)
    }


def from_record(value: Any, more_classes: Iterable[Any] = ()) -> Any:
    """Undo :func:`to_record`."""
    if isinstance(value, tuple):
        return tuple(from_record(item, more_classes) for item in value)
    if not isinstance(value, dict):
        return value
    classes: list[Any] = [*_CLASSES, *more_classes]
    kind = {cls.record_name: cls for cls in classes}[value["kind"]]
    return kind(**{k: from_record(v, more_classes) for k, v in value.items() if k != "kind"})
