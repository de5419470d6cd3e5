"""A picture of the columns of series.csv."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fracpde.arrays import Array
from fracpde.plotting.pictures import label

_MOST_IN_LEGEND = 12
_DECADES_SHOWN = 10
_SERIES_ROUNDING = 1e-9
_EARLY_SHARE = 0.01
_INFLOW = ":inflow:"
_KINDS = {"@": "{} at the probes", ":total": "total of {}", _INFLOW: "inflow of {}"}


def plot_series(
    series: Mapping[str, Array], fields: Sequence[str], log_time: bool, log_values: bool
) -> Figure:
    """A row for each field, with panels for its probes, its total and the inflows that are not all zero.

    The compartments and the quantities follow, each in a panel of its own.
    """
    times = series["t"]
    panels = {
        (field, kind): curves
        for field in fields
        for kind in _KINDS
        if (
            curves := {
                column.removeprefix(field + kind): values
                for column, values in series.items()
                if column.startswith(field + kind) and (kind != _INFLOW or values.any())
            }
        )
    }
    kinds = [kind for kind in _KINDS if any((field, kind) in panels for field in fields)]
    prefixes = tuple(field + mark for field in fields for mark in "@:")
    compartments = [column for column in series if column != "t" and not column.startswith(prefixes)]
    width = max(len(kinds), 1)
    height = len(fields) + math.ceil(len(compartments) / width)
    figure = Figure((4.2 * width, 3.1 * height), layout="constrained")
    grid = figure.add_gridspec(height, width)
    for (field, kind), curves in panels.items():
        ax = figure.add_subplot(grid[fields.index(field), kinds.index(kind)])
        ax.set(title=label(_KINDS[kind].format(field)), xlabel="t")
        # At t = 0 the inflow through a boundary with a prescribed value is not known.
        shown = times > 0 if log_time or kind == _INFLOW else slice(None)
        table = np.array([values[shown] for values in curves.values()])
        _draw(ax, times[shown], table, [label(name) for name in curves], log_time, log_values)
        if table.size and ax.get_yscale() == "linear":
            later = times[shown] >= _EARLY_SHARE * times[-1] if kind == _INFLOW and not log_time else None
            _set_limits(ax, table, later)
    for number, name in enumerate(compartments):
        ax = figure.add_subplot(grid[len(fields) + number // width, number % width])
        ax.set(title=label(name), xlabel="t")
        shown = times > 0 if log_time else slice(None)
        _draw(ax, times[shown], np.array([series[name][shown]]), [""], log_time, log_values)
    return figure


def _draw(ax: Axes, times: Array, table: Array, names: list[str], log_time: bool, log_values: bool) -> None:
    if log_time and table.size:
        ax.set_xscale("log")
    # Values within a factor of two gain nothing from a logarithm, and matplotlib labels them badly.
    if log_values and table.size and np.abs(table).max() > 2 * np.abs(table).min():
        # An outflow is negative throughout, and its tail is what the logarithm is for.
        negative = -table.min(axis=1) > table.max(axis=1)
        table[negative] *= -1
        names = [
            f"{name} (negated)".strip() if flip else name for name, flip in zip(names, negative, strict=True)
        ]
        table[table < table.max() * 10.0**-_DECADES_SHOWN] = np.nan
        ax.set_yscale("log")
    lines = ax.plot(times, table.T)
    ax.grid(alpha=0.3)
    if any(names) and len(names) <= _MOST_IN_LEGEND:
        # matplotlib hides a label that starts with an underscore.
        ax.legend(lines, [f" {name}" for name in names], fontsize="small", loc="best")


def _set_limits(ax: Axes, table: Array, later: Array | None) -> None:
    """Set the vertical range, ignoring rounding noise and the unbounded inflow just after t = 0."""
    low, high = np.nanmin(table), np.nanmax(table)
    if high - low < _SERIES_ROUNDING * abs(high):
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    elif later is not None and 0 < (bound := 1.5 * np.abs(table[:, later]).max()) < max(high, -low):
        low, high = np.clip([min(low, 0), max(high, 0)], -bound, bound)
        ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
