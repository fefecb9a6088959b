"""The denoiser that the options ask for: a saved model, or a shipped preset."""

import argparse
from typing import Any

from nlmlearn._types import Array
from nlmlearn.cli.documents import Document
from nlmlearn.estimators.cascade import NonlocalCascadeRegressor, denoise
from nlmlearn.layout import Layout
from nlmlearn.persistence import load_model


def shared_settings(options: argparse.Namespace, channels: int) -> dict[str, Any]:
    """Translate the options that all commands share into an estimator's parameters."""
    if options.sigma is not None and options.noise_model == "poisson-gaussian":
        raise ValueError(
            "--sigma is the level of Gaussian noise. "
            "Leave it out for poisson-gaussian, which is estimated."
        )
    return {
        "sigma": options.sigma,
        "noise_model": options.noise_model or "gaussian",
        "spatial_ndim": 2 + options.volume,
        "channel_axis": -1 if channels > 1 else None,
        "max_memory": options.max_memory,
        "n_threads": options.threads,
    }


def _open_model(options: argparse.Namespace) -> Any:
    model = load_model(options.model)
    for flag, name in (("--preset", "preset"), ("--noise-model", "noise_model")):
        if getattr(options, name) not in (None, getattr(model, name, None)):
            raise ValueError(f"{flag} cannot change a fitted model. Leave out {flag} or --model.")
    if options.volume and model.spatial_ndim != 3:
        raise ValueError(
            f"{options.model} was not fitted on volumes. Leave out --volume, or fit with it."
        )
    if options.sigma is not None:
        if not isinstance(model, NonlocalCascadeRegressor) or model.gain_ is not None:
            raise ValueError(
                "--sigma cannot change this model, whose noise is fitted. "
                "Leave it out, or fit again."
            )
        model.sigma_, model.noise_calibration_ = options.sigma, None
    return model.set_params(max_memory=options.max_memory, n_threads=options.threads, n_jobs=None)


class Engine:
    """Denoises documents. Opening a model for volumes sets ``options.volume``."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._preset = options, options.preset or "balanced"
        self.model = _open_model(options) if options.model else None
        if self.model is None:
            shared_settings(options, 1)  # Refuses contradictory options before any file is read.
            self.name = f"the shipped {self._preset} preset"
        else:
            options.volume = self.model.spatial_ndim == 3
            self.name = f"{options.model.name} ({type(self.model).__name__})"

    def __call__(self, document: Document) -> list[Array]:
        """Return the denoised images, as (channels, z, y, x)."""
        if self.model is not None:
            document.use_channels(self.model.n_channels_)
        return list(map(self._denoise, document.images))

    def _denoise(self, image: Array) -> Array:
        if self.model is None:
            settings = shared_settings(self._options, len(image))
            layout = Layout(settings["spatial_ndim"], settings["channel_axis"])
            return layout.inward(denoise(layout.outward(image), preset=self._preset, **settings))
        if len(image) != self.model.n_channels_:
            raise ValueError(
                f"It has {len(image)} channel(s), but the model was fitted on "
                f"{self.model.n_channels_}. "
                "Fit a model on such images, or leave out --model."
            )
        layout = Layout(self.model.spatial_ndim, self.model.channel_axis)
        return layout.inward(self.model.transform([layout.outward(image)])[0])
