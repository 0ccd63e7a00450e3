"""Figures. Each function draws on the Matplotlib axes given, or on new ones, and returns them."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot.data import pictures
from torch_robot.stats import ConcentrationCurves, Estimate, sensitivity_curve
from torch_robot.stats.refits import checked_estimate
from torch_robot.transport import Transport
from torch_robot.transport.checks.arguments import as_points
from torch_robot.transport.checks.column_order import column_names, in_order_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["fit", "history", "lambda_selection", "sample_grid", "sensitivity", "transport_plan"]

_MOST_LINES = 5000


def _axes(given: Any, count: int) -> Any:
    if given is None:
        pyplot = _checks.require("matplotlib.pyplot", "plot")
        size = (5.5, 4.5) if count == 1 else (4 * count, 3.2)
        return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]
    if np.size(given) != count:
        raise ValueError(f"axes must be {count} Matplotlib axes; got {np.size(given)}.")
    return given


def _plane(name: str, values: Any, size: int, height: float) -> Tensor:
    points = as_points(name, values).detach().cpu().double()
    if len(points) != size:
        raise ValueError(f"{name} must be the {size} points that were solved; got {len(points)}.")
    points = points.reshape(size, -1)
    return torch.cat([points, torch.full_like(points[:, :1], height)], dim=1)[:, :2]


def transport_plan(result: Transport, x: Any, y: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw two clouds in their first two coordinates, with their moves and rejected points.

    Args:
        result: The solve of one problem.
        x, y: The points that were solved.
        ax: The Matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> transport_plan(tr.solve(x, y, lam=3), x, y)  # doctest: +SKIP
    """
    if result.value.ndim:
        raise ValueError("result must be of one problem, not a batch. Solve the one to be drawn.")
    axes = _axes(ax, 1)
    gone_x, gone_y = (share.cpu() > 0.5 for share in (result.rejected_x, result.rejected_y))
    x = in_order_of("x", x, "y", column_names(y))
    x, y = _plane("x", x, len(gone_x), 1), _plane("y", y, len(gone_y), 0)
    plan = result.sparse_plan().cpu()
    rows, columns = plan.indices()
    mass = plan.values() * ~(gone_x[rows] | gone_y[columns])
    mass, heaviest = mass.topk(min(_MOST_LINES, int(mass.count_nonzero())))
    lines = torch.stack([x[rows[heaviest]], y[columns[heaviest]]], dim=1).numpy()
    if len(lines):
        collection = _checks.require("matplotlib.collections", "plot").LineCollection
        widths = (0.8 * mass / mass.max()).numpy()
        axes.add_collection(collection(lines, colors="0.65", linewidths=widths, zorder=1))
    for name, points, gone, colour in (("x", x, gone_x, "C0"), ("y", y, gone_y, "C1")):
        axes.scatter(*points[~gone].numpy().T, s=14, color=colour, label=name, zorder=2)
        if gone.any():
            style = {"marker": "x", "color": colour, "label": f"{name}, rejected", "zorder": 3}
            axes.scatter(*points[gone].numpy().T, s=36, **style)
    axes.set_title(f"Robust distance {result.value.item():.3g}")
    handles, labels = axes.get_legend_handles_labels()
    if len(lines):
        handles.append(_checks.require("matplotlib.lines", "plot").Line2D([], [], color="0.65"))
        labels.append("kept moves")
    axes.legend(handles, labels)
    return axes


def sensitivity(
    x: Any, positions: Any, lams: Sequence[float], *, ax: "Axes | None" = None
) -> "Axes":
    """Draw `stats.sensitivity_curve` for several values of lam.

    Args:
        x: The sample (N,).
        positions: The places (K,) of the outlier.
        lams: One value of lam for each curve.
        ax: The Matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> sensitivity(x, torch.linspace(-9, 9, 99), lams=[1, math.inf])  # doctest: +SKIP
    """
    axes, positions = _axes(ax, 1), as_points("positions", positions).cpu()
    for lam in lams:
        curve = positions.numpy(), sensitivity_curve(x, positions, lam).cpu().numpy()
        if lam == math.inf:
            axes.plot(*curve, "k--", label="$W_1$")
        else:
            axes.plot(*curve, label=f"λ = {lam:g}")
    axes.set(xlabel="Position of the outlier", ylabel="n times the distance")
    axes.legend()
    return axes


@torch.no_grad()
def fit(estimate: Estimate, *, column: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the quantiles of the data against those of the fitted model, and mark the rejected data.

    The kept data lie along the diagonal if the model fits. Rejected data that are too far out to
    show are drawn at the edge.

    Args:
        estimate: A result of `stats.merwe` or `stats.mrwe`.
        column: Which coordinate to draw. Default: the only one, or else the distance from the
            model's centre.
        ax: The Matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> fit(tr.stats.merwe(data, simulate, init=1.0))  # doctest: +SKIP
    """
    task, rejected = checked_estimate(estimate)._task, estimate.rejected.cpu().numpy()
    clouds = task.model.unpacked()(estimate.theta).flatten(0, 1), task.points
    model, data = (cloud.cpu().double().numpy() for cloud in clouds)
    if column is None and data.shape[1] > 1:
        label, centre = "distance from the centre", np.median(model, 0)
        model, data = (np.linalg.norm(cloud - centre, axis=1) for cloud in (model, data))
    elif _checks.count("column", column or 0, least=0) < data.shape[1]:
        label, model, data = "quantile", model[:, column or 0], data[:, column or 0]
    else:
        raise ValueError(f"column must be under {data.shape[1]}, the data's width; got {column}.")
    axes, kept, far = _axes(ax, 1), np.sort(data[~rejected]), data[rejected]
    expected = np.quantile(model, (np.arange(len(kept)) + 0.5) / len(kept))
    axes.plot(expected[[0, -1]], expected[[0, -1]], color="0.65", zorder=1)
    axes.scatter(expected, kept, s=14, label="kept")
    if len(far):
        margin = (kept[-1] - kept[0]) / 4
        places = np.interp(far, kept, expected), far.clip(kept[0] - margin, kept[-1] + margin)
        axes.scatter(*places, s=36, marker="x", color="C3", label=f"{len(far)} rejected")
    axes.set(xlabel=f"Model's {label}", ylabel=f"Data's {label}")
    axes.legend()
    return axes


def lambda_selection(curves: ConcentrationCurves, *, axes: Any = None) -> Sequence["Axes"]:
    """Draw Q and its slope, with the chosen lam marked.

    Args:
        curves: A result of `stats.concentration_curves`.
        axes: Two Matplotlib axes. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> lambda_selection(tr.stats.concentration_curves(x))  # doctest: +SKIP
    """
    axes = _axes(axes, 2)
    panels = {"Q, the ratio of the bounds": curves.q, "Absolute slope of Q": curves.slope}
    for ax, (label, values) in zip(axes, panels.items(), strict=True):
        ax.semilogx(curves.lam.numpy(), values.numpy())
        chosen = f"chosen λ = {curves.selected:.3g}"
        ax.axvline(curves.selected, color="C1", linestyle="--", label=chosen)
        ax.set(xlabel="λ", ylabel=label)
    axes[1].axhline(curves.tolerance, color="0.5", linestyle=":", label="tolerance")
    axes[1].legend()
    return axes


def history(record: Mapping[str, Sequence[float]], *, axes: Any = None) -> Sequence["Axes"]:
    """Draw the losses, the rejected share and lam over a training run.

    Args:
        record: A trainer's `history`.
        axes: Three Matplotlib axes. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> history(trainer.history)  # doctest: +SKIP
    """
    axes = _axes(axes, 3)
    panels = {
        "Loss": ("critic_loss", "generator_loss"),
        "Rejected share": ("rejected",),
        "λ": ("lam",),
    }
    for ax, (label, names) in zip(axes, panels.items(), strict=True):
        for name in names:
            values = np.asarray(record[name], float)
            if np.isfinite(values).any():
                width = max(len(values) // 50, 1)
                smooth = np.convolve(values, np.full(width, 1 / width), "valid")
                ax.plot(np.arange(len(smooth)) + (width + 1) / 2, smooth, label=name.split("_")[0])
        ax.set(xlabel="Step", ylabel=label)
    if axes[0].lines:
        axes[0].legend()
    return axes


def sample_grid(images: Any, *, columns: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw images in a grid. Values outside [0, 1] are scaled into it.

    Args:
        images: A tensor (N, H, W) or (N, C, H, W).
        columns: The number of images in a row. Default: as many as there are rows.
        ax: The Matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> sample_grid(trainer.sample(64))  # doctest: +SKIP
    """
    columns = None if columns is None else _checks.count("columns", columns)
    picture, axes = pictures.grid(as_points("images", images), columns), _axes(ax, 1)
    axes.imshow(picture.expand(3, -1, -1).permute(1, 2, 0).numpy())
    axes.set_axis_off()
    return axes
