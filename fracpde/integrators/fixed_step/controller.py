"""The controller of a run with a fixed step."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError, warn
from fracpde.integrators.discontinuities import SIDE, Jump, distinct, next_jump
from fracpde.integrators.fixed_step.averaged_sources import AveragedSources, Source, first_averaged_step
from fracpde.integrators.fixed_step.sampling_error import (
    find_defects,
    first_unresolved_time,
    in_steps,
    steep_steps,
)
from fracpde.integrators.interface import StepRequest, StepResult
from fracpde.memory.convolution.quadrature import FIRST_STEP_WEIGHT
from fracpde.model.options.method import Method
from fracpde.model.options.schedule import Schedule
from fracpde.support.saving import Saved
from fracpde.system.equation import System

_SAMPLED_TIMES, _MOST_SAMPLED_TIMES = 2**10, 2**16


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
        self._sources: AveragedSources | None = None
        self.system = system
        """The system that is to be stepped, whose sources may be averaged over the steps."""
        self._analyse_data(schedule.breakpoints, method)

    def next_step(self, t: float) -> StepRequest:
        number = round(t / self._step) + 1
        time = self._end if number == self._steps else number * self._step
        request = StepRequest(
            self._step, time, self._data_times.get(number, time), self._jumps.get(number, ())
        )
        if sources := self._sources:
            return request._replace(
                source_correction=sources.correction(number), data_average=sources.reported(number)
            )
        return request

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

    def _analyse_data(self, breakpoints: Sequence[float], method: Method) -> None:
        """Average the sources that need it, place the jumps of other data, and warn of what is missed."""
        step, steps, system = self._step, self._steps, self.system
        is_corrected = method.start_kind == "corrected"
        horizon = _horizon(system, self._end, step)
        if breakpoints:  # The next pulse of a schedule may start at the end, without being listed.
            breakpoints = [*breakpoints, self._end]
        sources, jumps, others = [], [], []
        for functional in system.data_functionals:
            count = min(32 * steps, _SAMPLED_TIMES)
            if functional.is_source:
                count = max(count, min(2 * steps, _MOST_SAMPLED_TIMES))
            partition = functional.partition(np.linspace(step / 1000, horizon, count), breakpoints)
            jumps.append(partition.jumps)
            if functional.is_source and is_corrected:
                defects = find_defects(functional, partition, step, steps, horizon)
                steep = steep_steps(functional, partition, step, steps)
                sources.append(Source(functional.place, partition, defects, steep))
            else:
                others.append(partition.jumps)
                if (time := first_unresolved_time(functional, partition, step, self._end)) is not None:
                    warn(
                        f"{functional.place}: near t = {time:.6g} it changes between the steps of "
                        f"{step:.6g}, which cannot follow it, so the result may be wrong. Take a smaller "
                        "step, or a tolerance in its place."
                    )
        firsts = [first_averaged_step(source, step, self._end) for source in sources]
        if places := {source.place for source, first in zip(sources, firsts, strict=True) if first}:
            sources = [source for source in sources if source.place in places]
            self._sources = AveragedSources(system, sources, min(filter(None, firsts)), step, horizon, method)
            self.system = self._sources.system
        if is_corrected and (places or method.weight_order > 1):
            self._place(distinct(jumps), distinct(others if method.weight_order > 1 else []))

    def _place(self, jumps: Array, weighted: Array) -> None:
        """A jump θ steps before the end of a step should weigh θ + 1/2 in the history, not 1."""
        self.jumps, positions = jumps.tolist(), in_steps(jumps, self._step)
        # Like the initial state, a step that ends on a jump shows the moment before it.
        is_on_step = positions % 1 == 0
        numbers, times = positions[is_on_step].astype(int), jumps[is_on_step] * (1 - SIDE)
        self._data_times = dict(zip(numbers.tolist(), times.tolist(), strict=True))
        for time, position in zip(weighted.tolist(), in_steps(weighted, self._step).tolist(), strict=True):
            number = math.floor(position) + 1
            since = number - position
            share = (since - 1) / FIRST_STEP_WEIGHT if number == 1 else since - 0.5
            self._jumps[number].append(Jump(time, share))


def _horizon(system: System, end: float, step: float) -> float:
    """Return how far the data are read. The mean at the last step reaches a step further, if they do."""
    if not any(functional.is_source for functional in system.data_functionals):
        return end
    try:
        for functional in system.data_functionals:
            functional(end + step)
    except InputError:
        return end
    return end + step
