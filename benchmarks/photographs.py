"""Quality on grey and colour photographs with added noise."""

from benchmarks import data, peers
from benchmarks.checkpoint import step
from benchmarks.deep_peers import DNCNN, FFDNET, dncnn, ffdnet
from benchmarks.page import table
from benchmarks.peers import BM3D, PEERS
from benchmarks.speed import (
    LEARNED,
    PAPER,
    PRETRAINED,
    learned_model,
    paper_model,
    pretrained_model,
)
from benchmarks.targets import at_least, at_most
from nlmlearn import denoise
from nlmlearn._choices import PRESETS
from nlmlearn.metrics import psnr

GREY_METHODS = (*PRESETS, *LEARNED, PRETRAINED, DNCNN, FFDNET, *PEERS)
_LEVELS = (15, 25, 50)
_TARGETS = {
    "fast": (32.4, 30.0, 26.75),
    "balanced": (32.7, 30.3, 27.15),
    "best": (32.86, 30.5, 27.35),
}
# From Zhang et al., 2017 and 2021. DnCNN has one network for each level.
_PUBLISHED = {"DnCNN, published": (32.86, 30.44, 27.18), "DRUNet, published": (33.25, 30.94, 27.90)}


@step
def set12(method: str, sigma: float, blind: bool = False) -> float:
    """Return a method's mean PSNR on Set12."""
    noisy, clean = pairs = data.noisy_set("set12", sigma)
    if method in PEERS:
        return peers.score(method, pairs, sigma, peers.tuned(method, sigma))
    if method == DNCNN:
        return psnr(clean, list(map(dncnn, noisy)))
    if method == FFDNET:
        return psnr(clean, [ffdnet(image, sigma) for image in noisy])
    if method == PAPER:
        return paper_model(sigma).score(noisy, clean)
    if method == PRETRAINED:
        return pretrained_model(sigma).score(noisy, clean)
    if method in LEARNED:
        return learned_model(method, sigma).score(noisy, clean)
    return psnr(clean, denoise(noisy, None if blind else sigma, preset=method))


def grey() -> str:
    """Tabulate Set12."""
    rows: list[list[object]] = [
        [method, *(set12(method, s) if method != DNCNN or s == 25 else "" for s in _LEVELS)]
        for method in (*PRESETS, *LEARNED, PAPER, *PEERS, DNCNN, FFDNET)
    ]
    rows += [[name, *scores] for name, scores in _PUBLISHED.items()]
    for preset, floors in _TARGETS.items():
        for sigma, floor in zip(_LEVELS, floors, strict=True):
            at_least(f"{preset} on Set12 at σ = {sigma}", set12(preset, sigma), floor)
    return table(["Set12, dB", *(f"σ = {sigma}" for sigma in _LEVELS)], rows)


def blind() -> str:
    """Tabulate what the presets lose on Set12 when they are not told σ."""
    costs = {p: [set12(p, sigma) - set12(p, sigma, True) for sigma in _LEVELS] for p in PRESETS}
    at_most("cost of not being told σ", max(costs["balanced"]), 0.15)
    header = ["dB lost without σ", *(f"σ = {sigma}" for sigma in _LEVELS)]
    return table(header, ([preset, *row] for preset, row in costs.items()))


@step
def kodak(method: str) -> float:
    """Return a method's mean PSNR on Kodak24 at σ = 25."""
    noisy, clean = pairs = data.noisy_set("kodak24", 25)
    if method == BM3D:
        return peers.score(BM3D, pairs, 25, {})
    return psnr(clean, denoise(noisy, 25, preset=method, channel_axis=-1), channel_axis=-1)


def colour() -> str:
    """Tabulate Kodak24."""
    at_least("best on Kodak24", kodak("best"), 32.2)
    rows = [[preset, kodak(preset)] for preset in PRESETS] + [["bm3d, colour mode", kodak(BM3D)]]
    return table(["Kodak24, σ = 25", "dB"], rows)
