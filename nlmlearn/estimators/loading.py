"""Turning a model file back into its estimator."""

import os
from typing import Any

from sklearn.utils.validation import check_is_fitted

from nlmlearn.estimators import checkpoint
from nlmlearn.estimators.bilevel import BilevelNonlocalRegressor
from nlmlearn.estimators.cascade import NonlocalCascadeRegressor
from nlmlearn.estimators.denoiser import NonlocalDenoiser
from nlmlearn.estimators.image_denoiser import is_fitted_name
from nlmlearn.estimators.rules import check_parameters
from nlmlearn.model_file import MAX_BYTES, ModelFileError, ModelRecord, read_model

_CLASSES = (BilevelNonlocalRegressor, NonlocalCascadeRegressor, NonlocalDenoiser)


def _build(record: ModelRecord) -> Any:
    if record.kind == checkpoint.KIND:
        raise ModelFileError("it is the checkpoint of an unfinished fit. Resume that fit")
    kind = {cls.__name__: cls for cls in _CLASSES}[record.kind]
    from nlmlearn.estimators.restoring import migrated

    fitted = {name: value for name, value in record.fitted.items() if is_fitted_name(name)}
    record = migrated(record._replace(fitted=fitted))
    model = kind(**record.parameters)
    model._restore(record.fitted)
    check_parameters(model.get_params(deep=False), model._rules)
    check_is_fitted(model)
    model._spec.check_whole(model._method)
    return model


def load_model(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> Any:
    """Open a file that an estimator's ``save`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : path
        The file. No code in it is run.
    max_bytes : int, default=2_000_000_000
        A file whose unpacked size exceeds this number of bytes is refused before it is read.

    Returns
    -------
    estimator
        A fitted estimator that gives the same results as the saved one.

    Raises
    ------
    ModelFileError
        If the file is damaged, or from a later release.

    See Also
    --------
    NonlocalDenoiser.save : Writes such a file.

    Examples
    --------
    >>> from nlmlearn import NonlocalDenoiser, load_model
    >>> NonlocalDenoiser(fidelity=2.0, sigma=1).fit([[0.0, 1.0], [2.0, 3.0]]).save("model.npz")
    >>> load_model("model.npz").fidelity_
    2.0
    """
    return read_model(path, _build, max_bytes)
