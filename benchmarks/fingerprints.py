"""Learning from real fingerprints, with and without clean copies."""

from benchmarks import data, peers
from benchmarks.checkpoint import step
from benchmarks.page import at_least, at_most, table
from benchmarks.peers import PEERS
from nlmlearn import BilevelNonlocalRegressor, NonlocalCascadeRegressor, denoise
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
    if method == "untrained":
        return psnr(test[1], denoise(test[0]))
    if method == "bilevel":
        return BilevelNonlocalRegressor().fit(*train).score(*test)
    limit = FIT_TIME if method == "long" else None
    model = NonlocalCascadeRegressor(max_time=limit, random_state=0)
    return model.fit(*train, *data.prints(2)).score(*test)


def supervised() -> str:
    """Tabulate the prints."""
    methods = [
        ("BilevelNonlocalRegressor()", "bilevel", 22.2),
        ("denoise(), no training", "untrained", None),
        ("NonlocalCascadeRegressor()", "short", None),
        (f"NonlocalCascadeRegressor(max_time={FIT_TIME})", "long", 24.6),
        *((name, name, None) for name in PEERS),
    ]
    rows = [
        [label, on_prints(key), at_least(on_prints(key), floor, " dB") if floor else ""]
        for label, key, floor in methods
    ]
    return table(["FVC2000 prints", "dB", "Target"], rows)


@step
def with_targets(method: str, targets: str) -> float:
    """Return the PSNR after training on "clean" images, a "noisy" second shot, or "none"."""
    noisy, clean = data.prints(3, clip=False)
    y = {"clean": clean, "noisy": data.prints(3, clip=False, shot=1)[0], "none": None}[targets]
    kind = BilevelNonlocalRegressor if method == "bilevel" else NonlocalCascadeRegressor
    model = kind(loss="sure" if y is None else "mse", random_state=0).fit(noisy, y)
    return model.score(*data.prints(1, clip=False))


def unsupervised() -> str:
    """Tabulate the cost of having no clean images."""
    rows = []
    for method in "bilevel", "cascade":
        clean, *others = (with_targets(method, targets) for targets in ("clean", "noisy", "none"))
        cost = clean - min(others)
        rows.append([method, clean, *others, cost, at_most(cost, 0.15, " dB")])
    return table(["dB", "Clean targets", "Second shots", "SURE", "Greatest cost", "Target"], rows)
