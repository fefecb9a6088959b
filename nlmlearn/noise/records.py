"""Noise models as plain data, which model files can hold."""

from dataclasses import fields, is_dataclass
from typing import Any

from nlmlearn.noise.arrangement import Apart, Mosaic, Repeated
from nlmlearn.noise.counts import FewCounts
from nlmlearn.noise.legacy.models import Correlated, Rician
from nlmlearn.noise.legacy.spectrum import Spectrum
from nlmlearn.noise.models import Gaussian, GaussianMap, PoissonGaussian
from nlmlearn.noise.noise_map import NoiseMap

# These names are part of the model file's format.
_CLASSES: dict[str, Any] = {
    "apart": Apart,
    "correlated": Correlated,
    "few counts": FewCounts,
    "gaussian": Gaussian,
    "map": GaussianMap,
    "mosaic": Mosaic,
    "noise map": NoiseMap,
    "repeated": Repeated,
    "rician": Rician,
    "sensor": PoissonGaussian,
    "spectrum": Spectrum,
}


def to_record(value: Any) -> Any:
    """Turn a noise model into dictionaries, tuples, arrays and numbers."""
    if isinstance(value, tuple):
        return tuple(map(to_record, value))
    if not is_dataclass(value):
        return value
    kind = next(name for name, cls in _CLASSES.items() if type(value) is cls)
    return {"kind": kind} | {f.name: to_record(getattr(value, f.name)) for f in fields(value)}


def from_record(value: Any) -> Any:
    """Undo :func:`to_record`."""
    if isinstance(value, tuple):
        return tuple(map(from_record, value))
    if not isinstance(value, dict):
        return value
    return _CLASSES[value["kind"]](**{k: from_record(v) for k, v in value.items() if k != "kind"})
