"""Repeats the steps of an earlier run, so that the result is a smooth function of the parameters."""

from dataclasses import dataclass, field

from fracpde.arrays import Array
from fracpde.integrators.interface import StepRequest, StepResult
from fracpde.integrators.radau.controller import ToleranceController
from fracpde.saving import Saved


@dataclass
class StepSequence:
    """The first run that is given this records its steps here, and each later one repeats them.

    A later run chooses its own steps from where it cannot go on: where its data jump at other times, a step
    cannot be computed, or an error exceeds `slack` tolerances. It then counts one of the `departures`.
    """

    requests: list[StepRequest] = field(default_factory=list)
    slack: float = 30.0
    departures: int = 0


class ReplayController:
    """Implements `StepController`. `fallback` judges every step, so that it is ready to take over."""

    def __init__(self, sequence: StepSequence, fallback: ToleranceController) -> None:
        self._sequence, self._fallback = sequence, fallback
        self._is_recording = not sequence.requests
        self._coming = sequence.requests[::-1]
        self.rejected = 0

    def next_step(self, t: float) -> StepRequest:
        if self._coming and not self._fallback.permits(t, self._coming[-1]):
            self._depart()
        return self._coming[-1] if self._coming else self._fallback.next_step(t)

    def accepts(self, result: StepResult) -> bool:
        if self._coming:
            result.error /= self._sequence.slack
        passes = self._fallback.accepts(result)
        self.rejected = self._fallback.rejected
        if self._coming:
            self._coming.pop() if passes else self._depart()
        elif passes and self._is_recording:
            self._sequence.requests.append(result.request)
        return passes

    def save(self) -> dict[str, Array]:
        return self._fallback.save()

    def restore(self, saved: Saved) -> None:
        self._fallback.restore(saved)
        self._coming, self._is_recording = [], False

    def _depart(self) -> None:
        self._coming = []
        self._sequence.departures += 1
