"""Resumes a projected run by repeating it up to its checkpoint, without recording.

A later end needs another basis, in which the saved history would mean nothing. With the same end and outputs,
the basis and the steps come out as before, to the bit.
"""

from fracpde.arrays import Array
from fracpde.integrators.interface import Integrator, StepController, StepRequest, StepResult
from fracpde.integrators.time_loop import integrate
from fracpde.model.options.schedule import SAME_TIME
from fracpde.support.saving import Saved

_KEY = "integrator.projected_until"


def is_projected(saved: Saved) -> bool:
    return _KEY in saved


def saved_time(saved: Saved) -> float:
    return float(saved[_KEY][0])


def catch_up(integrator: Integrator, controller: StepController, saved: Saved) -> None:
    time = saved_time(saved)
    for _ in integrate(integrator, _Landing(controller, time), time * (1 - SAME_TIME)):
        pass


class _Landing:
    """Implements `StepController`. It shortens the step that would pass `time`."""

    def __init__(self, controller: StepController, time: float) -> None:
        self._controller, self._time, self.rejected = controller, time, 0

    def next_step(self, t: float) -> StepRequest:
        request = self._controller.next_step(t)
        if request.time <= self._time * (1 + SAME_TIME):
            return request
        return StepRequest(self._time - t, self._time, min(self._time, request.data_time))

    def accepts(self, result: StepResult) -> bool:
        return self._controller.accepts(result)

    def save(self) -> dict[str, Array]:
        return self._controller.save()

    def restore(self, saved: Saved) -> None:
        self._controller.restore(saved)
