"""``denoise`` as a transformer."""

from typing import Any, ClassVar, Self

from nlmlearn._types import Shape
from nlmlearn.analysis.summary import from_record, to_record
from nlmlearn.estimators.docstrings import fill_docstring
from nlmlearn.estimators.families import pretrained
from nlmlearn.estimators.image_denoiser import ImageDenoiser
from nlmlearn.estimators.images import Images, check_not_table
from nlmlearn.estimators.options import check_channels
from nlmlearn.estimators.rules import NONE, RULES, Rule
from nlmlearn.execution.method import Method


@fill_docstring
class NonlocalCascadeDenoiser(ImageDenoiser):
    """:func:`denoise` as a transformer, for pipelines and searches. It never trains.

    Parameters
    ----------
    preset : {"fast", "balanced", "best", "fingerprint"}, default="balanced"
        "fast", "balanced" and "best" trade time for quality. "fingerprint" restores the ridges of a
        print of 150 to 1,500 dpi; its result is 0 on ridges, 255 in valleys, and mid-grey where the
        print shows no ridges.
    <sigma channel_axis film>

    Other Parameters
    ----------------
    <noise>
    <keep_flux>
    <pixels>
    <axes>
    search_radius : int, one per spatial axis, or None, default=None
        The radius of the nonlocal problem's search window. None uses the preset's.
    <data_range>
    <resources>

    Attributes
    ----------
    n_channels_ : int
        The number of channels of the first training image.
    shared_noise_ : tuple
        The noise of the training images that are too small for an estimate of their own, as plain
        data. It is empty if there are none.
    <input attributes>

    See Also
    --------
    denoise : The same as a function.
    NonlocalCascadeRegressor : Fine-tunes a preset on your images.

    Notes
    -----
    ``fit`` is optional. It matters only for images that are too small for a noise estimate of their
    own: these then get the noise of the training images, whatever batch they come in.

    References
    ----------
    <the paper>

    Examples
    --------
    >>> from nlmlearn import NonlocalCascadeDenoiser
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(sigma=25, size=64, random_state=0)
    >>> NonlocalCascadeDenoiser("fast").fit(noisy).score(noisy, clean) > 28
    True
    """

    _rules: ClassVar[dict[str, Rule]] = RULES | {"search_radius": RULES["search_radius"] | NONE}
    _model_parameters = ()

    def __init__(
        self,
        preset: str = "balanced",
        *,
        sigma: Any = None,
        noise_model: str = "auto",
        strength: float = 1.0,
        keep_flux: float | str | None = "auto",
        missing: str = "keep",
        nodata: float | None = None,
        hot_pixels: str = "keep",
        stripes: str = "auto",
        film: bool = False,
        bayer: bool | str = "auto",
        channel_axis: int | None = None,
        channel_mode: str = "auto",
        spatial_ndim: int = 2,
        gain: Any = None,
        camera_offset: Any = 0.0,
        search_radius: int | Shape | None = None,
        image_shape: Shape | None = None,
        data_range: float | None = None,
        max_memory: int | str = "512MB",
        n_threads: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self._keep(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return True

    @fill_docstring
    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Check the parameters, and find the noise of any small images.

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
            images = self._read(X, fitting=True, lazy=True)
            check_not_table(images, y)
            self.n_channels_ = len(images[0])
            self.shared_noise_ = to_record(
                self._pretrained(images).sharing_small(images).policy.shared
            )
        return self

    @fill_docstring
    def predict(self, X: Any, *, return_std: bool = False) -> Any:
        """<predict>"""
        return self._predict(X, return_std)

    def _pretrained(self, images: Images) -> Method:
        options = self._options
        return pretrained(options, images, self.preset, options.search(self.search_radius))

    def _method_for(self, images: Images) -> Method:
        method = self._pretrained(images)
        if shared := from_record(getattr(self, "shared_noise_", ())):
            check_channels(images, self.n_channels_, "the model was fitted on")
            method = method.with_policy(shared=shared)
        return method if images.lazy else method.sharing_small(images)
