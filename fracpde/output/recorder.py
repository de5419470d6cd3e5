"""Which frames and rows a step gives."""

import math

from fracpde.arrays import Array
from fracpde.fem.discretise import Discretisation
from fracpde.integrators.driver import Integrator
from fracpde.output.results import Sink
from fracpde.output.stopwatch import Stopwatch
from fracpde.system import Step

# An output time that differs from the time of a step by rounding alone takes that step's state.
_SAME_TIME = 1e-13


class Recorder:
    def __init__(
        self,
        sink: Sink,
        space: Discretisation,
        integrator: Integrator,
        frame_times: Array,
        series_every: int,
        clock: Stopwatch,
    ) -> None:
        self.last_row = -math.inf
        self._clock = clock
        self._sink = sink
        self._space = space
        self._integrator = integrator
        self._series_every = series_every
        self._last_frame = -math.inf
        self._coming = [math.inf, *reversed(frame_times.tolist())]

    def continue_after(self, time: float, last_frame: float, last_row: float) -> None:
        """Leave out what an earlier run has passed."""
        self._last_frame, self.last_row = last_frame, last_row
        while self._is_due(time):
            self._coming.pop()

    def record(self, step: Step) -> None:
        if step.number % self._series_every == 0:
            self._add_row(step)
        while self._is_due(step.time):
            self._add_frame(self._coming.pop(), step)

    def record_last(self, step: Step, *, frame: bool) -> None:
        """The step at which a run ends always has its row."""
        if self.last_row < step.time:
            self._add_row(step)
        if frame and self._last_frame < step.time * (1 - _SAME_TIME):
            self._add_frame(step.time, step)

    def _is_due(self, time: float) -> bool:
        return self._coming[-1] <= time * (1 + _SAME_TIME)

    def _add_row(self, step: Step) -> None:
        self._sink.add_row([step.time, *self._space.observe(step)])
        self.last_row = step.time

    def _add_frame(self, time: float, step: Step) -> None:
        with self._clock("output"):
            state = step.state if time >= step.time * (1 - _SAME_TIME) else self._integrator.state_at(time)
            self._sink.add_frame(time, self._space.nodal(state))
        self._last_frame = time
