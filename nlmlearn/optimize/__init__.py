"""Optimisers for smooth functions. They know nothing of images."""

from nlmlearn.optimize.problem import Metric, Result, Stop, projected_gradient_norm
from nlmlearn.optimize.scipy_backend import lbfgsb
from nlmlearn.optimize.trust_region import trust_region

__all__ = ["Metric", "Result", "Stop", "lbfgsb", "projected_gradient_norm", "trust_region"]
