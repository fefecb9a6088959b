"""What the three nonlocal estimators share: noise, resources, the transform and saving."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from sklearn.utils.validation import check_is_fitted

from nlmlearn._types import Array
from nlmlearn.estimators.base import ImageDenoiser
from nlmlearn.estimators.images import Images, check_map_fits, read_map
from nlmlearn.estimators.rules import check_parameters, memory_in_bytes
from nlmlearn.graph.threads import available_threads
from nlmlearn.models.inference import Budget, denoise_scene, denoise_scenes
from nlmlearn.models.scene import Model, Scene
from nlmlearn.noise.models import Gaussian, GaussianMap, Noise, PoissonGaussian
from nlmlearn.noise.profile import (
    NoiseProfile,
    find_noise,
    roughness_range,
    spread_over,
    typical_deviation,
    warn_if_unfamiliar,
)

COMMON_PARAMETERS = """noise_model : {"gaussian", "poisson-gaussian"}
        The second is sensor noise whose variance grows with brightness.
    sigma : float, array or None
        The noise's standard deviation, or a map of it with one image's shape. None measures it
        from the pairs, or estimates it without them. For sensor noise it is the read noise.
    gain, camera_offset : float
        For sensor noise that is known: its variance is gain · (value − camera_offset) + sigma².
    channel_axis : int or None
        The axis of one image that holds its channels.
    spatial_ndim : {1, 2, 3}
        3 for volumes.
    image_shape : tuple or None
        Reads a 2-D ``X`` as one flattened image of this shape per row.
    data_range : float or None
        For PSNR and SSIM. None infers it from the clean images.
    max_memory : int or str
        Working memory per process, beyond input and output. Larger images are tiled.
    n_threads : int or None
        None uses the cores that this process may use.
    n_jobs : int or None
        Spreads images over the active joblib backend."""


def fill_docstring(cls: Any) -> Any:
    """Put the common parameters in a class's docstring."""
    cls.__doc__ = (cls.__doc__ or "").replace("<common>", COMMON_PARAMETERS)
    return cls


class NonlocalEstimator(ImageDenoiser):
    """A denoiser that runs a :class:`~nlmlearn.models.scene.Model` under a noise model."""

    noise_model: str
    sigma: Any
    gain: float | None
    camera_offset: float
    max_memory: int | str
    n_threads: int | None
    n_jobs: int | None
    gain_: Array | None
    variance_intercept_: Any
    noise_calibration_: float | None

    def _model(self) -> tuple[Model, Array]:
        """Return the fitted model and its parameter vector."""
        raise NotImplementedError

    @property
    def _sensor(self) -> bool:
        return self.noise_model == "poisson-gaussian"

    @property
    def _budget(self) -> Budget:
        return Budget(
            memory_in_bytes(self.max_memory), self.n_threads or available_threads(), self.n_jobs
        )

    def _given_noise(self, channels: int) -> Noise | None:
        """Return the noise if the parameters fix it."""
        if not self._sensor and (self.gain is not None or self.camera_offset):
            raise ValueError(
                "gain and camera_offset describe sensor noise: set noise_model='poisson-gaussian'."
            )
        if self._sensor and np.ndim(self.sigma):
            raise ValueError(
                "A sigma map already says how noise varies: use it with noise_model='gaussian'."
            )
        if self.gain is not None:
            if self.sigma is None:
                raise ValueError(
                    "gain needs sigma, the read noise (0 if there is none). Give both or neither."
                )
            return self._with_read_noise(np.full(channels, float(self.gain)))
        return None if self.sigma is None or self._sensor else self._gaussian(self.sigma)

    def _with_read_noise(self, gain: Array) -> PoissonGaussian:
        return PoissonGaussian(gain, self.sigma**2 - gain * self.camera_offset)

    def _gaussian(self, sigma: Any) -> Noise:
        if np.ndim(sigma) == 0:
            return Gaussian(float(sigma))
        pixels = read_map(sigma, self._layout, "sigma")
        return GaussianMap(pixels, float(np.sqrt(np.mean(np.square(pixels, dtype=float)))))

    def _find_noise(self, noisy: Sequence[Array], references: Sequence[Array] | None) -> Noise:
        noise = self._given_noise(len(noisy[0])) or find_noise(self._sensor, noisy, references)
        if isinstance(noise, PoissonGaussian) and self.sigma is not None:
            return self._with_read_noise(noise.gain)
        return noise

    def _fit_noise(
        self, images: Images, references: Sequence[Array] | None, weights: Array | None = None
    ) -> None:
        """Set the attributes that describe the training images and their noise."""
        self._check_channels(images, len(images[0]), "image 0 has")
        used = spread_over(
            range(len(images)) if weights is None else np.flatnonzero(weights).tolist()
        )
        noisy = [images[i] for i in used]
        noise = self._find_noise(
            noisy, None if references is None else [references[i] for i in used]
        )
        self._check_noise_fits(noise, images)
        self.n_channels_ = len(images[0])
        self.sigma_ = (
            np.array(self.sigma) if np.ndim(self.sigma) else typical_deviation(noise, noisy)
        )
        self.gain_ = self.variance_intercept_ = None
        if isinstance(noise, PoissonGaussian):
            self.gain_, self.variance_intercept_ = noise.gain, noise.intercept
        self.noise_calibration_ = None
        self.roughness_ = roughness_range(noisy)

    @property
    def read_noise_(self) -> Array | None:
        """Each channel's read noise, given ``camera_offset``; None for Gaussian noise."""
        if self.gain_ is None:
            return None
        return np.sqrt(np.maximum(self.variance_intercept_ + self.gain_ * self.camera_offset, 0))

    @property
    def _profile(self) -> NoiseProfile:
        if self.gain_ is None:
            return NoiseProfile(self._gaussian(self.sigma_), self.noise_calibration_)
        sensor = PoissonGaussian(self.gain_, np.asarray(self.variance_intercept_))
        return NoiseProfile(sensor, self.noise_calibration_)

    def _noise_of(self, image: Array) -> Noise:
        return self._profile.of(image)

    @staticmethod
    def _check_channels(images: Images, channels: int, source: str) -> None:
        for index in range(len(images) if images.form == "list" else 1):
            if len(images[index]) != channels:
                raise ValueError(
                    f"Image {index} has {len(images[index])} channels, but {source} {channels}. "
                    "Fit one model for each number of channels."
                )

    @staticmethod
    def _check_noise_fits(noise: Noise, images: Images) -> None:
        if isinstance(noise, GaussianMap):
            check_map_fits(noise.sigma, images, "the sigma map")

    def _check_suits(self, images: Images) -> None:
        """Refuse images that the fitted model cannot serve."""
        self._check_channels(images, self.n_channels_, "the model was fitted on")
        self._check_noise_fits(self._profile.fitted, images)

    def transform(self, X: Any) -> Any:
        """Denoise one image, a stack or a list; the result has the form and shape of ``X``.

        Values are neither rescaled nor clipped. The result is float64 for float64 input, and
        otherwise float32. A Dask array gives a lazy Dask array.
        """
        return self._denoise(self._read(X, fitting=False, lazy=True)).for_user()

    def _denoise(self, images: Images, guides: Images | None = None) -> Images:
        self._check_suits(images)
        if not images.lazy:
            warn_if_unfamiliar(images, self.roughness_)
        return self._apply(*self._model(), self._profile, images, guides)

    def _apply(
        self, model: Model, parameters: Array, profile: NoiseProfile, images: Images,
        guides: Images | None = None,
    ) -> Images:  # fmt: skip
        pairs, budget = zip(images, guides or [None] * len(images), strict=True), self._budget
        if images.lazy:
            from nlmlearn.estimators.lazy import denoise_lazily

            budget = budget._replace(threads=self.n_threads or 1)  # Dask runs chunks side by side.
            return images.rebuilt(
                [denoise_lazily(model, parameters, profile, *pair, budget) for pair in pairs]
            )
        scenes = [Scene(image, profile.of(image), guide) for image, guide in pairs]
        results, jobs = images.empty_like(), effective_n_jobs(self.n_jobs)
        if jobs == 1 or len(scenes) == 1:
            denoise_scenes(model, parameters, scenes, results, budget)
            return results
        budget = budget._replace(threads=self.n_threads or max(1, budget.threads // jobs))
        tasks = (delayed(denoise_scene)(model, parameters, scene, budget) for scene in scenes)
        for index, result in enumerate(Parallel(self.n_jobs)(tasks)):
            results[index][...] = result
        return results

    def _check_whole(self) -> None:
        """Raise an error unless the parameters and fitted attributes make a working model."""
        check_parameters(self.get_params(deep=False), self._rules)
        numbers = [self.sigma_, self.roughness_, self.n_channels_, self.noise_calibration_ or 0]
        if not all(np.isfinite(value).all() for value in (*numbers, self._profile.fitted.level)):
            raise ValueError("the noise level is not finite")
        self._model()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to exactly ``path``, replacing any file there atomically.

        The file is a versioned ``.npz`` without pickles; :func:`nlmlearn.load_model` reads it.
        """
        from nlmlearn.persistence import save_model  # It imports every estimator.

        check_is_fitted(self)
        save_model(self, path)
