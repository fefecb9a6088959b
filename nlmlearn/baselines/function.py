"""Any denoising function as an estimator."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from nlmlearn._types import Shape
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.image_denoiser import ImageDenoiser
from nlmlearn.estimators.images import Images, check_not_table
from nlmlearn.estimators.rules import RULES, Rule

#: The estimator's own parameters beside ``func``, with their defaults.
_OWN = {"channel_axis": None, "spatial_ndim": 2, "image_shape": None, "data_range": None}


def _argument_names(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # Some compiled functions have no signature.
        return set()


@fill_docstring
class FunctionDenoiser(ImageDenoiser):
    """Wraps a function of one image, so that it can be used in a pipeline or a search.

    Parameters
    ----------
    func : callable
        It is called as ``func(image, **params)``, and returns an array of the same shape. It gets
        a copy of each image in its own units: float64 for float64 input, and otherwise float32.
        If it refuses those, as much of OpenCV does, an image of integers is given as it is.
    <channel_axis spatial_ndim image_shape data_range>
    **params : dict
        Arguments for ``func``. Each is a parameter of the estimator; ``set_params`` may add more.

    Attributes
    ----------
    <input attributes>

    See Also
    --------
    NLMeansDenoiser : scikit-image's NL-means, scaled to the noise level.

    Notes
    -----
    ``channel_axis`` and the three parameters after it are also passed to ``func``, if they differ
    from their defaults and it accepts them. ``fit`` is optional, and learns nothing.

    References
    ----------
    It follows ``sklearn.preprocessing.FunctionTransformer``.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> from sklearn.model_selection import GridSearchCV
    >>> from nlmlearn.baselines import FunctionDenoiser
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(sigma=25, size=64, random_state=0)
    >>> search = GridSearchCV(FunctionDenoiser(gaussian_filter), {"sigma": [0.3, 1, 5]}, cv=2)
    >>> search.fit(noisy, clean).best_params_
    {'sigma': 1}
    """

    func: Callable[..., Any]
    _rules: ClassVar[dict[str, Rule]] = {name: RULES[name] for name in _OWN} | {
        "func": Rule(callable, "a function of one image")
    }
    _model_parameters = ()

    def __init__(
        self,
        func: Callable[..., Any],
        *,
        channel_axis: int | None = None,
        spatial_ndim: int = 2,
        image_shape: Shape | None = None,
        data_range: float | None = None,
        **params: Any,
    ) -> None:
        # The function's arguments are kept apart, since any name may be among them.
        self._params = params
        self._keep({name: value for name, value in locals().items() if name != "params"})

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_params"][name]
        except KeyError:
            raise AttributeError(f"'FunctionDenoiser' object has no attribute {name!r}") from None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_params", ()):
            name, value = "_params", self._params | {name: value}
        super().__setattr__(name, value)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = tags.input_tags.allow_nan = False
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the estimator's parameters and the function's."""
        return dict(super().get_params(deep) | self._params)

    def set_params(self, **params: Any) -> Self:
        """Set the estimator's parameters; any other name is an argument of the function."""
        own = {n: v for n, v in params.items() if n.partition("__")[0] in ("func", *_OWN)}
        self._params = self._params | {n: v for n, v in params.items() if n not in own}
        super().set_params(**own)
        return self

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        given = {n: v for n, v in self.get_params(False).items() if n not in _OWN or v != _OWN[n]}
        name = getattr(given.pop("func"), "__name__", None) or repr(self.func)
        arguments = "".join(f", {key}={value!r}" for key, value in given.items())
        return f"FunctionDenoiser({name}{arguments})"

    @fill_docstring
    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Check the parameters and the images.

        Parameters
        ----------
        <X>
        y : images, labels or None, default=None
            Ignored.
        <unused groups>

        Returns
        -------
        self : object
            The estimator.
        """
        with self._all_or_nothing():
            check_not_table(self._read(X, fitting=True), y)
        return self

    def _denoise(self, images: Images, guides: Images | None = None) -> Images:
        taken = _argument_names(self.func) & _OWN.keys()
        stated = {name: value for name in taken if (value := getattr(self, name)) != _OWN[name]}
        call, results = partial(self.func, **stated, **self._params), images.empty_like()
        for image, out in zip(images, results, strict=True):
            given = images.layout.outward(image)
            try:
                result = np.asarray(call(np.array(given, out.dtype, order="C")))
            except Exception:
                if given.dtype.kind == "f":
                    raise
                result = np.asarray(call(np.array(given, order="C")))
            if result.shape != given.shape or result.dtype.kind not in "biuf":
                raise ValueError(
                    f"func returned an array of shape {result.shape} and dtype {result.dtype} for "
                    f"an image of shape {given.shape}. It must return the denoised image alone."
                )
            out[...] = images.layout.inward(result)
        return results
