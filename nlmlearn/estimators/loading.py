"""Turning a model file back into its estimator."""

import os
from typing import Any

from nlmlearn.estimators import checkpoint
from nlmlearn.estimators.bilevel import BilevelNonlocalRegressor
from nlmlearn.estimators.cascade import NonlocalCascadeRegressor
from nlmlearn.estimators.denoiser import NonlocalDenoiser
from nlmlearn.estimators.nonlocal_base import is_fitted_name
from nlmlearn.io.model_file import MAX_BYTES, ModelFileError, ModelRecord, read_model

_CLASSES = (BilevelNonlocalRegressor, NonlocalCascadeRegressor, NonlocalDenoiser)


def _build(record: ModelRecord) -> Any:
    if record.kind == checkpoint.KIND:
        raise ModelFileError("it is the checkpoint of an unfinished fit. Resume that fit")
    model = {cls._saved_as: cls for cls in _CLASSES}[record.kind](**record.parameters)
    model.__dict__.update(
        {name: value for name, value in record.fitted.items() if is_fitted_name(name)}
    )
    model._check_whole()
    return model


def load_model(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> Any:
    """Open a file written by an estimator's ``save``; the result is fitted, and denoises alike.

    No code in the file is run. One that unpacks to more than ``max_bytes`` is refused unread.
    """
    return read_model(path, _build, max_bytes)
