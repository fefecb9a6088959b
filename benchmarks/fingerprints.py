"""Learning from real fingerprints, with and without clean copies."""

from benchmarks import data, peers
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.peers import PEERS
from benchmarks.targets import at_least, at_most
from nlmlearn import BilevelNonlocalRegressor, NonlocalCascadeRegressor, denoise
from nlmlearn._choices import PRESETS
from nlmlearn.metrics import psnr

#: Seconds of training; with the last validation, a fit stays within two minutes.
FIT_TIME = 115


@step
def on_prints(method: str) -> float:
    """Train or tune on the third impressions, and return the PSNR on the first."""
    train, test = data.prints(3), data.prints(1)
    if method in PEERS:
        settings = peers.tune(method, (train[0][:4], train[1][:4]), data.PRINT_SIGMA)
        return peers.score(method, test, data.PRINT_SIGMA, settings)
    if method in PRESETS:
        return psnr(test[1], denoise(test[0], preset=method))
    if method == "bilevel":
        return BilevelNonlocalRegressor().fit(*train).score(*test)
    limit = FIT_TIME if method == "long" else None
    model = NonlocalCascadeRegressor(max_time=limit, random_state=0)
    return model.fit(*train, *data.prints(2)).score(*test)


def supervised() -> str:
    """Tabulate the prints."""
    labels = {
        "bilevel": "`BilevelNonlocalRegressor()`",
        **{preset: f"`denoise`, `{preset}`, no training" for preset in PRESETS},
        "short": "`NonlocalCascadeRegressor()`",
        "long": f"`NonlocalCascadeRegressor(max_time={FIT_TIME})`",
        **{name: name for name in PEERS},
    }
    at_least("the paper's model on prints", on_prints("bilevel"), 23.7)
    at_least("two minutes of fit on prints", on_prints("long"), 24.75)
    return table(["FVC2000 prints", "dB"], ([text, on_prints(key)] for key, text in labels.items()))


@step
def with_targets(method: str, targets: str) -> float:
    """Return the PSNR after training on "clean" or "noisy" references, or by a loss on none."""
    noisy, clean = data.prints(3, clip=False)
    y = {"clean": clean, "noisy": data.prints(3, clip=False, shot=1)[0]}.get(targets)
    kind = BilevelNonlocalRegressor if method == "bilevel" else NonlocalCascadeRegressor
    model = kind(loss=targets if y is None else "mse", random_state=0).fit(noisy, y)
    return model.score(*data.prints(1, clip=False))


def unsupervised() -> str:
    """Tabulate the cost of having no clean images.

    The noise is not clipped. The estimators have their default settings, and are not given σ.
    """
    rows = []
    for method in "bilevel", "cascade":
        clean, shots, sure, blind = (
            with_targets(method, targets) for targets in ("clean", "noisy", "sure", "self")
        )
        at_most(f"{method}: cost of having no clean images", clean - min(shots, sure), 0.15)
        at_most(f"{method}: cost of having no model of the noise either", clean - blind, 0.4)
        rows.append([method, clean, shots, sure, blind])
    return table(["dB", "Clean targets", "Second shots", '`loss="sure"`', '`loss="self"`'], rows)
