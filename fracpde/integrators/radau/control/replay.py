"""Repeats the steps of an earlier run, so that the result is a smooth function of the parameters."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fracpde.arrays import Array
from fracpde.integrators.interface import StepRequest, StepResult
from fracpde.integrators.radau.control.controller import ToleranceController
from fracpde.support.saving import Saved

_MOST_STRETCH = 0.5


class RecordedStep(NamedTuple):
    size: float
    lands: bool
    """Whether it ends on a stop: a jump or a bend of the data, or the end."""


@dataclass
class StepSequence:
    """A run repeats the `earlier` steps, and records in `taken` those that it took.

    It chooses its own from where it cannot go on: where a stop has moved by much of a step, a step cannot be
    computed, or an error exceeds `slack` tolerances.
    """

    earlier: tuple[RecordedStep, ...] = ()
    slack: float = 1.0
    taken: list[RecordedStep] = field(default_factory=list)

    def again(self, slack: float) -> "StepSequence":
        """Return the sequence for a run that is to repeat the steps taken."""
        return StepSequence(tuple(self.taken), slack)


class ReplayController:
    """Implements `StepController`. `fallback` judges every step, so that it is ready to take over."""

    def __init__(self, sequence: StepSequence, fallback: ToleranceController) -> None:
        self._sequence, self._fallback = sequence, fallback
        self._coming = list(sequence.earlier[::-1])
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
            result.error /= self._sequence.slack
        passes = self._fallback.accepts(result)
        self.rejected = self._fallback.rejected
        del self._coming[-1 if passes else 0 :]
        if passes:
            self._sequence.taken.append(RecordedStep(result.request.size, result.request.time == self._stop))
        return passes

    def save(self) -> dict[str, Array]:
        return self._fallback.save()

    def restore(self, saved: Saved) -> None:
        self._fallback.restore(saved)
        self._coming = []
