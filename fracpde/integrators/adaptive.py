"""The pace of a run with a tolerance: steps from a ladder of sizes that double.

The error of a second-order method is about (τ/T)², where T is the time in which the solution changes.
The third difference gives (τ/T)³, so its power 2/3 is held below the tolerance, and the error of the
whole run is proportional to the tolerance. A singularity, at the start or after a jump of the data,
looks the same at every scale. It is crossed with the ladder's lowest step, which is so short that
its error has faded by the time of an output.
"""

from bisect import bisect_right

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError, InputError
from fracpde.integrators.discontinuities import SIDE, Survey, next_jump, survey_data
from fracpde.integrators.interface import Stride, Trial
from fracpde.integrators.jacobian import measure_sensitivity
from fracpde.integrators.semi_implicit.checks import CrawlGuard
from fracpde.integrators.semi_implicit.error_estimate import ErrorEstimate, expected_sizes
from fracpde.integrators.semi_implicit.integrator import Stepper
from fracpde.memory.kernel import Kernel
from fracpde.memory.variable_step import VariableMemory
from fracpde.model.method import Method
from fracpde.model.schedule import Schedule
from fracpde.saving import Saved
from fracpde.system import System

_FEWEST_STEPS = 64
_EARLY = 1e-3
"""Results are accurate this share of the run after a singularity, or at the next output if that is sooner."""

_STEPS_BEFORE_DOUBLING = 4
_ERROR_FOR_DOUBLING = 0.2
_STEPS_THROUGH_A_JUMP = 5
_SUDDEN = 10.0
_MOST_HALVINGS = 100
# The lowest rung as a share of t; and the step that has collapsed, as a share of t and of that rung.
_RESOLUTION, _COLLAPSE, _DEEPEST = 1e-12, 1e-14, 1e-8

_FIXED_STEP_ONLY = ("weights", "weight_order", "penalty_order", "history")


class AdaptivePace:
    def __init__(self, system: System, schedule: Schedule, method: Method, outputs: Array | None) -> None:
        assert schedule.tolerance
        _refuse_fixed_step_options(method)
        self._tolerance, self._end = schedule.tolerance, schedule.end
        self._longest = min(schedule.max_step or np.inf, self._end / _FEWEST_STEPS)
        wanted = np.empty(0) if outputs is None else outputs
        early = min(_EARLY * self._end, _shortest_wait(wanted, [0.0]))
        times = np.union1d(
            np.geomspace(early / 100, self._end / 1000, 256), np.linspace(0, self._end, 1000)[1:]
        )
        survey = survey_data(system, times)
        self.jumps = survey.jumps
        early = min(early, _shortest_wait(wanted, self.jumps))
        self._breakpoints = sorted({*system.breakpoints, *survey.jumps, *survey.features})
        self.first_step = min(self._lowest_rung(system, survey, early, outputs is None), self._longest)
        self._estimate = ErrorEstimate(
            system, self._tolerance, expected_sizes(system, survey.peaks, self._longest)
        )
        self.iteration_accuracy = max(1e-13, self._tolerance**1.5 / 100)
        self.spare_matrices = 4 * len(system.equations)
        self.rejected = 0
        self._crawl = CrawlGuard(self._tolerance, self._end, self._longest)
        self._rung, self._steps_on_rung, self._grace, self._last_error = 0, 0, _STEPS_THROUGH_A_JUMP, np.inf

    def memory(self, kernel: Kernel, initial: Array, rate: Array | None) -> VariableMemory:
        accuracy = max(1e-10, self._tolerance / 1000)
        return VariableMemory(kernel, initial, rate, _DEEPEST * self.first_step, self._end, accuracy)

    def next_trial(self, stepper: Stepper) -> Trial:
        t = stepper.current.time
        floor = max(0, self._rung_of(_RESOLUTION * t)) if t else 0
        rung = min(self._rung, max(floor, self._rung_of(self._room(t))))
        while True:
            stride, grace, failure = self._stride(t, self.first_step * 2.0**rung), self._grace, None
            try:
                trial = stepper.propose(stride, may_shorten=True)
                error = self._estimate.of(stepper, trial)
            except ComputationError as raised:
                error, failure = np.inf, raised
            if error <= 1:
                break
            if rung <= floor and not failure:
                if error > _SUDDEN * max(self._last_error, 1):
                    grace = _STEPS_THROUGH_A_JUMP
                if grace or error < self._last_error:
                    break
            self.rejected += 1
            drop = 2 if failure else min(int(np.log2(error) / 2) + 1, 4)
            rung = max(rung - drop, floor) if rung > floor else rung - 1
            if self.first_step * 2.0**rung < max(_COLLAPSE * t, _DEEPEST * self.first_step):
                raise _collapse(stepper, stride.size, failure)
        self._estimate.accept(trial)
        self._crawl.inspect(trial.step)
        self._steps_on_rung = self._steps_on_rung + 1 if rung == self._rung else 1
        self._rung, self._grace, self._last_error = rung, max(grace - 1, 0), error
        if error < _ERROR_FOR_DOUBLING and self._steps_on_rung >= _STEPS_BEFORE_DOUBLING:
            self._rung, self._steps_on_rung = rung + 1, 0
        return trial

    def save(self) -> dict[str, Array]:
        counts = np.array([self._rung, self._steps_on_rung, self._grace, self.rejected])
        return {
            "counts": counts,
            "numbers": np.array([self.first_step, self._last_error]),
        } | self._estimate.save()

    def restore(self, saved: Saved) -> None:
        self._rung, self._steps_on_rung, self._grace, self.rejected = saved["counts"].tolist()
        self.first_step, self._last_error = saved["numbers"].tolist()
        self._estimate.restore(saved)

    def _rung_of(self, step: float) -> int:
        return int(np.floor(np.log2(step / self.first_step)))

    def _room(self, t: float) -> float:
        """A step passes at most one breakpoint, so that no pulse goes unseen."""
        second = bisect_right(self._breakpoints, t) + 1
        return min(
            self._longest, self._breakpoints[second] - t if second < len(self._breakpoints) else np.inf
        )

    def _stride(self, t: float, size: float) -> Stride:
        """Steps land on each jump and on the end: two equal ones, so that none is too short to go on from."""
        jump = next_jump(self.jumps, t * (1 + 2 * SIDE))
        stop = jump if jump < self._end * (1 - 2 * SIDE) else self._end
        left = stop - t
        if left <= size * (1 + 1e-9):
            size, time = left, stop
        else:
            size = min(size, left / 2)
            time = t + size
        # Like the initial state, a step that ends on a jump shows the moment before it.
        return Stride(size, time, min(time, jump * (1 - SIDE)))

    def _lowest_rung(self, system: System, survey: Survey, early: float, shows_all_steps: bool) -> float:
        step = self._tolerance / 2 * min([early, *np.diff([0, *survey.jumps])])
        initial = np.array([equation.initial for equation in system.equations])
        sensitivity = measure_sensitivity(system, initial, step)
        kernels = [term.kernel for equation in system.equations for term in equation.memory]
        # Reactions can make an early error last, so the first step is short beside their time scale.
        needed, halvings = (sensitivity.strongest + sensitivity.coupling.sum(axis=1)).max(), 20
        if shows_all_steps:
            # Then even the first step is a result, and u must change by less than the tolerance in it.
            linear = max(np.abs(equation.stiffness.diagonal()).max() for equation in system.equations)
            needed = (
                needed + linear + max(float(kernel(1 / self._end)) for kernel in kernels)
            ) / self._tolerance
            halvings = 40
        # A step that does not resolve growth can even land on the wrong sign, so there is hardly a limit.
        for count in range(_MOST_HALVINGS):
            inertia = min(float(kernel(1 / step)) for kernel in kernels)
            if (inertia >= needed or count >= halvings) and inertia >= 30 * sensitivity.growth.max():
                break
            step /= 2
        return float(step)


def _shortest_wait(outputs: Array, events: list[float]) -> float:
    """The least time from an event to the next output."""
    following = np.searchsorted(outputs, np.multiply(events, 1 + SIDE), side="right")
    return float((np.r_[outputs, np.inf][following] - events).min(initial=np.inf))


def _refuse_fixed_step_options(method: Method) -> None:
    default = Method()
    stated = [key for key in _FIXED_STEP_ONLY if getattr(method, key) != getattr(default, key)]
    stated += ["corrections"] * any(method.exponents) + ["start"] * (method.start_kind != "corrected")
    if stated:
        raise InputError(
            f"method.{stated[0]}: it does not go with time.tolerance, which has a method of its own. "
            "Leave it out, or give a fixed step."
        )


def _collapse(stepper: Stepper, size: float, failure: ComputationError | None) -> ComputationError:
    t, now, start = stepper.current.time, np.abs(stepper.current.state).max(), stepper.system.equations
    if now > 100 * max(np.abs(equation.initial).max() for equation in start) or not failure:
        cause = (
            f"The solution, now of size {now:.3g}, changes faster than any step can follow: it blows up "
            "here, or a reaction jumps. Check the reaction, or end the run earlier."
        )
    else:
        cause = str(failure)
    return ComputationError(f"The step collapsed to {size:.2g} at t = {t:.10g}. {cause}")
