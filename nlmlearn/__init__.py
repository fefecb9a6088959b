"""Denoise images with no settings, or learn a denoiser from a few noisy and clean pairs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nlmlearn._version import VERSION as __version__

if TYPE_CHECKING:
    from nlmlearn import baselines, datasets, extensions, metrics, optimize
    from nlmlearn import io as io
    from nlmlearn.analysis.policy import DataShiftWarning
    from nlmlearn.estimators.bilevel import BilevelNonlocalRegressor
    from nlmlearn.estimators.cascade import NonlocalCascadeRegressor
    from nlmlearn.estimators.cascade_denoiser import NonlocalCascadeDenoiser
    from nlmlearn.estimators.denoiser import NonlocalDenoiser
    from nlmlearn.estimators.functions import denoise, estimate_noise
    from nlmlearn.estimators.loading import load_model
    from nlmlearn.learning.pairs.review import PairWarning
    from nlmlearn.model_file import ModelFileError
    from nlmlearn.noise.description import FaintNoiseWarning, NoiseEstimate
    from nlmlearn.stages.mosaic import MosaicWarning

# Each name is imported on first use, because Numba and scikit-learn take seconds to load.
_HOMES = {
    "BilevelNonlocalRegressor": "estimators.bilevel",
    "DataShiftWarning": "analysis.policy",
    "FaintNoiseWarning": "noise.description",
    "ModelFileError": "model_file",
    "MosaicWarning": "stages.mosaic",
    "NoiseEstimate": "noise.description",
    "NonlocalCascadeDenoiser": "estimators.cascade_denoiser",
    "NonlocalCascadeRegressor": "estimators.cascade",
    "NonlocalDenoiser": "estimators.denoiser",
    "PairWarning": "learning.pairs.review",
    "denoise": "estimators.functions",
    "estimate_noise": "estimators.functions",
    "load_model": "estimators.loading",
}
_MODULES = (
    "baselines",
    "datasets",
    "extensions",
    "io",
    "metrics",
    "optimize",
    "torch",
)

# ``io`` is left out, so that ``from nlmlearn import *`` does not shadow the standard library.
__all__ = [
    "BilevelNonlocalRegressor",
    "DataShiftWarning",
    "FaintNoiseWarning",
    "ModelFileError",
    "MosaicWarning",
    "NoiseEstimate",
    "NonlocalCascadeDenoiser",
    "NonlocalCascadeRegressor",
    "NonlocalDenoiser",
    "PairWarning",
    "__version__",
    "baselines",
    "datasets",
    "denoise",
    "estimate_noise",
    "extensions",
    "load_model",
    "metrics",
    "optimize",
]


def __getattr__(name: str) -> Any:
    if name not in (*_MODULES, *_HOMES):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        module = import_module(f"{__name__}.{_HOMES.get(name, name)}")
    except AttributeError as error:  # Python would report only that there is no such name.
        raise ImportError(
            f"{name} cannot be loaded: {error}. The installed Numba, or another library, may not "
            "suit this release of nlmlearn. Install both in a fresh environment."
        ) from error
    return module if name in _MODULES else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "io"})
