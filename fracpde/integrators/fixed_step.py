"""The controller of a run with a fixed step."""

import math
from collections import defaultdict

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError, warn
from fracpde.integrators.discontinuities import SIDE, Jump, find_discontinuities, next_jump
from fracpde.integrators.interface import StepRequest, StepResult
from fracpde.memory.quadrature import FIRST_STEP_WEIGHT
from fracpde.model.method import Method
from fracpde.model.schedule import Schedule
from fracpde.saving import Saved
from fracpde.system import System

_SAMPLED_TIMES = 1024
_MOST_MISSED = 0.1


class FixedStepController:
    """Asks for equal steps, tells each which jumps of the data it holds, and accepts them all."""

    rejected = 0

    def __init__(self, system: System, schedule: Schedule, method: Method, outputs: Array | None) -> None:
        assert schedule.step and schedule.steps
        self._step, self._steps, self._end = schedule.step, schedule.steps, schedule.end
        self._outputs = [] if outputs is None else outputs[outputs > 0].tolist()
        if self._outputs and self._outputs[0] < self._step * (1 - 1e-9):
            warn(
                f"output: the time {self._outputs[0]:g} lies within the first step, {self._step:g}, where "
                "interpolation is crude. Take a smaller step, or a tolerance in place of the step."
            )
        self.jumps: list[float] = []
        self._jumps: dict[int, list[Jump]] = defaultdict(list)
        self._data_times: dict[int, float] = {}
        if system.data_functionals and method.start_kind == "corrected" and method.weight_order > 1:
            times = np.linspace(self._step / 1000, self._end, min(32 * self._steps, _SAMPLED_TIMES))
            self.jumps = find_discontinuities(system, times).jumps
            for time in self.jumps:
                self._place(time)
            if not (self.jumps or system.breakpoints) and 2 < self._steps <= len(times) / 4:
                self._check_pulses(system, times[times >= self._step])

    def next_step(self, t: float) -> StepRequest:
        number = round(t / self._step) + 1
        time = self._end if number == self._steps else number * self._step
        return StepRequest(self._step, time, self._data_times.get(number, time), self._jumps.get(number, ()))

    def accepts(self, result: StepResult) -> bool:
        if result.failure:
            raise result.failure
        return True

    def next_event(self, t: float) -> float:
        """Return the first time after t of an output, a jump or the end. A jump in the last step counts."""
        return min(self._end, next_jump(self._outputs, t * (1 + SIDE)), next_jump(self.jumps, t - self._step))

    def save(self) -> dict[str, Array]:
        return {"step": np.array(self._step)}

    def restore(self, saved: Saved) -> None:
        step = float(saved["step"])
        if not math.isclose(step, self._step, rel_tol=1e-12):
            raise InputError(
                f"time.step: the saved run has steps of {step:.12g}, and this one of {self._step:.12g}. "
                "Keep the step, and choose an end that is a whole number of steps."
            )

    def _place(self, time: float) -> None:
        """A jump θ steps before the end of a step should weigh θ + 1/2 in the history, not 1."""
        position = time / self._step
        if math.isclose(position, round(position), rel_tol=2 * SIDE):
            # Like the initial state, a step that ends on a jump shows the moment before it.
            position = round(position)
            self._data_times[position] = time * (1 - SIDE)
        number = math.floor(position) + 1
        since = number - position
        self._jumps[number].append(
            Jump(time, (since - 1) / FIRST_STEP_WEIGHT if number == 1 else since - 0.5)
        )

    def _check_pulses(self, system: System, times: Array) -> None:
        steps = self._step * np.arange(1, self._steps + 1)
        for functional in system.data_functionals:
            values, seen = (np.array([functional(t) for t in part.tolist()]) for part in (times, steps))
            missed = np.abs(np.cumsum(values - np.interp(times, steps, seen))).max()
            if missed > _MOST_MISSED * np.abs(values).sum():
                warn(
                    f"time.step: some data change between the steps of {self._step:.6g}, which miss "
                    f"over {_MOST_MISSED:.0%} of their integral. Take a smaller step, or a tolerance."
                )
                return
