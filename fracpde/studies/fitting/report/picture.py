"""A picture of the readings, the model and the residuals."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fracpde.arrays import Array
from fracpde.plotting.pictures import label
from fracpde.studies.fitting.report.fitted_data import FittedData

_MOST_COLUMNS, _MOST_IN_LEGEND, _MOST_WITH_BARS = 3, 12, 100
# Time has a logarithmic axis if half of the readings would crowd into this share of a linear one.
_CROWDED = 0.12


def plot_fit(data: Sequence[FittedData], values: Mapping[str, float]) -> Figure:
    """Draw a panel for each quantity, with its residuals below. Probes of one field share a panel."""
    panels: dict[tuple[str, str], list[FittedData]] = {}
    for part in data:
        quantity = part.name.partition("@" if part.points is None else " at t = ")[0]
        panels.setdefault((quantity + ", scaled" * part.is_scaled, _abscissa(part)[0]), []).append(part)
    rows = -(-len(panels) // _MOST_COLUMNS)
    columns = -(-len(panels) // rows)
    figure = Figure((1.5 + 5 * columns, 5 * rows), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[2.5, 1] * rows)
    for k, ((quantity, axis), parts) in enumerate(panels.items()):
        row, column = divmod(k, columns)
        upper = figure.add_subplot(grid[2 * row, column])
        lower = figure.add_subplot(grid[2 * row + 1, column], sharex=upper)
        upper.set(ylabel=label(quantity))
        upper.tick_params(labelbottom=False)
        lower.set(xlabel=axis, ylabel="reading − model")
        _draw(upper, lower, parts)
    title = ",  ".join(f"{label(name)}\u00a0=\u00a0{value:.4g}" for name, value in values.items())
    figure.suptitle(textwrap.fill(title, 10 + 55 * columns), fontsize="medium")
    return figure


def _draw(upper: Axes, lower: Axes, parts: Sequence[FittedData]) -> None:
    places, handles = [_abscissa(part) for part in parts], []
    everywhere = np.concatenate([at for _, at in places])
    is_logarithmic = everywhere.min() > 0 and np.median(everywhere) < _CROWDED * everywhere.max()
    for k, (part, (axis, at)) in enumerate(zip(parts, places, strict=True)):
        dots: dict[str, Any] = {"fmt": "o", "color": f"C{k}", "markersize": 3.5, "fillstyle": "none"}
        bars = part.sigma if len(at) <= _MOST_WITH_BARS else None
        handles.append(upper.errorbar(at, part.readings, bars, elinewidth=0.6, **dots))
        lower.errorbar(at, part.residuals, bars, elinewidth=0.6, **dots)
        if axis == "reading":  # Scattered points have no order that a line could follow.
            upper.plot(at, part.fitted, "_", color=f"C{k}", markersize=8)
            continue
        x, y = part.curve or (np.sort(at), part.fitted[np.argsort(at)])
        shown = x >= (everywhere.min() if is_logarithmic else -np.inf)
        upper.plot(x[shown], y[shown], color=f"C{k}", linewidth=1.3)
    if is_logarithmic and places[0][0] != "reading":
        upper.set_xscale("log")
    if len(parts) <= _MOST_IN_LEGEND:
        # matplotlib hides a label that starts with an underscore.
        upper.legend(handles, [f" {label(part.name)}" for part in parts], fontsize="small")
    lower.axhline(0, color="black", linewidth=0.8)
    for ax in (upper, lower):
        ax.grid(alpha=0.3)


def _abscissa(part: FittedData) -> tuple[str, Array]:
    """Return the name and the values of the horizontal axis: time, a line's main axis, or a count."""
    if part.points is None:
        return "t", part.times
    spread = np.linalg.svd(part.points - part.points.mean(axis=0), compute_uv=False)
    if len(spread) > 1 and spread[1] > 0.01 * spread[0]:
        return "reading", np.arange(1.0, len(part.points) + 1)
    axis = int(np.ptp(part.points, axis=0).argmax())
    return "xyz"[axis], part.points[:, axis]
