"""Quality on grey and colour photographs with added noise."""

from benchmarks import data, peers
from benchmarks.checkpoint import step
from benchmarks.page import at_least, at_most, table
from benchmarks.peers import BM3D, PEERS
from benchmarks.speed import PAPER, paper_model
from nlmlearn import BilevelNonlocalRegressor, denoise
from nlmlearn._choices import PRESETS
from nlmlearn.metrics import psnr

GREY_METHODS = (*PRESETS, PAPER, *PEERS)
_DEFAULT_PAPER = f"{PAPER}, default windows"


@step
def set12(method: str, sigma: float, blind: bool = False) -> float:
    """Return a method's mean PSNR on Set12."""
    noisy, clean = pairs = data.noisy_set("set12", sigma)
    if method in PEERS:
        return peers.score(method, pairs, sigma, peers.tuned(method, sigma))
    if method == PAPER:
        return paper_model(sigma).score(noisy, clean)
    if method == _DEFAULT_PAPER:
        return BilevelNonlocalRegressor().fit(*data.tuning_set(sigma)).score(noisy, clean)
    return psnr(clean, denoise(noisy, None if blind else sigma, preset=method))


def grey() -> str:
    """Tabulate Set12, and the targets on it."""
    levels = (15, 25, 50)
    rows = [[method, *(set12(method, sigma) for sigma in levels)] for method in GREY_METHODS]
    rows.insert(4, [_DEFAULT_PAPER, *(set12(_DEFAULT_PAPER, sigma) for sigma in levels)])
    rows[3:3] = [[f"{p}, σ estimated", *(set12(p, s, True) for s in levels)] for p in PRESETS]
    targets: list[list[object]] = [
        [f"{preset} at σ = 25", set12(preset, 25), at_least(set12(preset, 25), floor, " dB")]
        for preset, floor in zip(PRESETS, (30.0, 30.3, 30.5), strict=True)
    ]
    for preset, floor in ("balanced", -0.1), ("best", 0):
        lead = min(set12(preset, sigma) - set12(BM3D, sigma) for sigma in levels)
        targets.append([f"{preset}: least lead over bm3d", lead, at_least(lead, floor, " dB")])
    cost = max(set12(p, sigma) - set12(p, sigma, True) for p in PRESETS for sigma in levels)
    targets.append(["greatest cost of estimating σ", cost, at_most(cost, 0.05, " dB")])
    scores = table(["Set12, dB", *(f"σ = {sigma}" for sigma in levels)], rows)
    return f"{scores}\n\n{table(['Figure', 'dB', 'Target'], targets)}"


@step
def kodak(method: str) -> float:
    """Return a method's mean PSNR on Kodak24 at σ = 25."""
    noisy, clean = pairs = data.noisy_set("kodak24", 25)
    if method == BM3D:
        return peers.score(BM3D, pairs, 25, {})
    return psnr(clean, denoise(noisy, 25, preset=method, channel_axis=-1), channel_axis=-1)


def colour() -> str:
    """Tabulate Kodak24."""
    rows: list[list[object]] = [["bm3d, colour mode", kodak(BM3D), "", ""]]
    for preset, floor in zip(PRESETS, (None, -0.15, 0), strict=True):
        lead = kodak(preset) - kodak(BM3D)
        rows.append(
            [preset, kodak(preset), lead, "" if floor is None else at_least(lead, floor, " dB")]
        )
    return table(["Kodak24, σ = 25", "dB", "Lead", "Target"], rows)
