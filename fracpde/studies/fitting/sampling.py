"""Takes the values of a run at the times of the readings, while it steps."""

from collections.abc import Sequence
from itertools import chain
from typing import TypeAlias

import numpy as np

from fracpde.arrays import Array, Matrix
from fracpde.errors import ComputationError
from fracpde.model.options.schedule import ROUNDING
from fracpde.simulation import Simulation

Reader: TypeAlias = int | tuple[str, Matrix]
"""A column of the series, or a field with the matrix that evaluates it at the points of a profile."""


def sample(
    simulation: Simulation, readers: Sequence[Reader], times: Sequence[Array], most_steps: float
) -> list[Array]:
    """Step up to the last reading, and return what each reader gives at its times."""
    run, discretisation = simulation.run, simulation.discretisation
    of_series = [own for own, reader in zip(times, readers, strict=True) if isinstance(reader, int)]
    series = _Series(simulation, np.unique(np.concatenate([[], *of_series])))
    profiles = {k: reader for k, reader in enumerate(readers) if not isinstance(reader, int)}
    values: dict[int, Array] = {}
    for step in chain([run.current], run.steps()):
        series.record()
        for k in [k for k in profiles if times[k][0] <= step.time * (1 + ROUNDING)]:
            (name, matrix), time = profiles.pop(k), float(times[k][0])
            state = step.state if time >= step.time else run.interpolate(time)
            values[k] = matrix @ discretisation.values(state)[name]
        if series.is_complete and not profiles:
            break
        if step.number > most_steps:
            raise ComputationError(
                f"The run was given up at t = {step.time:.6g}, after {step.number:,} steps."
            )
    return [
        series.column(reader, own) if isinstance(reader, int) else values[k]
        for k, (own, reader) in enumerate(zip(times, readers, strict=True))
    ]


class _Series:
    """The rows of the series at increasing times. Between fixed steps, they lie on straight lines."""

    def __init__(self, simulation: Simulation, times: Array) -> None:
        self._run, self._observe, self._times = simulation.run, simulation.discretisation.observe, times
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
            self._rows += [np.array(self._observe(adaptive.step_at(t))) for t in due]
        elif not self.is_complete:
            row = np.array(self._observe(step))
            began, before = self._last or (step.time - 1, row)
            self._rows += [row + (step.time - t) / (step.time - began) * (before - row) for t in due]
            self._last = step.time, row

    def column(self, number: int, times: Array) -> Array:
        return np.array([row[number] for row in self._rows])[np.searchsorted(self._times, times)]
