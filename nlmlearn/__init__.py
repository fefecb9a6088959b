"""Learn a fast nonlocal image denoiser from a few noisy/clean pairs."""

from nlmlearn import baselines, datasets, io, metrics, optimize
from nlmlearn._version import VERSION as __version__
from nlmlearn.estimators.bilevel import BilevelNonlocalRegressor
from nlmlearn.estimators.cascade import NonlocalCascadeRegressor, denoise
from nlmlearn.estimators.denoiser import NonlocalDenoiser
from nlmlearn.noise.profile import DataShiftWarning
from nlmlearn.persistence import load_model

__all__ = [
    "BilevelNonlocalRegressor",
    "DataShiftWarning",
    "NonlocalCascadeRegressor",
    "NonlocalDenoiser",
    "__version__",
    "baselines",
    "datasets",
    "denoise",
    "io",
    "load_model",
    "metrics",
    "optimize",
]
