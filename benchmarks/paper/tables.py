"""The paper's four tables of results, and λ and w learned together."""

import itertools
from typing import Any

import numpy as np

from benchmarks import data
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.paper import published
from benchmarks.paper.settings import fitted, geometry, pair
from benchmarks.targets import at_least, at_most
from nlmlearn import BilevelNonlocalRegressor
from nlmlearn.metrics import psnr, ssim

_CASES = list(itertools.product(("Lena", "cameraman", "monarch"), range(4)))


@step
def case(learn: str, name: str, level: int) -> dict[str, float]:
    """Learn on one noisy image, and score that image."""
    model, (noisy, clean) = fitted(learn, name, level), pair(name, level)
    result = model.transform(noisy)
    return {
        "psnr": psnr(clean, result),
        "ssim": ssim(clean, result),
        "iterations": model.n_iter_,
        "fidelity": float(np.mean(model.fidelity_)),
        "kernel_weight": model.kernel_weight_,
    }


def _label(name: str, level: int) -> list[object]:
    return [name, f"{published.VARIANCES[level]:.0f}"]


def _iterations(learn: str) -> str:
    most = max(case(learn, *where)["iterations"] for where in _CASES)
    at_most(f"iterations for {learn}", most, 15)
    return f" The most iterations: {most}."


def single(learn: str) -> str:
    """Tabulate one of the paper's three experiments on single images; its figures in brackets."""
    rows, leads = [], {}
    for name, level in _CASES:
        ours, (decibels, index, count) = (
            case(learn, name, level),
            published.RESULTS[learn][name][level],
        )
        leads[name, level] = ours["psnr"] - decibels
        row = [
            *_label(name, level),
            f"{ours['psnr']:.2f} ({decibels:.2f})",
            f"{ours['ssim']:.3f} ({index:.3f})",
            f"{ours['iterations']} ({count})",
        ]
        if learn in published.OPTIMA:
            row.append(f"{ours[learn]:.3g} ({published.OPTIMA[learn][name][level]:.3g})")
        rows.append(row)
    exact, resized = (
        min(lead for (name, _), lead in leads.items() if (name == "cameraman") == wanted)
        for wanted in (True, False)
    )
    header = ["Image", "σ²", "PSNR", "SSIM", "Iterations", "Learned value"][: len(rows[0])]
    counts = _iterations(learn) if learn in published.OPTIMA else ""
    at_least(f"{learn}: lead over the paper on cameraman", exact, -0.15)
    at_least(f"{learn}: lead over the paper on the others", resized, -0.5)
    return (
        f"{table(header, rows)}\n\nThe least lead over the paper: {exact:+.2f} dB on cameraman, "
        f"{resized:+.2f} dB on the others.{counts}"
    )


def together() -> str:
    """Tabulate λ and w learned together against the better of the paper's two scalars."""
    rows, leads = [], []
    for name, level in _CASES:
        ours = case("both", name, level)
        better = max(published.RESULTS[learn][name][level][0] for learn in published.OPTIMA)
        leads.append(ours["psnr"] - better)
        values = f"{ours['fidelity']:.3g}", f"{ours['kernel_weight']:.3g}"
        rows.append(
            [
                *_label(name, level),
                f"{ours['psnr']:.2f} ({better:.2f})",
                ours["iterations"],
                *values,
            ]
        )
    at_least("λ and w together: lead over the paper", min(leads), 0)
    return (
        f"{table(['Image', 'σ²', 'PSNR', 'Iterations', 'λ', 'w'], rows)}\n\nThe least lead: "
        f"{min(leads):+.2f} dB.{_iterations('both')}"
    )


@step
def on_prints(guide: str) -> dict[str, Any]:
    """Learn one λ for ten prints, with kernels from the "clean" or the "noisy" ones."""
    noisy, clean = data.prints(1)
    guides = clean if guide == "clean" else None
    model = BilevelNonlocalRegressor(
        "fidelity", fidelity=0.1, kernel_weight=9.3e-5, **geometry(clean[0])
    ).fit(noisy, clean, guide=guides)
    results = zip(clean, model.transform(noisy, guide=guides), strict=True)
    scores = [(psnr(*both), ssim(*both)) for both in results]
    return {"scores": scores, "fidelity": model.fidelity_, "iterations": model.n_iter_}


def prints() -> str:
    """Tabulate the fingerprints both ways.

    One λ is learned for ten prints, with w = 9.3e-5 and σ² = 1000. The paper builds each kernel
    from the clean print; the noisy guide gives the figure to expect in use.
    """
    paper: dict[str, Any] = {
        "scores": list(zip(published.PRINT_PSNR, published.PRINT_SSIM, strict=True)),
        "fidelity": published.PRINT_FIDELITY,
        "iterations": published.PRINT_ITERATIONS,
    }
    columns = [
        [
            *(f"{a:.2f} / {b:.3f}" for a, b in [*run["scores"], np.mean(run["scores"], axis=0)]),
            f"{run['fidelity']:.3g}",
            run["iterations"],
        ]
        for run in (paper, on_prints("clean"), on_prints("noisy"))
    ]
    header = ["PSNR / SSIM", "Paper (clean guide)", "Clean guide", "Noisy guide"]
    return table(header, zip([*"ABCDEFGHIJ", "Mean", "λ", "Iterations"], *columns, strict=True))
