"""Chooses the integrator and the step controller that a run asks for."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.backends.threads import ThreadPool, available_cores
from fracpde.errors import InputError
from fracpde.integrators.adaptive import AdaptiveController
from fracpde.integrators.fixed_step import FixedStepController
from fracpde.integrators.interface import Integrator, Recorder, StepController
from fracpde.integrators.migration import migrated
from fracpde.integrators.semi_implicit.setup import fixed_step_integrator, variable_step_integrator
from fracpde.integrators.time_loop import has_reached, integrate
from fracpde.model.method import Method
from fracpde.model.schedule import Schedule
from fracpde.saving import Savable, Saved, restore_parts, save_parts
from fracpde.system import Step, System

# With fewer nodes, handing a field to another thread takes longer than its step.
_NODES_FOR_THREADS = 2500


class TimeIntegration:
    """An integrator with its controller. As a context manager it holds their threads.

    `outputs` are the times at which the solution matters; None means that every step does.
    `saved` is what `save` gave in a run of the same system, with the same or an earlier end.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        system: System,
        schedule: Schedule,
        method: Method,
        backend: Backend,
        *,
        outputs: Array | None = None,
        saved: Saved | None = None,
    ) -> None:
        self._end = schedule.end
        is_large = len(system.equations[0].initial) >= _NODES_FOR_THREADS
        self._pool = ThreadPool((method.threads or available_cores()) if is_large else 1)
        with self._pool:  # The small fits of the histories would be slow on BLAS's threads.
            self.integrator, self.controller = _choose(system, schedule, method, backend, self._pool, outputs)
            self._parts: dict[str, Savable] = {"controller": self.controller, "integrator": self.integrator}
            if saved is not None:
                self._restore(migrated(saved))
            if not self.finished:
                self.integrator.prepare()

    def __enter__(self) -> Self:
        self._pool.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.__exit__(*error)

    @property
    def finished(self) -> bool:
        return has_reached(self.integrator.current, self._end)

    def steps(self, recorders: Sequence[Recorder] = ()) -> Iterator[Step]:
        """Yield the remaining steps. If one fails, the state is as it was before it."""
        return integrate(self.integrator, self.controller, self._end, recorders)

    def save(self) -> dict[str, Array]:
        return save_parts(self._parts)

    def _restore(self, saved: Saved) -> None:
        restore_parts(self._parts, saved)
        if (time := self.integrator.current.time) > self._end * (1 + 1e-12):
            raise InputError(
                f"time.end: the saved run has reached t = {time:g}, beyond {self._end:g}. Choose a later end."
            )


def _choose(
    system: System,
    schedule: Schedule,
    method: Method,
    backend: Backend,
    pool: ThreadPool,
    outputs: Array | None,
) -> tuple[Integrator, StepController]:
    if schedule.tolerance:
        adaptive = AdaptiveController(system, schedule, outputs)
        return variable_step_integrator(system, schedule, method, backend, pool, adaptive), adaptive
    fixed = FixedStepController(system, schedule, method, outputs)
    return fixed_step_integrator(system, schedule, method, backend, pool, fixed), fixed
