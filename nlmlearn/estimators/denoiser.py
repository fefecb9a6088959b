"""The paper's lower-level model as an estimator."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.estimators.images import Images, check_map_fits, is_labels, read_map, read_matching
from nlmlearn.estimators.nonlocal_base import NonlocalEstimator, fill_docstring
from nlmlearn.graph.export import as_matrix, as_operator
from nlmlearn.models.inference import piece_bytes
from nlmlearn.models.paper import PaperModel
from nlmlearn.models.scene import Scene
from nlmlearn.models.space import Space, Values, automatic_values
from nlmlearn.noise.models import PoissonGaussian

_FAINTEST = 1e-6  # Of an image's roughness: the noise level assumed where none is found.


def _is_auto(value: Any) -> bool:
    return isinstance(value, str)


@fill_docstring
class NonlocalDenoiser(NonlocalEstimator):
    """Nonlocal denoising at given parameters.

    The result u of a noisy image f solves (diag(λ) + diag(η) − Γ) u = λ ∘ f, where η holds the
    row sums of Γ, and Γ_ij = exp(−Σ_τ w(τ) (f(i + τ) − f(j + τ))²) for pixels within the search
    window of each other.

    Parameters
    ----------
    fidelity : float, array or "auto"
        λ; larger keeps more of the input. An array has the shape of one image.
    kernel_weight : float, array or "auto"
        w; larger joins fewer pixels. It multiplies the sum over the patch and the channels, in
        the image's units. An array has the patch's shape; for the combined kernel, a pair gives
        the weights of the centre pixel and of the patch.
    kernel : {"nlm", "yaroslavsky", "combined"}
        Compares patches, single pixels, or both.
    patch_radius, search_radius : int, or one per spatial axis
        ρ and ε. Time and memory grow with the search window's area, and little with the patch's.
    threshold : float
        ι: weights up to this are dropped.
    boundary : {"free", "zero"}
        "free" mirrors patches at the border. "zero" is the paper's: black all around.
    solver_tol : float
        Relative residual of the solver. Below 1e-4 weights have 32 bits rather than 16, and below
        1e-6 everything is float64.
    solver_max_iter : int
        After this many iterations the solver stops with a ``ConvergenceWarning``.
    <common>

    Attributes
    ----------
    fidelity_, kernel_weight_ : float or array
        The values in use.
    sigma_ : float or array
        The noise level.
    gain_, read_noise_, variance_intercept_ : array or None
        Sensor noise per channel: its variance is ``gain_ * value + variance_intercept_``.
    """

    def __init__(
        self,
        fidelity: Any = "auto",
        kernel_weight: Any = "auto",
        *,
        kernel: str = "nlm",
        patch_radius: int | Shape = 1,
        search_radius: int | Shape = 3,
        threshold: float = 0.0,
        boundary: str = "free",
        solver_tol: float = 3e-3,
        solver_max_iter: int = 2000,
        noise_model: str = "gaussian",
        sigma: Any = None,
        gain: float | None = None,
        camera_offset: float = 0.0,
        channel_axis: int | None = None,
        spatial_ndim: int = 2,
        image_shape: Shape | None = None,
        data_range: float | None = None,
        max_memory: int | str = "512MB",
        n_threads: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any = None, *, guide: Any = None) -> Self:
        """Resolve ``"auto"`` from the noise level; ``y`` may be clean images, labels or None."""
        images = self._read(X, fitting=True)
        clean = None if is_labels(y, images) else read_matching(y, images, "y")
        self._read_guides(guide, images)
        with self._all_or_nothing():
            self._fit_noise(images, clean)
            self._publish(self._resolve(self.fidelity, self.kernel_weight))
            self._check_suits(images)
        return self

    def transform(self, X: Any, *, guide: Any = None) -> Any:
        """Denoise one image, a stack or a list; the result has the form and shape of ``X``.

        The kernel is built from ``guide``, images like ``X``; by default from ``X`` itself.
        """
        images = self._read(X, fitting=False, lazy=True)
        return self._denoise(images, self._read_guides(guide, images)).for_user()

    def predict(self, X: Any, *, guide: Any = None) -> Any:
        """Denoise, as :meth:`transform` does."""
        return self.transform(X, guide=guide)

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit, and denoise ``X``; a ``guide`` serves both."""
        return self.fit(X, y, **fit_params).transform(X, guide=fit_params.get("guide"))

    def operator(self, image: Any, *, sparse: bool = False) -> Any:
        """Return diag(λ) + diag(η) − Γ in float64, with the kernel built from one image.

        Pixels are numbered in C order. The result is a SciPy ``LinearOperator``, or with
        ``sparse`` a CSR array; either must fit in ``max_memory``.
        """
        images = self._read(image, fitting=False)
        self._check_suits(images)
        model, noise = replace(self._model()[0], tol=0.0), self._profile.fitted
        values, guide = model.space.start, images[0]
        if len(images) > 1 or len(values.fidelity) > 1 or np.ndim(self.sigma_):
            raise ValueError(
                "One operator needs a single image, one fidelity for all its channels, and no "
                "sigma map."
            )
        needed = piece_bytes(model, Scene(guide, noise), guide.shape[1:], False) * (
            12 if sparse else 1
        )
        if needed > self._budget.memory:
            raise ValueError(f"This operator needs about {needed / 1e6:.0f} MB. Raise max_memory.")
        guide = noise.stabilise(guide) if isinstance(noise, PoissonGaussian) else guide
        assembly, _ = model.assemble(values, guide, model.level, self._budget.threads)
        return (as_matrix if sparse else as_operator)(assembly.laplacian, values.fidelity)

    @staticmethod
    def _read_guides(guide: Any, images: Images) -> Images | None:
        return None if guide is None else read_matching(guide, images, "guide", images.lazy)

    @property
    def _radii(self) -> tuple[Shape, Shape]:
        """The patch's and the search window's, along (z, y, x)."""
        patch = self._layout.per_axis("patch_radius", self.patch_radius)
        search = self._layout.per_axis("search_radius", self.search_radius)
        return (0, 0, 0) if self.kernel == "yaroslavsky" else patch, search

    @property
    def _level(self) -> float:
        return float(self._profile.fitted.level or _FAINTEST * (self.roughness_[1] or 1.0))

    def _read_kernel_weight(self, weight: Any) -> tuple[Array, float]:
        """Return w(τ) and the centre's extra weight."""
        weight, combined = np.asarray(weight, float), self.kernel == "combined"
        if weight.ndim == 0 or (combined and weight.shape == (2,)):
            return np.full((1, 1, 1), weight.flat[-1]), float(weight.flat[0]) * combined
        sizes = tuple(2 * radius + 1 for radius in self._radii[0])
        if combined or weight.shape != sizes[-self.spatial_ndim :]:
            wanted = (
                "a pair (centre, patch)"
                if combined
                else f"an array of shape {sizes[-self.spatial_ndim :]}"
            )
            raise ValueError(
                f"kernel_weight has shape {weight.shape}; with kernel={self.kernel!r} and "
                f"patch_radius={self.patch_radius} it must be a number or {wanted}."
            )
        return weight.reshape(sizes), 0.0

    def _resolve(self, fidelity: Any, weight: Any, ceiling: float = np.inf) -> Values:
        """Turn the user's form of the parameters, ``"auto"`` included, into the model's."""
        kernel = None if _is_auto(weight) else self._read_kernel_weight(weight)
        values = automatic_values(
            self._level, self.n_channels_, *self._radii, kernel, self.kernel == "combined", ceiling
        )
        if _is_auto(fidelity):
            return values
        pixels = (
            read_map(fidelity, self._layout, "fidelity")
            if np.ndim(fidelity)
            else np.full((1, 1, 1, 1), fidelity)
        )
        return values._replace(fidelity=np.asarray(pixels, float))

    def _published(self, values: Values) -> dict[str, Any]:
        """Return the parameters in the user's form: the inverse of :meth:`_resolve`."""
        (fidelity, patch, centre), layout = values, self._layout
        weight = patch.item() if patch.size == 1 else layout.spatial(patch).copy()
        pixels = layout.spatial(fidelity[0]) if len(fidelity) == 1 else layout.outward(fidelity)
        return {
            "fidelity_": fidelity.item() if fidelity.size == 1 else pixels.copy(),
            "kernel_weight_": np.array([centre, weight]) if self.kernel == "combined" else weight,
        }

    def _publish(self, values: Values) -> None:
        published = self._published(values)
        self.fidelity_, self.kernel_weight_ = published["fidelity_"], published["kernel_weight_"]

    def _check_suits(self, images: Images) -> None:
        super()._check_suits(images)
        if np.ndim(self.fidelity_):
            check_map_fits(
                read_map(self.fidelity_, self._layout, "fidelity"), images, "the fidelity map"
            )

    def _paper_model(self, space: Space) -> PaperModel:
        return PaperModel(
            space, *self._radii, self._level,
            self.boundary, self.threshold, self.solver_tol, self.solver_max_iter,
        )  # fmt: skip

    def _model(self) -> tuple[PaperModel, Array]:
        return self._paper_model(
            Space(self._resolve(self.fidelity_, self.kernel_weight_))
        ), np.empty(0)
