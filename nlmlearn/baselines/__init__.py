"""Local denoisers with the same conventions, so that one grid search compares all methods."""

from nlmlearn.baselines.estimators import TGVDenoiser, TVDenoiser

__all__ = ["TGVDenoiser", "TVDenoiser"]
