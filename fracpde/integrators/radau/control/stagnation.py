"""Notices steps that get nowhere, so that no run crawls in silence."""

import math

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError, warn
from fracpde.integrators.interface import StepResult
from fracpde.integrators.radau.integrator import RadauResult
from fracpde.integrators.radau.solvers.chattering import ChatteringError
from fracpde.support.saving import Saved

_WINDOW = 500
_TOO_MANY_STEPS, _TOO_MANY_WITH_CHATTERING = 2e5, 2e4
_WINDOWS_BEFORE_GIVING_UP = 3

SMOOTH_FORM = (
    "If a reaction jumps with a field, smooth it: write u / (abs(u) + 0.001) in place of where(u > 0, 1, 0) "
    "or sign(u), and (1 + tanh((u - a) / 0.001)) / 2 in place of where(u > a, 1, 0). Here 0.001 is a change "
    "of u that is too small to matter."
)


class StagnationCheck:
    """Looks at each window of tried steps. It warns once if they have stopped growing far from the end.

    If Newton's iteration is what keeps them short, the equations of a longer step have no solution, as where
    a field rests on a jump of its own reaction. That does not pass, so the run is ended.
    """

    def __init__(self, end: float) -> None:
        self._end = end
        self._tries = self._failures = self._chattering = self._stalled_windows = self._has_warned = 0
        self._time = self._span = 0.0

    def inspect(self, result: StepResult) -> None:
        self._tries += 1
        self._failures += result.failure is not None
        self._chattering += isinstance(result.failure, ChatteringError) or (
            isinstance(result, RadauResult) and not result.stages.has_converged
        )
        if self._tries < _WINDOW:
            return
        t = result.step.time
        span, size = t - self._time, max(t - self._time, math.ulp(t)) / _WINDOW
        remaining = (self._end - t) / size
        is_slow = span <= 2 * self._span and remaining > _TOO_MANY_STEPS
        self._stalled_windows = self._stalled_windows + 1 if is_slow and self._failures > 2 else 0
        rests_on_jump = self._chattering > _WINDOW / 10 and remaining > _TOO_MANY_WITH_CHATTERING
        self._tries, self._failures, self._chattering, self._time, self._span = 0, 0, 0, t, span
        finding = (
            f"At t = {t:g} the steps stay near {size:.1g}, so the end is about {remaining:.0e} steps away."
        )
        if rests_on_jump or self._stalled_windows >= _WINDOWS_BEFORE_GIVING_UP:
            raise ComputationError(f"{finding} The equations of longer steps have no solution. {SMOOTH_FORM}")
        if is_slow and not self._has_warned:
            self._has_warned = 1
            warn(f"{finding} {SMOOTH_FORM} Otherwise take a larger tolerance or a fixed step.")

    def save(self) -> dict[str, Array]:
        counts = [self._tries, self._failures, self._chattering, self._stalled_windows, self._has_warned]
        return {"stagnation.counts": np.array(counts), "stagnation.times": np.array([self._time, self._span])}

    def restore(self, saved: Saved) -> None:
        counts = saved["stagnation.counts"].tolist()
        self._tries, self._failures, self._chattering, self._stalled_windows, self._has_warned = counts
        self._time, self._span = saved["stagnation.times"].tolist()
