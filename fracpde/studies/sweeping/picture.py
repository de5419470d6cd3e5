"""A picture of a sweep."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fracpde.plotting.pictures import label
from fracpde.studies.sweeping.run import SweepRun, main_columns

_MOST_SERIES, _MOST_IN_LEGEND, _PANELS_IN_A_ROW = 6, 12, 4
_LINES = ("-", "--", ":", "-.")
# An axis is logarithmic if its values span this factor.
_WIDE_RANGE = 50


def plot_sweep(runs: Sequence[SweepRun]) -> Figure:
    """Colours follow the parameter with the most values, and styles of line the combinations of the rest."""
    done = [run for run in runs if not run.failure]
    values = {name: list(dict.fromkeys(run.values[name] for run in runs)) for name in runs[0].values}
    main = max(values, key=lambda name: len(values[name]))
    groups: dict[str, list[SweepRun]] = {}
    for run in runs:
        others = {name: value for name, value in run.values.items() if name != main}
        groups.setdefault(replace(run, values=others).label, []).append(run)
    shown = main_columns(runs)[:_MOST_SERIES]
    is_steady = all(len(run.series["t"]) == 1 for run in done)
    panels = [(name, over_time) for name in shown for over_time in [True, False][is_steady:]]
    panels += [(name, False) for name in (done[0].events if done else ())]
    width = _PANELS_IN_A_ROW if len(panels) > 6 else min(len(panels), 2) or 1
    height = -(-len(panels) // width) or 1
    figure = Figure((4.4 * width + 2, 3.1 * height), layout="constrained")
    colours = dict(
        zip(values[main], colormaps["viridis"](np.linspace(0, 0.9, len(values[main]))), strict=True)
    )
    for k, (name, over_time) in enumerate(panels):
        ax = figure.add_subplot(height, width, k + 1)
        for number, (title, group) in enumerate(groups.items()):
            style = _LINES[number % len(_LINES)]
            for run in (run for run in group if over_time and name in run.series):
                colour = colours[run.values[main]]
                ax.plot(run.series["t"], run.series[name], style, color=colour, label=f" {label(run.label)}")
            if not over_time:
                points = sorted((run.values[main], run.results.get(name)) for run in group)
                x, y = [x for x, _ in points], np.array([y for _, y in points], dtype=float)
                ax.plot(x, y, style, marker="o", color=f"C{number}", label=f" {label(title)}")
        at_end = " at the end" * (name in shown and not over_time and not is_steady)
        ax.set(xlabel="t" if over_time else label(main), ylabel=label(name) + at_end)
        ax.grid(alpha=0.3)
        if not over_time:
            _finish_summary(ax, values[main], len(groups))
    if figure.axes and not is_steady and len(done) <= 2 * _MOST_IN_LEGEND:
        figure.legend(handles=figure.axes[0].lines, loc="outside right upper", fontsize="small")
    if failed := len(runs) - len(done):
        figure.suptitle(f"{failed} of {len(runs)} runs failed, and are missing.", fontsize="medium")
    return figure


def _finish_summary(ax: Axes, values: Sequence[float | str], groups: int) -> None:
    numbers = [value for value in values if not isinstance(value, str)]
    if numbers and 0 < _WIDE_RANGE * min(numbers) <= max(numbers):
        ax.set_xscale("log")
    if 1 < groups <= _MOST_IN_LEGEND:
        ax.legend(fontsize="small")
