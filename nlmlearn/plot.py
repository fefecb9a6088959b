"""Figures of results and of training. Each function returns a matplotlib ``Figure``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from nlmlearn._types import Array
from nlmlearn.learning.quality import infer_data_range
from nlmlearn.metrics import psnr, ssim
from nlmlearn.paper.parameters import EXTRAS, learned_names

try:
    from matplotlib import pyplot as plt
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("nlmlearn.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["comparison", "fidelity_map", "history", "learned", "loss_contours", "patch_weights"]


def comparison(
    images: Mapping[str, Array],
    clean: Array | None = None,
    *,
    zoom: tuple[int, int, int] | None = None,
    data_range: float | None = None,
    channel_axis: int | None = None,
) -> Figure:
    """Show named images side by side on one scale, above an enlarged detail.

    Parameters
    ----------
    images : mapping of str to array
        Each image under its title.
    clean : array or None, default=None
        If given it is shown too, and the titles give PSNR and SSIM.
    zoom : (top, left, side) or None, default=None
        The square to enlarge. None uses the middle of the images.
    data_range : float or None, default=None
        The peak value. None infers it.
    channel_axis : int or None, default=None
        The axis of the colours, if there are any.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can show or save.

    See Also
    --------
    nlmlearn.metrics.psnr : The figure in the titles.

    Examples
    --------
    >>> from nlmlearn import plot
    >>> from nlmlearn.datasets import make_pairs
    >>> (noisy,), (clean,) = make_pairs(["camera"], sigma=25, size=128, random_state=0)
    >>> plot.comparison({"noisy": noisy}, clean).savefig("comparison.png")
    """
    panels = [(str(name), np.asarray(image)) for name, image in images.items()]
    if not panels or any(image.ndim != 2 + (channel_axis is not None) for _, image in panels):
        raise ValueError("Give one or more 2-D images by name; for RGB, also give channel_axis.")
    if clean is not None:
        options: dict[str, Any] = {"data_range": data_range, "channel_axis": channel_axis}
        panels = [
            (
                f"{name}\n{psnr(clean, image, **options):.2f} dB, SSIM "
                f"{ssim(clean, image, **options):.3f}",
                image,
            )
            for name, image in panels
        ] + [("clean", np.asarray(clean))]
    if channel_axis is not None:
        panels = [(title, np.moveaxis(image, channel_axis, -1)) for title, image in panels]
    reference = panels[-1][1]
    height, width = reference.shape[:2]
    side = max(min(height, width) // 4, 1)
    top, left, side = zoom or ((height - side) // 2, (width - side) // 2, side)
    low, high = np.percentile(reference, [0.1, 99.9])
    if channel_axis is not None:
        low, high = 0, data_range or infer_data_range([reference])
    aspect = float(np.clip(height / width, 0.3, 2))
    figure, axes = plt.subplots(
        2,
        len(panels),
        figsize=(2.8 * len(panels), 2.8 * (1 + aspect) + 0.5),
        squeeze=False,
        height_ratios=(aspect, 1),
        layout="constrained",
    )
    for (title, image), (whole, detail) in zip(panels, axes.T, strict=True):
        shown = np.clip((image.astype(float) - low) / (high - low or 1), 0, 1)
        whole.imshow(shown, cmap="gray", vmin=0, vmax=1)
        whole.add_patch(
            Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color="tab:orange")
        )
        whole.set_title(title, fontsize=11, parse_math=False)
        detail.imshow(
            shown[top : top + side, left : left + side],
            cmap="gray",
            vmin=0,
            vmax=1,
            interpolation="nearest",
        )
        whole.set_axis_off()
        detail.set_axis_off()
    return figure


def _records(model: Any) -> list[dict[str, float]]:
    check_is_fitted(model)
    if not hasattr(model, "history_"):
        raise ValueError(
            f"{type(model).__name__} does not train, so it has no history. Pass a regressor."
        )
    return [model.start_, *model.history_]


def history(model: Any) -> Figure:
    """Plot a regressor's loss, gradient norm and validation score by iteration.

    Parameters
    ----------
    model : BilevelNonlocalRegressor or NonlocalCascadeRegressor
        A fitted estimator.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can show or save.

    See Also
    --------
    loss_contours : The optimiser's path.

    Examples
    --------
    >>> from nlmlearn import BilevelNonlocalRegressor, plot
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(["camera"], size=32, random_state=0)
    >>> model = BilevelNonlocalRegressor().fit(noisy, clean)
    >>> plot.history(model).savefig("history.png")
    """
    records = _records(model)
    columns = {
        key: np.array([row[key] for row in records])
        for key in ("loss", "gradient_norm", "validation_score")
    }
    columns = {
        key: values for key, values in columns.items() if key == "loss" or np.isfinite(values).any()
    }
    figure, axes = plt.subplots(
        1, len(columns), figsize=(3.6 * len(columns), 3), squeeze=False, layout="constrained"
    )
    for axis, (key, values) in zip(axes[0], columns.items(), strict=True):
        known = np.flatnonzero(np.isfinite(values))
        axis.plot(known, values[known], marker="." if len(known) < 60 else None, linewidth=1)
        logarithmic = key == "gradient_norm" and (values[known] > 0).all()
        axis.set(
            xlabel="iteration",
            title=key.replace("_", " "),
            yscale="log" if logarithmic else "linear",
        )
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def _heat_map(model: Any, attribute: str, learn: str, title: str, **options: Any) -> Figure:
    check_is_fitted(model)
    values = np.asarray(getattr(model, attribute, 0.0))
    if values.ndim < 2:
        raise ValueError(f"This model's {attribute} is not a map. Fit it with learn={learn!r}.")
    if values.ndim > model.spatial_ndim:
        values = values.mean(axis=model.channel_axis)
    figure, axis = plt.subplots(figsize=(5, 4), layout="constrained")
    figure.colorbar(
        axis.imshow(values[len(values) // 2] if values.ndim == 3 else values, **options)
    )
    axis.set_title(title)
    return figure


def fidelity_map(model: Any) -> Figure:
    """Show a fitted λ(x) on a logarithmic scale; of a volume, the middle slice.

    Parameters
    ----------
    model : NonlocalDenoiser or BilevelNonlocalRegressor
        A fitted estimator.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can show or save.

    See Also
    --------
    patch_weights : The same for w(τ).

    Examples
    --------
    >>> from nlmlearn import BilevelNonlocalRegressor, plot
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(["camera"], size=32, random_state=0)
    >>> model = BilevelNonlocalRegressor("fidelity_map", map_grid=3).fit(noisy, clean)
    >>> plot.fidelity_map(model).savefig("fidelity_map.png")
    """
    return _heat_map(model, "fidelity_", "fidelity_map", "fidelity λ(x)", norm=LogNorm())


def patch_weights(model: Any) -> Figure:
    """Show a fitted w(τ); of a volume, the middle slice.

    Parameters
    ----------
    model : NonlocalDenoiser or BilevelNonlocalRegressor
        A fitted estimator.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can show or save.

    See Also
    --------
    fidelity_map : The same for λ(x).

    Examples
    --------
    >>> from nlmlearn import BilevelNonlocalRegressor, plot
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(["camera"], size=32, random_state=0)
    >>> model = BilevelNonlocalRegressor("patch_weights").fit(noisy, clean)
    >>> plot.patch_weights(model).savefig("patch_weights.png")
    """
    return _heat_map(model, "kernel_weight_", "patch_weights", "patch weights w(τ)", vmin=0)


def _draw_pass(axes: Any, given: Mapping[str, Any], model: Any) -> None:
    weights, offsets, numbers = axes
    radii = np.broadcast_to(given["patch_radius"], model.spatial_ndim) * (
        model.kernel != "yaroslavsky"
    )
    patch = np.asarray(given["kernel_weight"], float)
    combined = model.kernel == "combined"
    taps = np.array(np.broadcast_to(patch[1] if combined else patch, 2 * radii + 1))
    taps[tuple(radii)] += patch[0] if combined else 0
    taps = np.atleast_2d(taps[radii[0]] if taps.ndim == 3 else taps)
    y, x = np.array(taps.shape) / 2
    weights.figure.colorbar(weights.imshow(taps, vmin=0, extent=(-x, x, y, -y)), format="%.2g")
    weights.set(
        title="patch weights w(τ)", xticks=np.arange(0.5 - x, x), yticks=np.arange(0.5 - y, y)
    )

    table = np.ones((2, 2)) if given["offset_weights"] is None else given["offset_weights"]
    lengths = 2 ** np.arange(table.shape[1])
    for row, label in zip(table, ("on an edge's weight", "on its patch distance"), strict=True):
        offsets.plot(lengths, row, "o-", label=label)
    offsets.set_xscale("log", base=2)
    offsets.set(title="offset weights", xlabel="length of the offset", ylim=(0, None))
    offsets.set_xticks(lengths, labels=lengths)
    offsets.legend(fontsize=8)

    values = {"fidelity": np.mean(given["fidelity"])} | {n: given[n] for n in EXTRAS[1:]}
    for line, (name, value) in enumerate(values.items()):
        mapped = name == "fidelity" and np.ndim(given[name])
        numbers.text(0.05, 0.95 - 0.11 * line, f"{name}{' (mean)' * bool(mapped)}")
        numbers.text(0.95, 0.95 - 0.11 * line, f"{value:.3g}", horizontalalignment="right")
    numbers.set_axis_off()


def learned(model: Any) -> Figure:
    """Show all the parameters of the paper's model, with a row for each pass.

    Parameters
    ----------
    model : NonlocalDenoiser or BilevelNonlocalRegressor
        A fitted estimator.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can show or save.

    See Also
    --------
    history : How they were learned.

    Examples
    --------
    >>> from nlmlearn import BilevelNonlocalRegressor, plot
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(["camera"], size=32, random_state=0)
    >>> model = BilevelNonlocalRegressor().fit(noisy, clean)
    >>> plot.learned(model).savefig("learned.png")
    """
    check_is_fitted(model)
    if not hasattr(model, "learned_params_"):
        raise ValueError(
            f"{type(model).__name__} has no readable parameters. Pass a bilevel model."
        )
    first = model.learned_params_
    passes = [first, *(first["later_passes"] or [])]
    figure, axes = plt.subplots(
        len(passes), 3, figsize=(10, 2.8 * len(passes)), squeeze=False, layout="constrained"
    )
    for number, (row, given) in enumerate(zip(axes, passes, strict=True), 1):
        _draw_pass(row, given, model)
        row[0].set_ylabel(f"pass {number}", fontsize=12)
    return figure


def loss_contours(
    model: Any, X: Any, y: Any = None, *, points: int = 15, margin: float = 5.0
) -> Figure:
    """Draw a bilevel model's loss over (λ, w), with the optimiser's path.

    If w differs across the patch, as in the pretrained model, the axis shows its mean.

    Parameters
    ----------
    model : BilevelNonlocalRegressor
        A fitted estimator.
    X : images
        The noisy images on which the loss is taken.
    y : images or None, default=None
        Their references.
    points : int, default=15
        The number of values of each parameter in the grid.
    margin : float, default=5.0
        The factor by which the grid reaches beyond the path.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you can show or save.

    See Also
    --------
    history : The loss by iteration.

    Examples
    --------
    >>> from nlmlearn import BilevelNonlocalRegressor, plot
    >>> from nlmlearn.datasets import make_pairs
    >>> noisy, clean = make_pairs(["camera"], size=32, random_state=0)
    >>> model = BilevelNonlocalRegressor().fit(noisy, clean)
    >>> plot.loss_contours(model, noisy, clean, points=3).savefig("contours.png")
    """
    learned = learned_names(getattr(model, "learn", "all"), "nlm")
    taps = not learned.isdisjoint({"patch_weights", "patch_profile"})
    if np.ndim(getattr(model, "fidelity_", [])) or taps or model.kernel == "combined":
        raise ValueError(
            "Contours need a fitted BilevelNonlocalRegressor with scalar fidelity and "
            "kernel_weight, or with one factor on all patch weights."
        )
    weight = np.mean(model.kernel_weight_)
    profile = model.kernel_weight_ / weight
    path = np.array([[row["fidelity"], row["kernel_weight"]] for row in _records(model)]).T
    fidelities, weights = (
        np.geomspace(part.min() / margin, part.max() * margin, points) for part in path
    )
    probe = clone(model).set_params(
        learn="fidelity",
        preset=model.model_params_["preset"],
        max_iter=0,
        warm_start=False,
        validation_fraction=None,
        batch_size=None,
        verbose=0,
        fidelity_bounds=(fidelities[0], fidelities[-1]),
    )
    losses = np.array(
        [
            [
                probe.set_params(fidelity=f, kernel_weight=w * profile).fit(X, y).start_["loss"]
                for f in fidelities
            ]
            for w in weights
        ]
    )
    figure, axis = plt.subplots(figsize=(6, 4.4), layout="constrained")
    levels = np.unique(np.quantile(losses, np.linspace(0, 1, 14) ** 1.5))
    filled = axis.contourf(
        fidelities,
        weights,
        losses,
        levels,
        colors=plt.get_cmap("Blues_r")(np.linspace(0.15, 1, 14)),
    )
    figure.colorbar(filled, label="loss", format="%.4g")
    axis.plot(*path, "o-", color="tab:orange", markersize=4, label="optimiser's path")
    axis.plot(model.fidelity_, weight, "*", color="tab:red", markersize=14, label="learned")
    axis.set(xscale="log", yscale="log", xlabel="fidelity λ", ylabel="kernel weight w")
    axis.legend()
    return figure
