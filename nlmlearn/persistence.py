"""The released names for model files."""

from nlmlearn.estimators.loading import load_model
from nlmlearn.io.model_file import FORMAT_VERSION, ModelFileError

__all__ = ["FORMAT_VERSION", "ModelFileError", "load_model"]
