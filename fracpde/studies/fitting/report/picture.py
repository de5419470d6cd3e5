"""A picture of the readings, the model, the residuals and the predictions."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fracpde.arrays import Array
from fracpde.plotting.pictures import label
from fracpde.studies.fitting.report.fitted_data import FittedData
from fracpde.studies.fitting.report.prediction import Prediction

_MOST_COLUMNS, _MOST_IN_LEGEND, _MOST_WITH_BARS = 3, 12, 100
# Time has a logarithmic axis if half of the readings would crowd into this share of a linear one.
_LOW_MEDIAN = 0.12
# Experiments share a panel if each has one curve in it, up to so many, and their ranges are within a factor.
_MOST_TOGETHER, _LARGEST_RATIO = 5, 10


def plot_fit(
    data: Sequence[FittedData],
    values: Mapping[str, float],
    predictions: Mapping[str, Prediction],
    events: Mapping[str, Mapping[str, str]],
) -> Figure:
    """Draw a panel for each quantity, with its residuals below, and one for each predicted column."""
    panels = _panels(data)
    bands = {
        name: each for name, each in predictions.items() if each.band is not None and len(each.band[0]) > 1
    }
    rows = -(-(len(panels) + len(bands)) // _MOST_COLUMNS)
    columns = -(-(len(panels) + len(bands)) // rows)
    figure = Figure((1.5 + 5 * columns, 5 * rows), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[2.5, 1] * rows)
    for k, (quantity, title, parts) in enumerate(panels):
        row, column = divmod(k, columns)
        upper = figure.add_subplot(grid[2 * row, column])
        lower = figure.add_subplot(grid[2 * row + 1, column], sharex=upper)
        upper.set(ylabel=label(quantity), title=label(title), yscale="log" if parts[0].is_log else "linear")
        upper.tick_params(labelbottom=False)
        residual = "ln(reading / model)" if parts[0].is_log else "reading − model"
        lower.set(xlabel=_abscissa(parts[0])[0], ylabel=residual)
        _draw(upper, lower, parts)
    for k, (name, prediction) in enumerate(bands.items(), len(panels)):
        row, column = divmod(k, columns)
        own = {
            event: each for event, each in predictions.items() if events.get(event, {}).get("series") == name
        }
        ax = figure.add_subplot(grid[2 * row : 2 * row + 2, column])
        _draw_band(ax, name, prediction, own)
        # A tail that was fitted by its logarithm is predicted on that scale too.
        if least := [part.readings.min() for part in data if part.is_log and part.quantity == name]:
            floor = min(*least, prediction.value if prediction.value and prediction.value > 0 else np.inf)
            ax.set(yscale="log", ylim=(max(floor, 1e-3 * min(least)) / 3, 2 * ax.get_ylim()[1]))
    texts = [f"{name} = {value:.4g}" for name, value in values.items()]
    texts += [_described(name, each) for name, each in predictions.items() if name not in bands]
    title = ",  ".join(label(text).replace(" ", "\u00a0") for text in texts)
    figure.suptitle(textwrap.fill(title, 10 + 55 * columns), fontsize="medium")
    return figure


def _panels(data: Sequence[FittedData]) -> list[tuple[str, str, list[FittedData]]]:
    """Return the quantity, the title and the sets of each panel. Probes of one field share one."""
    groups: dict[tuple[str, str, bool], dict[str, list[FittedData]]] = {}
    for part in data:
        key = part.quantity.partition("@")[0] + ", scaled" * part.is_scaled, _abscissa(part)[0], part.is_log
        groups.setdefault(key, {}).setdefault(part.experiment, []).append(part)
    panels = []
    for (quantity, *_), experiments in groups.items():
        parts = [part for own in experiments.values() for part in own]
        ranges = np.array([[np.abs(_abscissa(p)[1]).max(), np.abs(p.readings).max()] for p in parts])
        are_alike = (ranges.max(axis=0) <= _LARGEST_RATIO * ranges.min(axis=0)).all()
        if len(experiments) == 1 or (len(parts) == len(experiments) <= _MOST_TOGETHER and are_alike):
            panels.append((quantity, "", parts))
        else:
            panels += [(quantity, title, own) for title, own in experiments.items()]
    return panels


def _draw(upper: Axes, lower: Axes, parts: Sequence[FittedData]) -> None:
    places, handles = [_abscissa(part) for part in parts], []
    everywhere = np.concatenate([at for _, at in places])
    is_logarithmic = everywhere.min() > 0 and np.median(everywhere) < _LOW_MEDIAN * everywhere.max()
    for k, (part, (axis, at)) in enumerate(zip(parts, places, strict=True)):
        dots: dict[str, Any] = {"color": f"C{k}", "markersize": 3.5, "fillstyle": "none", "elinewidth": 0.6}
        # A reading below a limit is a triangle that points down from the limit.
        for rows, marker in ((part.is_below_limit, "v"), (~part.is_below_limit, "o")):
            bars = part.sigma[rows] if part.sigma is not None and len(at) <= _MOST_WITH_BARS else None
            readings = part.readings[rows]
            own_bars = None if bars is None else bars * readings**part.is_log
            handle = upper.errorbar(at[rows], readings, own_bars, fmt=marker, **dots)
            lower.errorbar(at[rows], part.compared_residuals[rows], bars, fmt=marker, **dots)
        handles.append(handle)
        if axis == "reading":  # Scattered points have no order that a line could follow.
            upper.plot(at, part.fitted, "_", color=f"C{k}", markersize=8)
            continue
        x, y = part.curve or (np.sort(at), part.fitted[np.argsort(at)])
        shown = x >= (everywhere.min() if is_logarithmic else -np.inf)
        shown &= y >= (part.readings.min() / 10 if part.is_log else -np.inf)
        upper.plot(x, np.where(shown, y, np.nan), color=f"C{k}", linewidth=1.3)
    if is_logarithmic and places[0][0] != "reading":
        upper.set_xscale("log")
    if len(parts) <= _MOST_IN_LEGEND:
        # matplotlib hides a label that starts with an underscore.
        upper.legend(handles, [f" {label(part.name)}" for part in parts], fontsize="small")
    lower.axhline(0, color="black", linewidth=0.8)
    for ax in (upper, lower):
        ax.grid(alpha=0.3)


def _draw_band(ax: Axes, name: str, prediction: Prediction, events: Mapping[str, Prediction]) -> None:
    assert prediction.band is not None
    t, values, low, high = prediction.band
    ax.plot(t, values, color="C0", linewidth=1.3, label="prediction")
    ax.fill_between(t, low, high, color="C0", alpha=0.3, linewidth=0, label="95% band")
    for k, (event, found) in enumerate(events.items(), 1):
        if found.value is not None and found.interval:
            ax.axvline(found.value, color=f"C{k}", linewidth=1, label=f" {label(event)}")
            ax.axvspan(*np.clip(found.interval, 0, t[-1]), color=f"C{k}", alpha=0.2, linewidth=0)
    ax.set(xlabel="t", ylabel=label(name))
    ax.set_title(label(_described(f"at the end: {name}", prediction)), fontsize="medium")
    ax.legend(fontsize="small")
    ax.grid(alpha=0.3)


def _described(name: str, prediction: Prediction) -> str:
    if prediction.value is None or prediction.interval is None:
        return f"{name}: none"
    return "{} = {:.4g} ({:.4g} to {:.4g})".format(name, prediction.value, *prediction.interval)


def _abscissa(part: FittedData) -> tuple[str, Array]:
    """Return the name and the values of the horizontal axis: time, a line's main axis, or a count."""
    if part.points is None:
        return "t", part.times
    spread = np.linalg.svd(part.points - part.points.mean(axis=0), compute_uv=False)
    if len(spread) > 1 and spread[1] > 0.01 * spread[0]:
        return "reading", np.arange(1.0, len(part.points) + 1)
    axis = int(np.ptp(part.points, axis=0).argmax())
    return "xyz"[axis], part.points[:, axis]
