"""Puts the stepper together, and drives it from the start to the end."""

from functools import partial
from typing import Self

import numpy as np

from fracpde.arrays import Array
from fracpde.backends.serial.plan import SolvePlan
from fracpde.backends.serial.product import multiplier
from fracpde.backends.serial.solver import factorise_general
from fracpde.backends.threads import ThreadPool, available_cores
from fracpde.errors import InputError
from fracpde.integrators.adaptive import AdaptivePace
from fracpde.integrators.constrained import MatrixStore
from fracpde.integrators.discontinuities import SIDE, next_jump
from fracpde.integrators.fixed_step import UniformPace
from fracpde.integrators.semi_implicit.batched import LENGTH, Sprint
from fracpde.integrators.semi_implicit.checks import PenaltyGuard
from fracpde.integrators.semi_implicit.implicit import ImplicitSolver
from fracpde.integrators.semi_implicit.integrator import Stepper
from fracpde.integrators.semi_implicit.operator import Field, Kappa, nodes_of
from fracpde.integrators.semi_implicit.stiffness import Watch
from fracpde.memory.quadrature import Memory
from fracpde.model.method import Method
from fracpde.model.schedule import Schedule
from fracpde.saving import Savable, Saved, restore_parts, save_parts
from fracpde.system import Equation, Step, System

# With fewer nodes, handing a field to another thread takes longer than its step.
_NODES_FOR_THREADS = 2500


class Integrator:
    """Use it as a context manager, which holds its threads.

    `outputs` are the times at which the solution matters; None means that every step does.
    `saved` is what `save` gave in a run of the same system, with the same or an earlier end.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        system: System,
        schedule: Schedule,
        method: Method,
        *,
        plan: SolvePlan | None = None,
        outputs: Array | None = None,
        saved: Saved | None = None,
    ) -> None:
        self._end = schedule.end
        equations = system.equations
        self._pace = pace = (AdaptivePace if schedule.tolerance else UniformPace)(
            system, schedule, method, outputs
        )
        threads = (
            (method.threads or available_cores()) if len(equations[0].initial) >= _NODES_FOR_THREADS else 1
        )
        self._team = ThreadPool(threads)
        if plan:
            factorise = partial(plan.factorise, threads=max(1, threads // len(equations)))
            self._store = MatrixStore(factorise, pace.spare_matrices)
        else:
            self._store = MatrixStore(partial(factorise_general, choice=method.solver), pace.spare_matrices)
        multiply = plan.multiplier if plan else multiplier
        with self._team:  # The small fits of the histories are slow on BLAS's threads.
            fields = [
                Field(equation, self._memories(equation), self._store, multiply) for equation in equations
            ]
        self._implicit = ImplicitSolver(system, fields, method, pace.iteration_accuracy)
        watch = Watch(system, fields, method, schedule.tolerance)
        self._stepper = Stepper(system, fields, method, watch, self._implicit, self._team, pace.first_step)
        self._sprint = Sprint(self._stepper, method, schedule.step) if schedule.step else None
        self._guard = PenaltyGuard(system, schedule.end)
        self._parts: dict[str, Savable] = {
            "pace": pace,
            "stepper": self._stepper,
            "guard": self._guard,
            "implicit": self._implicit,
        }
        self._earlier_factorisations = 0
        if saved is not None:
            self._restore(saved)
        if not self.finished:
            with self._team:
                self._stepper.prepare()

    def __enter__(self) -> Self:
        self._team.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self._team.__exit__(*error)

    @property
    def current(self) -> Step:
        return self._stepper.current

    @property
    def finished(self) -> bool:
        return self._stepper.current.time >= self._end * (1 - 1e-15)

    @property
    def factorisations(self) -> int:
        return self._earlier_factorisations + self._store.factorisations + self._implicit.factorisations

    @property
    def rejected(self) -> int:
        return self._pace.rejected

    @property
    def implicit_steps(self) -> int:
        return self._stepper.implicit_steps

    @property
    def kappa(self) -> list[Kappa]:
        return self._stepper.watch.kappas(self._stepper.verdict)

    @np.errstate(all="ignore")
    def advance(self) -> Step:
        """Take a step. If that fails, the state is as it was."""
        trial = self._pace.next_trial(self._stepper)
        self._guard.inspect(self._stepper, trial)
        self._stepper.accept(trial)
        return trial.step

    @np.errstate(all="ignore")
    def sprint(self, before: float) -> Array | None:
        """The states of several steps that end before this time, or None if now is not the time for that."""
        if not self._sprint:
            return None
        t, step = self.current.time, self._stepper.sizes[0]
        limit = min(before, self._end, next_jump(self._pace.jumps, t - step))
        return self._sprint.take() if t + (LENGTH + 0.5) * step < limit else None

    def state_at(self, t: float) -> Array:
        """The state at a time within the last step."""
        (new, old, older), (last, before) = self._stepper.states, self._stepper.sizes
        back = self.current.time - t
        if next_jump(self._pace.jumps, t * (1 - SIDE)) < self.current.data_time:
            return old + (last - back) / before * (old - older)  # The data jump later in this step.
        if back <= 1e-9 * last:
            return new
        slope = (new - old) / last
        if self.current.number <= 2:  # A parabola through rough initial data would overshoot.
            return new - back * slope
        bend = (slope - (old - older) / before) / (last + before)
        return new - back * (slope + (last - back) * bend)

    def save(self) -> dict[str, Array]:
        return save_parts(self._parts) | {"factorisations": np.array(self.factorisations)}

    def _restore(self, saved: Saved) -> None:
        restore_parts(self._parts, saved)
        self._earlier_factorisations = int(saved["factorisations"])
        if self.current.time > self._end * (1 + 1e-12):
            raise InputError(
                f"time.end: the saved run has reached t = {self.current.time:g}, beyond {self._end:g}. "
                "Choose a later end."
            )

    def _memories(self, equation: Equation) -> list[Memory]:
        memories: list[Memory] = []
        for term in equation.memory:
            nodes, rate = nodes_of(term.support), equation.initial_rate
            rate = rate[nodes] if rate is not None and term.kernel.order > 1 else None
            memories.append(self._pace.memory(term.kernel, equation.initial[nodes], rate))
        return memories
