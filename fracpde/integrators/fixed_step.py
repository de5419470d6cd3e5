"""The pace of a run with a fixed step."""

import math
from collections import defaultdict

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError, warn
from fracpde.integrators.discontinuities import SIDE, Jump, survey_data
from fracpde.integrators.interface import Stride, Trial
from fracpde.integrators.semi_implicit.checks import GrowthGuard
from fracpde.integrators.semi_implicit.integrator import Stepper
from fracpde.memory.corrections import check_exponents
from fracpde.memory.kernel import Kernel
from fracpde.memory.quadrature import FIRST_STEP_EMPHASIS, UniformMemory
from fracpde.model.method import Method
from fracpde.model.schedule import Schedule
from fracpde.saving import Saved
from fracpde.system import System

_SURVEYED_TIMES = 1024
_MOST_MISSED = 0.1


class UniformPace:
    iteration_accuracy = 1e-11
    spare_matrices = 0
    rejected = 0

    def __init__(self, system: System, schedule: Schedule, method: Method, outputs: Array | None) -> None:
        assert schedule.step and schedule.steps
        self.first_step, self._steps, self._end = schedule.step, schedule.steps, schedule.end
        self._method, self._growth = method, GrowthGuard()
        self._check(system, outputs)
        self.jumps: list[float] = []
        self._jumps: dict[int, list[Jump]] = defaultdict(list)
        self._data_times: dict[int, float] = {}
        if system.data_functionals and method.start_kind == "corrected" and method.weight_order > 1:
            times = np.linspace(self.first_step / 1000, self._end, min(32 * self._steps, _SURVEYED_TIMES))
            self.jumps = survey_data(system, times).jumps
            for time in self.jumps:
                self._place(time)
            if not (self.jumps or system.breakpoints) and 2 < self._steps <= len(times) / 4:
                self._check_pulses(system, times[times >= self.first_step])

    def memory(self, kernel: Kernel, initial: Array, rate: Array | None) -> UniformMemory:
        return UniformMemory(kernel, initial, rate, self.first_step, self._steps, self._method)

    def next_trial(self, stepper: Stepper) -> Trial:
        number = stepper.current.number + 1
        time = self._end if number == self._steps else number * self.first_step
        data_time = self._data_times.get(number, time)
        trial = stepper.propose(Stride(self.first_step, time, data_time, self._jumps.get(number, ())))
        self._growth.inspect(stepper, trial)
        return trial

    def save(self) -> dict[str, Array]:
        return {"step": np.array(self.first_step)}

    def restore(self, saved: Saved) -> None:
        step = float(saved["step"])
        if not math.isclose(step, self.first_step, rel_tol=1e-12):
            raise InputError(
                f"time.step: the saved run has steps of {step:.12g}, and this one of {self.first_step:.12g}. "
                "Keep the step, and choose an end that is a whole number of steps."
            )

    def _place(self, time: float) -> None:
        position = time / self.first_step
        if math.isclose(position, round(position), rel_tol=2 * SIDE):
            # Like the initial state, a step that ends on a jump shows the moment before it.
            position = round(position)
            self._data_times[position] = time * (1 - SIDE)
        number = math.floor(position) + 1
        since = number - position
        self._jumps[number].append(
            Jump(time, (since - 1) / FIRST_STEP_EMPHASIS if number == 1 else since - 0.5)
        )

    def _check_pulses(self, system: System, times: Array) -> None:
        steps = self.first_step * np.arange(1, self._steps + 1)
        for signal in system.data_functionals:
            values, seen = (np.array([signal(t) for t in part.tolist()]) for part in (times, steps))
            missed = np.abs(np.cumsum(values - np.interp(times, steps, seen))).max()
            if missed > _MOST_MISSED * np.abs(values).sum():
                warn(
                    f"time.step: some data change between the steps of {self.first_step:.6g}, which miss "
                    f"over {_MOST_MISSED:.0%} of their integral. Take a smaller step, or a tolerance."
                )
                return

    def _check(self, system: System, outputs: Array | None) -> None:
        kernels = [term.kernel for equation in system.equations for term in equation.memory]
        if self._method.exponents.derivative and any(kernel.is_tempered for kernel in kernels):
            raise InputError(
                "method.corrections: correction terms of the derivative do not go with tempering. "
                "Leave them out."
            )
        if (highest := max(kernel.order for kernel in kernels)) > 1:
            _check_wave(self._method, highest)
        check_exponents(self._method, min(kernel.order for kernel in kernels))
        first_output = np.inf if outputs is None else outputs[outputs > 0].min(initial=np.inf)
        if first_output < self.first_step * (1 - 1e-9):
            warn(
                f"output: the time {first_output:g} lies within the first step, {self.first_step:g}, where "
                "interpolation is crude. Take a smaller step, or a tolerance in place of the step."
            )


def _check_wave(method: Method, order: float) -> None:
    if min(method.exponents.derivative, default=np.inf) <= 1:
        raise InputError(
            f"method.corrections: an exponent of 1 or less does not go with the order {order:g}, whose "
            "solutions start like u0 + rate · t + t^order. Give only exponents above 1."
        )
    if method.weight_order > 2:
        from fracpde.analysis.stability import largest_step

        if largest_step(order, linear=-1, weights=method.weights, weight_order=method.weight_order) < np.inf:
            raise InputError(
                f"method.weight_order: {method.weight_order} does not go with the order {order:g}, at "
                "which these weights let some waves grow. Take a lower weight_order; 2 is always stable."
            )
