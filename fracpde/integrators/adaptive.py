"""The controller of a run with a tolerance. Its steps are first_step · 2^level.

The error of a second-order method is about (τ/T)², where T is the time in which the solution changes.
The third difference gives (τ/T)³, so its power 2/3 is held below the tolerance, and the error of the
whole run is proportional to the tolerance. A singularity, at the start or after a jump of the data,
looks the same at every scale. It is crossed at the lowest level, with a step so short that
its error has faded by the time of an output.
"""

from bisect import bisect_right

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError, warn
from fracpde.integrators.discontinuities import SIDE, find_discontinuities, next_jump
from fracpde.integrators.interface import StepRequest, StepResult
from fracpde.integrators.jacobian_bounds import jacobian_bounds
from fracpde.model.schedule import Schedule
from fracpde.saving import Saved
from fracpde.system import Step, System

_FEWEST_STEPS = 64
_EARLY = 1e-3
"""Results are accurate this share of the run after a singularity, or at the next output if that is sooner."""

_STEPS_BEFORE_DOUBLING = 4
_ERROR_FOR_DOUBLING = 0.2
_STEPS_THROUGH_A_JUMP = 5
_SUDDEN = 10.0
_MOST_HALVINGS = 100
# The shortest regular step as a share of t; and a collapsed step, as a share of t and of the first step.
_RESOLUTION, _COLLAPSE, _DEEPEST = 1e-12, 1e-14, 1e-8
_TOO_MANY_STEPS = 1e6


class AdaptiveController:
    def __init__(self, system: System, schedule: Schedule, outputs: Array | None) -> None:
        assert schedule.tolerance
        self._system, self._tolerance, self._end = system, schedule.tolerance, schedule.end
        self.longest_step = min(schedule.max_step or np.inf, self._end / _FEWEST_STEPS)
        wanted = np.empty(0) if outputs is None else outputs
        early = min(_EARLY * self._end, _shortest_wait(wanted, [0.0]))
        times = np.union1d(
            np.geomspace(early / 100, self._end / 1000, 256), np.linspace(0, self._end, 1000)[1:]
        )
        self.jumps, self.peaks, features = find_discontinuities(system, times)
        early = min(early, _shortest_wait(wanted, self.jumps))
        self._breakpoints = sorted({*system.breakpoints, *self.jumps, *features})
        self.first_step = min(self._first_step(system, early, outputs is None), self.longest_step)
        self.shortest_step = _DEEPEST * self.first_step
        self.rejected = 0
        self._stagnation = StagnationCheck(self._tolerance, self._end, self.longest_step)
        self._level, self._steps_at_level, self._last_error = 0, 0, np.inf
        self._forced_acceptances = _STEPS_THROUGH_A_JUMP
        self._tried_level = self._lowest_level = 0
        self._retry_level: int | None = None

    def next_step(self, t: float) -> StepRequest:
        self._lowest_level = max(0, self._level_of(_RESOLUTION * t)) if t else 0
        usual = min(self._level, max(self._lowest_level, self._level_of(self._room(t))))
        self._tried_level = usual if self._retry_level is None else self._retry_level
        self._time, self._retry_level = t, None
        return self._request(t, self.first_step * 2.0**self._tried_level)

    def accepts(self, result: StepResult) -> bool:
        level, lowest, error = self._tried_level, self._lowest_level, result.error
        forced, passes = self._forced_acceptances, error <= 1
        if not passes and level <= lowest and not result.failure:
            if error > _SUDDEN * max(self._last_error, 1):
                forced = _STEPS_THROUGH_A_JUMP
            passes = forced > 0 or error < self._last_error
        if not passes:
            self.rejected += 1
            drop = 2 if result.failure else min(int(np.log2(error) / 2) + 1, 4)
            retry = max(level - drop, lowest) if level > lowest else level - 1
            if self.first_step * 2.0**retry < max(_COLLAPSE * self._time, _DEEPEST * self.first_step):
                raise self._collapse(result)
            self._retry_level = retry
            return False
        self._stagnation.inspect(result.step)
        self._steps_at_level = self._steps_at_level + 1 if level == self._level else 1
        self._level, self._forced_acceptances, self._last_error = level, max(forced - 1, 0), error
        if error < _ERROR_FOR_DOUBLING and self._steps_at_level >= _STEPS_BEFORE_DOUBLING:
            self._level, self._steps_at_level = level + 1, 0
        return True

    def save(self) -> dict[str, Array]:
        counts = np.array([self._level, self._steps_at_level, self._forced_acceptances, self.rejected])
        return {"counts": counts, "numbers": np.array([self.first_step, self._last_error])}

    def restore(self, saved: Saved) -> None:
        self._level, self._steps_at_level, self._forced_acceptances, self.rejected = saved["counts"].tolist()
        self.first_step, self._last_error = saved["numbers"].tolist()

    def _collapse(self, result: StepResult) -> ComputationError:
        size, cause = np.abs(result.step.state).max(), str(result.failure)
        if size > 100 * np.abs(self._system.initial_state()).max() or not result.failure:
            cause = (
                f"The solution, now of size {size:.3g}, changes faster than any step can follow: it blows up "
                "here, or a reaction jumps. Check the reaction, or end the run earlier."
            )
        return ComputationError(
            f"The step collapsed to {result.request.size:.2g} at t = {self._time:.10g}. {cause}"
        )

    def _level_of(self, step: float) -> int:
        return int(np.floor(np.log2(step / self.first_step)))

    def _room(self, t: float) -> float:
        """A step passes at most one breakpoint, so that no pulse goes unseen."""
        second = bisect_right(self._breakpoints, t) + 1
        return min(
            self.longest_step, self._breakpoints[second] - t if second < len(self._breakpoints) else np.inf
        )

    def _request(self, t: float, size: float) -> StepRequest:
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
        return StepRequest(size, time, min(time, jump * (1 - SIDE)))

    def _first_step(self, system: System, early: float, shows_all_steps: bool) -> float:
        step = self._tolerance / 2 * min([early, *np.diff([0, *self.jumps])])
        bounds = jacobian_bounds(system, system.initial_state(), step)
        kernels = [term.kernel for equation in system.equations for term in equation.memory]
        # Reactions can make an early error last, so the first step is short beside their time scale.
        needed, halvings = (bounds.strongest + bounds.coupling.sum(axis=1)).max(), 20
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
            if (inertia >= needed or count >= halvings) and inertia >= 30 * bounds.growth.max():
                break
            step /= 2
        return float(step)


def _shortest_wait(outputs: Array, events: list[float]) -> float:
    """The least time from an event to the next output."""
    following = np.searchsorted(outputs, np.multiply(events, 1 + SIDE), side="right")
    return float((np.r_[outputs, np.inf][following] - events).min(initial=np.inf))


class StagnationCheck:
    """Warns once if steps under a tolerance have stopped growing, far from the end."""

    def __init__(self, tolerance: float, end: float, longest: float) -> None:
        # After a singularity, steps double dozens of times in this many.
        self._count, self._end, self._longest = round(100 / tolerance**0.5), end, longest
        self._time, self._size, self._has_warned = np.nan, np.nan, False

    def inspect(self, step: Step) -> None:
        if step.number % self._count or self._has_warned:
            return
        size = (step.time - self._time) / self._count
        remaining = (self._end - step.time) / size
        if size < 2 * self._size and size < self._longest / 4 and remaining > _TOO_MANY_STEPS:
            self._has_warned = True
            warn(
                f"At t = {step.time:g} the steps stay near {size:.1g}, so the end is about {remaining:.0e} "
                "steps away. If a reaction jumps with a field, as where(u > 0, 1, 0) does, smooth it, as in "
                "u / (abs(u) + 0.001). Otherwise take a larger tolerance or a fixed step."
            )
        self._time, self._size = step.time, size
