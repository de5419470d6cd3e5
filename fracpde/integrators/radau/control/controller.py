"""Chooses steps that meet a tolerance, from a few fixed sizes, so that few matrices are factorised."""

import math

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError
from fracpde.integrators.interface import UNDERSHOOT_ADVICE, StepRequest, StepResult
from fracpde.integrators.radau.control.initial_layer import Layer, LayerChooser
from fracpde.integrators.radau.control.stagnation import SMOOTH_FORM, StagnationCheck
from fracpde.integrators.radau.control.stops import Stops
from fracpde.integrators.radau.layer_error import SHORTEST_AFTER_A_JUMP
from fracpde.support.saving import Saved
from fracpde.system.components import largest
from fracpde.system.equation import System

_RATIO = 4.0
_SAFETY = 0.8
"""A longer step is tried if its error is expected to be below this share of the tolerance."""

_LEVELS_AT_ONCE = 2
# The size grows after `_delay` good steps in a row. That delay doubles, up to _LONGEST_DELAY, whenever
# a step is rejected within _TRIAL_STEPS after the size grew.
_LONGEST_DELAY, _TRIAL_STEPS = 64, 4
_RESOLUTION = 1e-13
"""The shortest step, as a share of t."""
_LEAST_SHARE_OF_FIRST_STEP = 1e-30
_MOST_FORCED_STEPS = 12


class ToleranceController:
    """Implements `StepController`. The step of level n is `longest` / 4ⁿ, and its error goes like its size
    to the power stages + 1."""

    def __init__(
        self,
        system: System,
        tolerance: float,
        longest: float,
        stages: int,
        stops: Stops,
        layers: LayerChooser,
    ) -> None:
        self.rejected = 0
        self._tolerance, self._stages, self._stops, self._layers = tolerance, stages, stops, layers
        self._longest = self._top = longest
        self._initial_size = largest(np.abs(system.initial_state()))
        self._stagnation = StagnationCheck(stops.end)
        self.begin_layer(0.0, system.initial_state())
        self.first_step = self._size(self._level)
        self._forced = 0

    def next_step(self, t: float) -> StepRequest:
        room = min(self._stops.room(t, self._stages + 1), self._longest)
        size = self._size(self._level)
        if size > room:
            size = self._size(self._level_of(room))
        # A step may stretch to reach a stop, as far as the last error allows.
        return self._stops.request(t, size, min(max(size, self._allowed), room))

    def landing(self, t: float) -> StepRequest:
        """Return the step from t to the next stop, however far that is."""
        return self._stops.request(t, math.inf, math.inf)

    def accepts(self, result: StepResult) -> bool:
        request = result.request
        error = result.error * self._layer.weight(request.time)
        is_shortest = request.size < max(
            _RATIO * _RESOLUTION * request.time, _LEAST_SHARE_OF_FIRST_STEP * self.first_step
        )
        self._stagnation.inspect(result)
        if not error <= 1:
            if not is_shortest:
                self._shorten(request.size, error)
                return False
            # No step resolves a jump of a reaction, so a few of the shortest may cross it as they are.
            self._forced += 1
            if result.failure or self._forced > _MOST_FORCED_STEPS:
                raise self._collapse(result)
        elif not is_shortest:
            self._forced = 0
        if request.data_time < request.time:
            self.begin_layer(request.time, result.step.state)
        else:
            self._lengthen(request.size, error)
        return True

    def save(self) -> dict[str, Array]:
        counts = [self.rejected, self._level, self._delay]
        counts += [self._good_steps, self._since_lengthening, self._forced]
        own = {"counts": counts, "sizes": [self._top, self._allowed], "layer": self._layer}
        return {key: np.array(values) for key, values in own.items()} | self._stagnation.save()

    def restore(self, saved: Saved) -> None:
        self.rejected, self._level, self._delay, *counts = saved["counts"].tolist()
        self._good_steps, self._since_lengthening, self._forced = counts
        self._top, self._allowed = saved["sizes"].tolist()
        self._layer = Layer(*saved["layer"].tolist())
        self._stagnation.restore(saved)

    def _size(self, level: int) -> float:
        return self._top / _RATIO**level

    def _level_of(self, size: float) -> int:
        """Return the level of the longest step that is no longer than this."""
        return math.ceil(math.log(self._top / size, _RATIO) - 1e-9)

    def begin_layer(self, t: float, state: Array) -> None:
        """Go on with short steps, as after a jump of the data at this time."""
        self._layer = self._layers.choose(t, self._stops.wait(t), state)
        first = max(self._layer.first_step(self._tolerance), SHORTEST_AFTER_A_JUMP * t)
        self._level, self._allowed = self._level_of(min(first, self._longest)), 0.0
        # The first step has no estimate, so it does not count as good.
        self._delay, self._good_steps, self._since_lengthening = 1, -1, _TRIAL_STEPS

    def _shorten(self, size: float, error: float) -> None:
        self.rejected += 1
        shrinking = (_SAFETY / error) ** (1 / (self._stages + 1)) if error < math.inf else 0.99
        self._level = self._level_of(size * max(shrinking, _RATIO**-_LEVELS_AT_ONCE))
        # Without this, the steps would oscillate between two sizes, of which the longer always fails.
        if self._since_lengthening < _TRIAL_STEPS:
            self._delay = min(2 * self._delay, _LONGEST_DELAY)
        self._good_steps = min(self._good_steps, 0)
        self._since_lengthening, self._allowed = _TRIAL_STEPS, 0.0

    def _lengthen(self, size: float, error: float) -> None:
        self._since_lengthening += 1
        if self._since_lengthening == _TRIAL_STEPS:
            self._delay = max(self._delay // 2, 1)
        if self._good_steps < 0:
            self._good_steps = 0
            return
        growth = (_SAFETY / max(error, 1e-30)) ** (1 / (self._stages + 1))
        allowed = min(size * min(growth, _RATIO**_LEVELS_AT_ONCE), self._longest)
        self._allowed = allowed if self._delay == 1 else 0.0
        if allowed < _RATIO * self._size(self._level) * (1 - 1e-9):
            self._good_steps = 0
            return
        self._good_steps += 1
        if self._good_steps >= self._delay:
            self._level = self._level_of(allowed) if self._delay == 1 else self._level - 1
            self._good_steps = self._since_lengthening = 0

    def _collapse(self, result: StepResult) -> ComputationError:
        now = largest(np.abs(result.step.state))
        cause = f"{result.failure} {SMOOTH_FORM}"
        if now > 100 * self._initial_size or not result.failure:
            cause = (
                f"The solution, now of size {now:.3g}, changes faster than any step can follow: it blows up "
                f"here, or a reaction jumps. Check the reaction, or end the run earlier. {UNDERSHOOT_ADVICE}"
            )
        return ComputationError(
            f"The step collapsed to {result.request.size:.2g} at t = {result.step.time:.10g}. {cause}"
        )
