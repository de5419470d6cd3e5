"""Repeats the steps of an earlier run, so that the result is a smooth function of the parameters."""

from fracpde.arrays import Array
from fracpde.integrators.interface import StepRequest, StepResult
from fracpde.integrators.radau.control.controller import ToleranceController
from fracpde.integrators.warm_start import RecordedStep, WarmStart
from fracpde.support.saving import Saved

_MOST_STRETCH = 0.5


class ReplayController:
    """Implements `StepController`. `fallback` judges every step, so that it is ready to take over."""

    def __init__(self, start: WarmStart, fallback: ToleranceController) -> None:
        self._slack, self._fallback = start.slack, fallback
        self._coming = list(start.steps[::-1])
        self.taken: list[RecordedStep] = []
        self._stop = 0.0
        self.rejected = 0

    def next_step(self, t: float) -> StepRequest:
        landing = self._fallback.landing(t)
        self._stop = landing.time
        if self._coming:
            size, lands = self._coming[-1]
            # A stop may move with a parameter. The step before it stretches, and those after it move along.
            if lands and abs(landing.size - size) <= _MOST_STRETCH * size:
                return landing
            if not lands and t + size < landing.data_time:
                return StepRequest(size, t + size, t + size)
            self._coming = []
        return self._fallback.next_step(t)

    def accepts(self, result: StepResult) -> bool:
        if self._coming and not result.failure:
            result.error /= self._slack
        passes = self._fallback.accepts(result)
        self.rejected = self._fallback.rejected
        del self._coming[-1 if passes else 0 :]
        if passes:
            self.taken.append(RecordedStep(result.request.size, result.request.time == self._stop))
        return passes

    def save(self) -> dict[str, Array]:
        return self._fallback.save()

    def restore(self, saved: Saved) -> None:
        self._fallback.restore(saved)
        self._coming = []
