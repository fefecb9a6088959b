"""The denoiser that the options ask for: a saved model, or a shipped preset."""

import argparse
import math
from dataclasses import replace
from typing import Any

import numpy as np

import nlmlearn
from nlmlearn._choices import FINGERPRINT
from nlmlearn._types import Shape
from nlmlearn._version import VERSION
from nlmlearn.estimators.families import pretrained
from nlmlearn.estimators.images import Images
from nlmlearn.estimators.options import Options
from nlmlearn.execution.method import Method
from nlmlearn.fingerprint.model import RESOLUTION

# No sensor lies outside these. Programs that know no resolution write 72 or 96.
_PLAUSIBLE_DPI = (150, 5000)
_OF_NOISE = ("noise_model", "stripes", "channel_mode")
_NOTED = (
    *("sigma", "noise_model", "strength", "keep_flux", "stripes", "hot_pixels", "missing"),
    *("nodata", "bayer", "film", "volume", "channel_mode"),
)
_NEAR_ENOUGH = 0.15  # The network knows ridges that much wider or narrower than usual.


def print_zoom(dpi: tuple[float, float] | None) -> float | None:
    """Return a print's declared resolution as a multiple of the network's; None if it has none."""
    if dpi is None:
        return None
    declared = math.sqrt(dpi[0] * dpi[1])
    if not _PLAUSIBLE_DPI[0] <= declared <= _PLAUSIBLE_DPI[1]:
        return None
    return declared / RESOLUTION if abs(declared / RESOLUTION - 1) > _NEAR_ENOUGH else 1.0


def _handling(options: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in ("strength", "missing", "hot_pixels")}
    limits = {"max_memory": options.max_memory, "n_threads": options.threads}
    flux = {"keep_flux": options.keep_flux} if "keep_flux" in options else {}
    return {name: value for name, value in given.items() if value is not None} | limits | flux


def shared_settings(options: argparse.Namespace, channels: int) -> dict[str, Any]:
    """Translate the options that all commands share into an estimator's parameters."""
    if options.sigma is not None and options.noise_model == "poisson-gaussian":
        raise ValueError(
            "--sigma is the level of Gaussian noise. "
            "Leave it out for poisson-gaussian, which is estimated."
        )
    settings = {
        "sigma": options.sigma,
        "bayer": "auto" if options.bayer is None else options.bayer,
        "spatial_ndim": 2 + options.volume,
        "channel_axis": -1 if channels > 1 else None,
        **{name: getattr(options, name) for name in _OF_NOISE if getattr(options, name)},
        **({"film": True} if options.film else {}),
        **_handling(options),
    }
    Options.among(settings).check_preset(options.preset)
    Options.among(settings).check_axes()
    return settings


def _open_model(options: argparse.Namespace) -> Any:
    model = nlmlearn.load_model(options.model)
    noise_model = model.model_params_.get("noise_model", model.noise_model)
    fixed = {"preset": model.preset, "noise_model": noise_model, "channel_mode": model.channel_mode}
    for name, fitted in fixed.items():
        if getattr(options, name) not in (None, fitted):
            flag = f"--{name.replace('_', '-')}"
            raise ValueError(f"{flag} cannot change a fitted model. Leave out {flag} or --model.")
    if options.bayer is not None:
        flag = "--bayer" if options.bayer else "--no-bayer"
        if options.bayer != model._applied_method().policy.takes_mosaics:
            raise ValueError(f"{flag} cannot change a fitted model. Leave out {flag} or --model.")
    if options.volume and model.spatial_ndim != 3:
        raise ValueError(
            f"{options.model} was not fitted on volumes. Leave out --volume, or fit with it."
        )
    if options.sigma is not None:
        in_noise_units = hasattr(model, "preset_") or model.scales_
        if not in_noise_units or (model.gain_ is not None and noise_model != "auto"):
            raise ValueError(
                "--sigma cannot change this model, whose noise is fitted. "
                "Leave it out, or fit again."
            )
        stated = dict.fromkeys(("noise_calibration_", "noise_record_", "gain_"))
        model._restore(model._fitted_attributes() | stated | {"sigma_": options.sigma})
    model.stripes = options.stripes or model.stripes
    if not hasattr(model, "keep_flux") and (
        "keep_flux" in options or getattr(options, "std", False)
    ):
        raise ValueError(
            "The paper's model has no --keep-flux and no --std. Leave those out, or --model."
        )
    if options.film:
        if not hasattr(model, "film"):
            raise ValueError("The paper's model takes no films. Leave out --film or --model.")
        model.set_params(film=True)._applied_method()
    return model.set_params(n_jobs=None, **_handling(options))


class Engine:
    """Provides the method for each kind of image. A saved model overrides some of the options."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._preset = options, options.preset or "balanced"
        self.model = _open_model(options) if options.model else None
        if self.model is None:
            shared_settings(options, 1)  # Refuses contradictory options before any file is read.
            self.name, self.channels = f"the shipped {self._preset} preset", 1
        else:
            options.volume = self.model.spatial_ndim == 3
            options.film = getattr(self.model, "film", False)
            options.nodata = self.model.nodata if options.nodata is None else options.nodata
            self.name = f"{options.model.name} ({type(self.model).__name__})"
            self.channels = self.model.n_channels_

    @property
    def note(self) -> str:
        """What outputs record of their processing. It has no name of a file."""
        given = {name: value for name, value in vars(self._options).items() if name in _NOTED}
        settings = {
            n: v for n, v in given.items() if v is not False and (v is not None or n == "keep_flux")
        }
        used = (
            {"preset": self._preset} if self.model is None else {"model": type(self.model).__name__}
        )
        words = ", ".join(f"{name}={value}" for name, value in (used | settings).items())
        if self.restores_ridges:
            return f"Ridges restored by nlmlearn {VERSION} ({words}). Not to be used as evidence."
        return f"Denoised by nlmlearn {VERSION} ({words})"

    def of_errors(self, method: Method) -> Method:
        """Return the method that gives another's error map."""
        return method.of_errors(getattr(self.model, "std_calibration_", 1.0))

    @property
    def restores_ridges(self) -> bool:
        """Whether the results are the ridges of fingerprints."""
        return (getattr(self.model, "preset_", None) or self._preset) == FINGERPRINT

    def method(
        self, shape: Shape, dpi: tuple[float, float] | None = None, mosaic: bool = False
    ) -> Method:
        """Return the method for (channels, z, y, x) images of a shape, or refuse them.

        ``dpi`` and ``mosaic`` are what their file declares.
        """
        method = self._for_shape(shape)
        policy = method.policy
        if self.restores_ridges:
            policy = policy.with_estimator(zoom=zoom) if (zoom := print_zoom(dpi)) else policy
        elif self._options.bayer is not None:
            policy = policy.for_mosaics(self._options.bayer)
        elif mosaic:
            policy = policy.for_mosaics(True)
        return replace(method, policy=policy)

    def _for_shape(self, shape: Shape) -> Method:
        if self.model is not None and shape[0] != self.channels:
            raise ValueError(
                f"It has {shape[0]} channel(s), but the model was fitted on {self.channels}. "
                "Fit a model on such images, or leave out --model."
            )
        options = (
            self.model._options
            if self.model
            else Options.among(shared_settings(self._options, shape[0]))
        )
        blank = options.layout.outward(np.broadcast_to(np.float32(0), shape))
        images = Images(blank, "single", options.layout)
        if self.model is None:
            return pretrained(options, images, self._preset)
        method: Method = self.model._method_for(images)
        return method
