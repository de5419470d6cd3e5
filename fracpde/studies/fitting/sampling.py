"""Takes the values of a run at the times of the readings, while it steps."""

from collections.abc import Sequence
from itertools import chain
from typing import TypeAlias

import numpy as np

from fracpde.arrays import Array, Matrix
from fracpde.errors import ComputationError
from fracpde.model.options.schedule import ROUNDING
from fracpde.simulation import Simulation
from fracpde.studies.fitting.readings import DataSet
from fracpde.support.values import unknown

Reader: TypeAlias = int | str | tuple[str, Matrix]
"""A column of the series, an event, or a field with the matrix that evaluates it along a profile."""


def reader_of(data: DataSet, simulation: Simulation) -> Reader:
    if (field := data.entry.field) is not None:
        places = map(data.place_of, range(len(data.values)))
        return field, simulation.discretisation.at_points(data.positions, places)
    series, columns = data.entry.series or "", simulation.rows.columns
    if data.is_event:
        return series
    if series not in columns:
        cause = f'the run has no series "{series}"' + " (probes are named in output.probes)" * ("@" in series)
        if data.lines:
            raise unknown(f"{data.entry.place}.series", cause, series, columns, "Its series")
        known = [*columns, *data.case.recording.events]
        raise unknown(data.entry.place, cause, series, known, "Its series and events")
    return columns.index(series)


def sample(
    simulation: Simulation, readers: Sequence[Reader], times: Sequence[Array], most_steps: float
) -> list[Array]:
    """Step up to the last reading, and return what each reader gives at its times."""
    run, rows = simulation.run, simulation.rows
    columns = {k: reader for k, reader in enumerate(readers) if isinstance(reader, int)}
    profiles = {k: reader for k, reader in enumerate(readers) if isinstance(reader, tuple)}
    events = {k: reader for k, reader in enumerate(readers) if isinstance(reader, str)}
    series = _Series(simulation, np.unique(np.concatenate([[], *(times[k] for k in columns)])))
    values: dict[int, Array] = {}
    for step in chain([run.current], run.steps([rows])):
        series.record()
        for k in [k for k in profiles if times[k][0] <= step.time * (1 + ROUNDING)]:
            (name, matrix), time = profiles.pop(k), float(times[k][0])
            state = step.state if time >= step.time else run.interpolate(time)
            values[k] = matrix @ simulation.discretisation.values(state)[name]
        if series.is_complete and not (profiles or events):
            break
        if step.number > most_steps:
            raise ComputationError(
                f"The run was given up at t = {step.time:.6g}, after {step.number:,} steps."
            )
    values |= {k: series.column(number, times[k]) for k, number in columns.items()}
    values |= {k: np.array([rows.events[name]], dtype=float) for k, name in events.items()}
    return [values[k] for k in range(len(readers))]


class _Series:
    """The rows of the series at increasing times. Between fixed steps, they lie on straight lines."""

    def __init__(self, simulation: Simulation, times: Array) -> None:
        self._run, self._row, self._times = simulation.run, simulation.rows.row, times
        self._rows: list[Array] = []
        self._last: tuple[float, Array] | None = None

    @property
    def is_complete(self) -> bool:
        return len(self._rows) == len(self._times)

    def record(self) -> None:
        """Add the rows that lie in the step that has just been taken."""
        step, adaptive = self._run.current, self._run.adaptive
        passed = np.searchsorted(self._times, step.time * (1 + ROUNDING), side="right")
        due = self._times[len(self._rows) : passed].tolist()
        if adaptive:
            self._rows += [np.array(self._row(adaptive.step_at(t))) for t in due]
        elif not self.is_complete:
            row = np.array(self._row(step))
            began, before = self._last or (step.time - 1, row)
            self._rows += [row + (step.time - t) / (step.time - began) * (before - row) for t in due]
            self._last = step.time, row

    def column(self, number: int, times: Array) -> Array:
        return np.array([row[number] for row in self._rows])[np.searchsorted(self._times, times)]
