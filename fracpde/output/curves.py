"""A picture of the columns of series.csv."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fracpde.arrays import Array
from fracpde.output.pictures import label

_PANELS_ACROSS = 3
_MOST_IN_LEGEND = 12
_DECADES_SHOWN = 10
_KINDS = {"@": "{} at the probes", ":inflow:": "inflow of {}", ":total": "total of {}"}


def plot_series(
    series: Mapping[str, Array], fields: Sequence[str], log_time: bool, log_values: bool
) -> Figure:
    """One panel for the probes of each field, one for its total and one for its inflows."""
    panels: dict[str, dict[str, Array]] = {}
    for column, values in series.items():
        if column != "t":
            title, name = _panel_of(column, fields)
            panels.setdefault(title, {})[name] = values
    rows = math.ceil(len(panels) / _PANELS_ACROSS)
    across = math.ceil(len(panels) / rows)
    figure = Figure((4.4 * across, 3.2 * rows), layout="constrained")
    for number, (title, curves) in enumerate(panels.items(), start=1):
        ax = figure.add_subplot(rows, across, number, title=label(title), xlabel="t")
        _draw(ax, series["t"], curves, log_time, log_values)
    return figure


def _panel_of(column: str, fields: Sequence[str]) -> tuple[str, str]:
    for field in fields:
        for mark, title in _KINDS.items():
            if column.startswith(field + mark):
                return title.format(field), column.removeprefix(field + mark)
    return column, ""


def _draw(ax: Axes, times: Array, curves: Mapping[str, Array], log_time: bool, log_values: bool) -> None:
    shown = times > 0 if log_time else slice(None)
    table = np.array([values[shown] for values in curves.values()])
    names = [label(name) for name in curves]
    if log_time and table.size:
        ax.set_xscale("log")
    if log_values and np.any(table):
        # An outflow is negative throughout, and its tail is what the logarithm is for.
        negative = -table.min(axis=1) > table.max(axis=1)
        table[negative] *= -1
        names = [
            f"{name} (negated)".strip() if flip else name for name, flip in zip(names, negative, strict=True)
        ]
        table[table < table.max() * 10.0**-_DECADES_SHOWN] = np.nan
        ax.set_yscale("log")
    lines = ax.plot(times[shown], table.T)
    ax.grid(alpha=0.3)
    if any(names) and len(names) <= _MOST_IN_LEGEND:
        # matplotlib hides a label that starts with an underscore.
        ax.legend(lines, [f" {name}" for name in names], fontsize="small", loc="best")
