"""Recorders, which the time loop calls with each accepted step."""

import math
from collections.abc import Callable, Iterable
from time import perf_counter

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.integrators.interface import Recorder
from fracpde.model.options.schedule import SAME_TIME
from fracpde.output.results import Sink
from fracpde.output.series_rows import SeriesRows
from fracpde.output.stopwatch import Stopwatch
from fracpde.system.discretisation import Discretisation
from fracpde.system.step import Step


class SeriesRecorder:
    """Adds the rows that `rows_of` a step gives, or one row in `every` steps if that is more than 1.

    `last_time` is the time of the last row.
    """

    def __init__(
        self, sink: Sink, rows: SeriesRows, every: int, rows_of: Callable[[Step], Iterable[Step]]
    ) -> None:
        self._sink, self._rows, self._every, self._rows_of = sink, rows, every, rows_of
        self.last_time = -math.inf

    def __call__(self, step: Step) -> None:
        if self._every == 1:
            for row in self._rows_of(step):
                self._add(row)
        elif step.number % self._every == 0:
            self._add(step)

    def record_last(self, step: Step) -> None:
        """The step at which a run ends always has its row."""
        if self.last_time < step.time:
            self._add(step)

    def _add(self, step: Step) -> None:
        self._sink.add_row([step.time, *self._rows.row(step)])
        self.last_time = step.time


class FrameRecorder:
    """Adds a frame at each of `times`. `interpolate` gives the state at a time within the last step."""

    def __init__(
        self,
        sink: Sink,
        discretisation: Discretisation,
        times: Array,
        interpolate: Callable[[float], Array],
        clock: Stopwatch,
    ) -> None:
        self._sink, self._discretisation = sink, discretisation
        self._interpolate, self._clock = interpolate, clock
        self._coming = [math.inf, *reversed(times.tolist())]
        self._last_time = -math.inf

    def __call__(self, step: Step) -> None:
        while self._is_due(step.time):
            self._add(self._coming.pop(), step)

    def continue_after(self, time: float, last_frame: float) -> None:
        """Leave out the frames that an earlier run has passed."""
        self._last_time = last_frame
        while self._is_due(time):
            self._coming.pop()

    def record_last(self, step: Step) -> None:
        if self._last_time < step.time * (1 - SAME_TIME):
            self._add(step.time, step)

    def _is_due(self, time: float) -> bool:
        return self._coming[-1] <= time * (1 + SAME_TIME)

    def _add(self, time: float, step: Step) -> None:
        with self._clock("output"):
            state = step.state if time >= step.time * (1 - SAME_TIME) else self._interpolate(time)
            self._sink.add_frame(time, self._discretisation.frame(state, min(time, step.data_time)))
        self._last_time = time


class PeriodicRecorder:
    """Calls another recorder at most once in `seconds` of wall time, and first after `delay` seconds.

    If it is `collective`, all ranks call it at the same step, whatever their clocks say.
    """

    def __init__(
        self, record: Recorder, seconds: float, clock: Stopwatch, delay: float = 0.0, collective: bool = False
    ) -> None:
        self._record, self._seconds, self._clock = record, seconds, clock
        self._agree = ranks.anywhere if collective else bool
        self._due = perf_counter() + delay

    def __call__(self, step: Step) -> None:
        if self._agree(perf_counter() >= self._due):
            with self._clock("output"):
                self._record(step)
            self._due = perf_counter() + self._seconds
