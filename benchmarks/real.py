"""Real microscope and camera noise, and a real volume."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks import data, peers
from benchmarks.checkpoint import step
from benchmarks.fingerprints import FIT_TIME
from benchmarks.page import table
from benchmarks.peers import BM3D
from benchmarks.targets import at_least
from benchmarks.timing import medians
from nlmlearn import NonlocalCascadeRegressor, denoise
from nlmlearn._choices import PRESETS
from nlmlearn._types import Array
from nlmlearn.datasets import add_noise
from nlmlearn.metrics import psnr
from nlmlearn.noise.from_references import measured_line
from nlmlearn.noise.models import PoissonGaussian

# The colour channels of one specimen show one scene, so they are held out together.
_SPECIMENS = ("Confocal_FISH", "Confocal_BPAE", "TwoPhoton_BPAE")
_VOLUME_SIGMA = 20


def _anscombe_bm3d(noisy: Array, clean: Array) -> Array:
    """Run BM3D between Anscombe transforms, with the noise measured against the reference."""
    noise = PoissonGaussian(*np.reshape(measured_line(noisy[None], clean[None]) or (), (2, 1)))
    stable = noise.stabilise(noisy[None, None])[0, 0]
    low, scale = stable.min(), 255 / np.ptp(stable)
    denoised = peers.block_matching((stable - low) * scale, scale) / scale + low
    return np.asarray(noise.restore(denoised[None, None])[0][0, 0])


@step
def on_specimen(method: str, specimen: str) -> list[float]:
    """Return the PSNR of the first frame of each of a specimen's scenes."""
    noisy, clean = data.real_pairs("fmd", f"{specimen}*_1.png")
    if method == BM3D:
        results = list(map(_anscombe_bm3d, noisy, clean))
    elif method == "blind":
        results = denoise(noisy)
    else:
        train = data.real_pairs("fmd", *(f"{other}*" for other in _SPECIMENS if other != specimen))
        model = NonlocalCascadeRegressor(max_time=FIT_TIME, n_threads=1, random_state=0)
        results = model.fit(*train).transform(noisy)
    return [psnr(*pair, data_range=255) for pair in zip(clean, results, strict=True)]


def microscopy() -> str:
    """Tabulate FMD, each specimen held out in turn.

    Each specimen is held out in turn, and ``fit`` runs on the others for 115 seconds on one core.
    The peer gets noise parameters from the test pair itself. The references are up to 20% brighter
    or darker than the frames. The BPAE specimens guided how ``fit`` corrects that, so only FISH is
    entirely unseen.
    """
    scores = [
        [on_specimen(method, name) for name in _SPECIMENS] for method in (BM3D, "blind", "fit")
    ]
    means = [float(np.concatenate(row).mean()) for row in scores]
    labels = (
        "Anscombe + bm3d, true noise",
        "`denoise`, no settings",
        "`fit` on the other specimens",
    )
    at_least("blind FMD: lead over bm3d", means[1] - means[0], -0.2)
    at_least("fitted FMD: lead over bm3d", means[2] - means[0], 0.1)
    rows = (
        [label, *(float(np.mean(part)) for part in row), mean]
        for label, row, mean in zip(labels, scores, means, strict=True)
    )
    return table(["FMD, dB", *_SPECIMENS, "All 7 scenes"], rows)


@step
def on_cameras(sigma: float | None) -> float:
    """Return the PSNR on the held-out scenes of BM3D at one σ, or of a fitted cascade."""
    test = data.real_pairs("cc15", *data.CAMERA_TEST)
    if sigma:
        return peers.score(BM3D, test, sigma, {})
    model = NonlocalCascadeRegressor(
        max_time=FIT_TIME, n_threads=1, channel_axis=-1, random_state=0
    )
    return model.fit(*data.real_pairs("cc15", *data.CAMERA_TRAIN)).score(*test)


def cameras() -> str:
    """Tabulate CC15. BM3D's σ climbs in steps of 5 to its best on the test images themselves.

    ``fit`` runs on nine crops for 115 seconds on one core, and six crops of other objects are
    scored. BM3D's σ is tuned on those six.
    """
    sigma = 25 + 5 * peers.climb(lambda rung: on_cameras(25 + 5 * max(rung, -4)))
    at_least("fitted CC15: lead over bm3d", on_cameras(None) - on_cameras(sigma), 0)
    rows: list[list[object]] = [
        [f"bm3d, colour mode, at its best σ ({sigma})", on_cameras(sigma)],
        ["`balanced`, after `fit`", on_cameras(None)],
    ]
    return table(["CC15", "dB"], rows)


def _scan() -> tuple[Array, Array]:
    clean = np.load(data.path("volume/chris_PD.npy")).astype(np.float32)
    clean *= 255 / clean.max()
    return add_noise(clean, _VOLUME_SIGMA, random_state=0), clean


@step
def volume_settings() -> dict[str, Any]:
    """Tune scikit-image's 3-D NL-means on the middle of the scan itself."""
    noisy, clean = (array[17:37, 96:160, 64:128] for array in _scan())
    grid = {"strength": (0.3, 0.45, 0.6, 0.8), "patch": (1, 2), "search": (2, 3, 5)}
    return max(
        peers.combinations(grid),
        key=lambda settings: psnr(clean, peers.skimage_means(noisy, _VOLUME_SIGMA, **settings)),
    )


@step
def on_volume(method: str) -> tuple[float, float]:
    """Return the PSNR over the whole scan, and the seconds."""
    noisy, clean = _scan()
    run: Callable[[Array], Array] = (
        partial(denoise, sigma=_VOLUME_SIGMA, preset=method, spatial_ndim=3)
        if method in PRESETS
        else partial(peers.PEERS[peers.SKIMAGE], sigma=_VOLUME_SIGMA, **volume_settings())
    )
    score = psnr(clean, run(noisy), spatial_ndim=3, data_range=255)
    return score, medians({method: partial(run, noisy)}, 3)[method]


@step
def by_slices(preset: str) -> float:
    """Return the PSNR over the whole scan when each slice is denoised on its own."""
    noisy, clean = _scan()
    return psnr(clean, denoise(noisy, _VOLUME_SIGMA, preset=preset), spatial_ndim=3, data_range=255)


def volume() -> str:
    """Tabulate the MRI scan."""
    settings, (peer_score, peer_time) = volume_settings(), on_volume(peers.SKIMAGE)
    label = f"scikit-image 3-D NL-means, ρ = {settings['patch']}, ε = {settings['search']}"
    rows: list[list[object]] = [[label, peer_score, peer_time, "", ""]]
    for preset in PRESETS:
        score, time = on_volume(preset)
        gain, ratio = score - by_slices(preset), peer_time / time
        at_least(f"{preset}: gain of a volume over its slices", gain, 0.5)
        rows.append([f"`{preset}`", score, time, gain, f"{ratio:.1f}×"])
    at_least("balanced on the volume", on_volume("balanced")[0], 35.44)
    at_least("balanced on the volume beside scikit-image", peer_time / on_volume("balanced")[1], 4)
    return table(
        [f"MRI, σ = {_VOLUME_SIGMA}", "dB", "Seconds", "Gain over slices", "Speed-up"], rows
    )
