"""A run in time, by the first of a list of methods that takes it."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Self

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.backends.threads import ThreadPool, available_cores
from fracpde.errors import InputError, has_warned_of_inaccuracy, warn
from fracpde.integrators.bounds import BoundsCheck
from fracpde.integrators.courant import RangeCheck
from fracpde.integrators.interface import (
    Recorder,
    Task,
    TimeMethod,
)
from fracpde.integrators.resume import catch_up, is_projected, saved_time
from fracpde.integrators.run import Run
from fracpde.integrators.steady import with_steady_start
from fracpde.integrators.time_loop import has_reached, integrate
from fracpde.integrators.warm_start import WarmStart
from fracpde.model.options.method import Method
from fracpde.model.options.schedule import TOLERANCES, Schedule
from fracpde.support.saving import Places, Savable, Saved, prefixed, restore_parts, save_parts
from fracpde.system.admissible_range import AdmissibleRange
from fracpde.system.equation import System
from fracpde.system.step import Step
from fracpde.system.transforms.finite_slopes import FiniteSlopes
from fracpde.system.transforms.lumping import with_lumping
from fracpde.system.transforms.stored_variable import in_stored_variables, storage_checks

# With fewer nodes, handing a field to another thread takes longer than its step.
_NODES_FOR_THREADS = 2500
_TOLERANCES_FOR_A_WARNING = 3


class TimeIntegration(Run):
    """An integrator with its controller. As a context manager it holds their threads.

    `saved` is what `save` gave in a run of the same system, with the same or an earlier end. `localise` takes
    it to this process's nodes. The `lumpable` fields are lumped where the cells are too coarse for them.
    `frames` are those of the `outputs` that the user sees, if not all.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        methods: Sequence[TimeMethod],
        system: System,
        schedule: Schedule,
        method: Method,
        backend: Backend,
        *,
        outputs: Array | None = None,
        frames: Array | None = None,
        saved: Saved | None = None,
        localise: Callable[[Saved, Places], Saved] | None = None,
        warm_start: WarmStart | None = None,
        lumpable: Collection[str] = (),
    ) -> None:
        self._end, self._tolerance = schedule.end, schedule.tolerance
        is_large = system.nodes >= _NODES_FOR_THREADS
        self._pool = ThreadPool((method.threads or available_cores()) if is_large else 1)
        with self._pool:  # The small fits of the histories would be slow on BLAS's threads.
            _require_admissible_symbols(system, schedule.end)
            system = with_steady_start(system, backend)
            # A resumed run keeps its masses, and one from an earlier release had no such lumping.
            self._lumping = float(saved.get("lumping", 0) if saved else schedule.end)
            system = with_lumping(system, self._lumping, lumpable) if self._lumping else system
            self._range_checks = RangeCheck.of(system, backend)
            self._checks: list[Recorder] = [*storage_checks(system), *self._range_checks]
            if saved is not None and is_projected(saved):
                self._require_later_end(saved_time(saved))
            began_on_mesh = saved is not None and not is_projected(saved)
            admissible = partial(AdmissibleRange, system, backend, schedule.end, schedule.breakpoints)
            slopes = FiniteSlopes(system, admissible, schedule.end)
            stored = in_stored_variables(slopes.system, backend)
            resumed = saved if began_on_mesh else None
            task = Task(
                stored, system, schedule, method, backend, self._pool, outputs, warm_start, slopes, resumed
            )
            self._stepper = stepper = next(filter(None, (m.build(task) for m in methods if m.applies(task))))
            self.integrator, self.controller = stepper.integrator, stepper.controller
            self.adaptive, self.basis_size = stepper.adaptive, stepper.basis_size
            self.jumps = getattr(self.controller, "jumps", ())
            if ranks.is_shared() and not self.basis_size:
                self._checks.append(partial(_note_largest, system))
            self._parts: dict[str, Savable] = {"controller": self.controller, "integrator": self.integrator}
            self._parts |= {f"range{k}": check for k, check in enumerate(self._range_checks)}
            self._bounds = None
            if system.is_on_mesh and outputs is not None and not warm_start:
                self._parts["bounds"] = self._bounds = BoundsCheck(
                    system, self.integrator, outputs if frames is None else frames, admissible
                )
                self._checks.append(self._bounds)
            self.places = prefixed("integrator", self.integrator.places)
            if saved is not None and began_on_mesh:
                restore_parts(
                    self._parts, stepper.migrate(localise(saved, self.places) if localise else saved)
                )
                self._require_later_end(self.integrator.current.time)
            elif saved is not None:
                catch_up(self.integrator, self.controller, saved)
                restore_parts({"bounds": self._bounds} if self._bounds else {}, saved)
            if self._bounds:
                self._bounds.skip_to(self.current.time)
            if not self.finished:
                self.integrator.prepare()

    def __enter__(self) -> Self:
        self._pool.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.__exit__(*error)

    current = property(lambda self: self.integrator.current)
    work = property(lambda self: self.integrator.work)
    rejected = property(lambda self: self.controller.rejected)
    finished = property(lambda self: has_reached(self.integrator.current, self._end))
    warm_start = property(lambda self: WarmStart(tuple(self._stepper.taken), bases=self._stepper.bases))

    def steps(self, recorders: Sequence[Recorder] = ()) -> Iterator[Step]:
        return integrate(self.integrator, self.controller, self._end, [*self._checks, *recorders])

    def interpolate(self, t: float) -> Array:
        return self.integrator.interpolate(t)

    def check_accuracy(self, names: Sequence[str]) -> None:
        for check in self._range_checks:
            check.report(bool(self._tolerance))
        if self._bounds and not ranks.anywhere(has_warned_of_inaccuracy()):
            self._bounds.report(not self._tolerance)
        if not (self.adaptive and self._tolerance):
            return
        worst = int(self.adaptive.largest_errors.argmax())
        error = self.adaptive.largest_errors[worst]
        if error > _TOLERANCES_FOR_A_WARNING * self._tolerance and self.adaptive.unresolved_output:
            warn(
                f"output: the time {self.adaptive.unresolved_output:.12g} follows a jump of the data so "
                f"closely that rounding blurs the two, and {names[worst]} may be off by {min(error, 1):.1%} "
                "there. Let it follow by a millionth of the time or more."
            )
        elif error > _TOLERANCES_FOR_A_WARNING * self._tolerance:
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
        return save_parts(self._parts) | {"lumping": np.array(self._lumping)}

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
