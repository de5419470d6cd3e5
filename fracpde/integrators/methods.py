"""Chooses the integrator and the step controller that a run asks for."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Self

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.backends.threads import ThreadPool, available_cores
from fracpde.errors import InputError, warn
from fracpde.integrators.courant import RangeCheck
from fracpde.integrators.fixed_step.controller import FixedStepController
from fracpde.integrators.interface import AdaptiveIntegrator, Integrator, Recorder, StepController
from fracpde.integrators.projection.integrator import ProjectedIntegrator
from fracpde.integrators.projection.resume import catch_up, is_projected, saved_time
from fracpde.integrators.projection.reuse import BasisReuse
from fracpde.integrators.projection.setup import Projection
from fracpde.integrators.radau.control.replay import StepSequence
from fracpde.integrators.radau.setup import radau_method
from fracpde.integrators.semi_implicit.migration import migrated
from fracpde.integrators.semi_implicit.setup import fixed_step_integrator
from fracpde.integrators.steady import SteadyState, with_steady_start
from fracpde.integrators.stored_variable import in_stored_variables, storage_checks
from fracpde.integrators.time_loop import has_reached, integrate
from fracpde.model.options.method import Method
from fracpde.model.options.schedule import TOLERANCES, Schedule
from fracpde.support.saving import Savable, Saved, restore_parts, save_parts
from fracpde.system.equation import System
from fracpde.system.step import Step

# With fewer nodes, handing a field to another thread takes longer than its step.
_NODES_FOR_THREADS = 2500
_TOLERANCES_FOR_A_WARNING = 3


class TimeIntegration:
    """An integrator with its controller. As a context manager it holds their threads.

    `outputs` are the times at which the solution matters; None means that every step does.
    `saved` is what `save` gave in a run of the same system, with the same or an earlier end.
    Under a tolerance, the run records its steps in `sequence` or repeats those that it holds, and without
    `accumulates_errors` it saves the time that the estimate of the accumulated error takes.
    A linear problem may be projected, onto a basis that it takes from `reuse` and leaves there.
    """

    integrator: Integrator
    controller: StepController
    adaptive: AdaptiveIntegrator | None = None
    """The integrator again, if there is a tolerance."""
    _range_checks: Sequence[RangeCheck] = ()
    _checks: Sequence[Recorder] = ()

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
        sequence: StepSequence | None = None,
        accumulates_errors: bool = True,
        reuse: BasisReuse | None = None,
    ) -> None:
        self._end, self._tolerance = schedule.end, schedule.tolerance
        is_large = len(system.equations[0].initial) >= _NODES_FOR_THREADS
        self._pool = ThreadPool((method.threads or available_cores()) if is_large else 1)
        with self._pool:  # The small fits of the histories would be slow on BLAS's threads.
            if schedule.is_steady:
                self.integrator = self.controller = SteadyState(system, backend)
                self._parts: dict[str, Savable] = {}
                return
            _require_admissible_symbols(system, schedule.end)
            system = with_steady_start(system, backend)
            self._range_checks = RangeCheck.of(system, backend)
            self._checks = [*storage_checks(system), *self._range_checks]
            fields, system = system, in_stored_variables(system, backend)
            if saved is not None and is_projected(saved):
                self._require_later_end(saved_time(saved))
            projected = None
            # A run that began on the mesh stays there.
            if schedule.tolerance and outputs is not None and (saved is None or is_projected(saved)):
                projected = Projection(system, schedule, method, outputs).attempt(
                    backend, self._pool, reuse or BasisReuse(), sequence, accumulates_errors
                )
            if ranks.is_shared() and not projected:
                self._checks.append(partial(_note_largest, fields))
            if projected:
                self.adaptive, self.controller = projected
                self.integrator = self.adaptive
            elif schedule.tolerance:
                self.adaptive, self.controller, migrate = radau_method(
                    system, schedule, method, backend, outputs, sequence, accumulates_errors
                )
                self.integrator = self.adaptive
            else:
                self.controller = fixed = FixedStepController(system, schedule, method, outputs)
                self.integrator = fixed_step_integrator(
                    fixed.system, schedule, method, backend, self._pool, fixed
                )
                migrate = migrated
            self._parts = {"controller": self.controller, "integrator": self.integrator}
            self._parts |= {f"range{k}": check for k, check in enumerate(self._range_checks)}
            if saved is not None and is_projected(saved):
                catch_up(self.integrator, self.controller, saved)
            elif saved is not None:
                restore_parts(self._parts, migrate(saved))
                self._require_later_end(self.integrator.current.time)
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

    @property
    def basis_size(self) -> int:
        """The most vectors onto which a field is projected, or 0 for a run on the mesh."""
        return self.integrator.basis_size if isinstance(self.integrator, ProjectedIntegrator) else 0

    def steps(self, recorders: Sequence[Recorder] = ()) -> Iterator[Step]:
        """Yield the remaining steps. If one fails, the state is as it was before it."""
        return integrate(self.integrator, self.controller, self._end, [*self._checks, *recorders])

    def series_steps(self, step: Step) -> Iterator[Step]:
        """Yield the rows that the series takes from the last accepted step."""
        if self.adaptive:
            yield from map(self.adaptive.step_at, self.adaptive.series_times())
        else:
            yield step

    def check_accuracy(self, names: Sequence[str]) -> None:
        """Warn if the estimated error is well above the tolerance. `names` are those of the components."""
        for check in self._range_checks:
            check.report(bool(self._tolerance))
        if not (self.adaptive and self._tolerance):
            return
        worst = int(self.adaptive.largest_errors.argmax())
        error = self.adaptive.largest_errors[worst]
        if error > _TOLERANCES_FOR_A_WARNING * self._tolerance:
            # Sizes of step differ by factors of 4, so a small change of the tolerance may change no step.
            tighter = 10.0 ** math.floor(math.log10(self._tolerance * min(self._tolerance / error, 0.01)))
            size = f"about {error:.1e} of its size" if error < 1 else "as large as itself"
            remedy = f"Set tolerance = {max(tighter, TOLERANCES[0]):g}, and look at error_estimate again."
            warn(
                f"time.tolerance: the error of {names[worst]} has grown to {size}, although each step met "
                f"the tolerance of {self._tolerance:g}. The equation adds up or amplifies the errors of "
                "steps, as fronts and long oscillations do. "
                + (remedy if self._tolerance > TOLERANCES[0] else "Only an earlier end avoids that.")
            )

    def save(self) -> dict[str, Array]:
        return save_parts(self._parts)

    def _require_later_end(self, time: float) -> None:
        if time > self._end * (1 + 1e-12):
            raise InputError(
                f"time.end: the saved run has reached t = {time:g}, beyond {self._end:g}. Choose a later end."
            )


def _require_admissible_symbols(system: System, end: float) -> None:
    """A rough fit refuses an inadmissible symbol before any estimate relies on it."""
    for equation in system.equations:
        for term in equation.memory:
            term.kernel.in_powers(1e-3 * end, end, 1e-5)


def _note_largest(system: System, step: Step) -> None:
    """A rank must know the size of each field on the others, to tell an undershoot from a negative value."""
    read = set().union(*(equation.reads for equation in system.equations))
    for row, (equation, u) in enumerate(zip(system.equations, system.field_values(step.state), strict=True)):
        if row in read:
            ranks.current().note_largest(equation.name, u)
