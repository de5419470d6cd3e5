"""Decides whether a run with a tolerance is projected, and puts together its integrator and controller."""

import math
from dataclasses import replace

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.backends.threads import WorkerPool
from fracpde.errors import ComputationError
from fracpde.integrators.interface import AdaptiveIntegrator, StepController, Work
from fracpde.integrators.projection.check import projection_errors, shortest_time
from fracpde.integrators.projection.cost import carries_waves, cost_on_the_mesh
from fracpde.integrators.projection.enrichment import Enrichment, varying_inputs
from fracpde.integrators.projection.galerkin import Galerkin
from fracpde.integrators.projection.integrator import ProjectedIntegrator
from fracpde.integrators.projection.linear import LinearField, linear_fields
from fracpde.integrators.projection.reduced import ReducedModel
from fracpde.integrators.projection.reuse import BasisReuse, CheckedBases
from fracpde.integrators.projection.search import ERROR_SHARE, capacity, converged_bases, first_basis
from fracpde.integrators.radau.control.replay import StepSequence
from fracpde.integrators.radau.control.stops import Stops
from fracpde.integrators.radau.setup import radau_method
from fracpde.model.options.method import Method
from fracpde.model.options.schedule import TOLERANCES, Schedule
from fracpde.system.equation import OdeSystem, System

# On a smaller mesh, a step costs little more than one of the projected model, which is run three times.
_FEWEST_NODES = 3000
_TIGHTEST_TOLERANCE = 1e-10
_MOST_INPUTS = 16
_RUNS_OF_A_FIT = 4
"""A basis for a run whose steps are recorded serves at least so many runs."""


class Projection:
    """The attempt to project one run. `outputs` are the times of its frames."""

    def __init__(self, system: System, schedule: Schedule, method: Method, outputs: Array) -> None:
        assert schedule.tolerance
        self._system, self._method, self._outputs = system, method, outputs
        self._tolerance = schedule.tolerance
        share = max((1 - ERROR_SHARE) * schedule.tolerance, TOLERANCES[0])
        self._schedule = replace(schedule, tolerance=share)
        self._work = Work(0, 0, 0)

    def attempt(
        self,
        backend: Backend,
        pool: WorkerPool,
        reuse: BasisReuse,
        sequence: StepSequence | None,
        accumulates_errors: bool,
    ) -> tuple[ProjectedIntegrator, StepController] | None:
        """Return None if the run is to step on the mesh."""
        self._local = backend.local()
        if (reuse.frozen and not reuse.earlier) or (fields := self._fields()) is None:
            return None
        runs = 1 if sequence is None else _RUNS_OF_A_FIT
        if reuse.frozen and reuse.earlier:
            found = Galerkin(fields, reuse.earlier.bases), reuse.earlier
        elif (searched := self._search(fields, backend, pool, reuse.earlier, runs)) is None:
            return None
        else:
            found = searched
        galerkin, reuse.used = found
        model = ReducedModel(self._system, galerkin, galerkin.sizes, with_inflows=True)
        inner, controller = self._start(model.system, sequence, accumulates_errors)
        return ProjectedIntegrator(self._system, model, inner, reuse.used.errors, self._work), controller

    def _fields(self) -> list[LinearField] | None:
        """Return the linear fields, if the system has that form and a projection may pay."""
        system, choice = self._system, self._method.projection
        size = len(system.equations[0].initial)
        nodes = ranks.total(ranks.current().owned or size)
        if choice is False or isinstance(system, OdeSystem) or not any(e.memory for e in system.equations):
            return None
        if choice == "auto" and (nodes < _FEWEST_NODES or self._tolerance < _TIGHTEST_TOLERANCE):
            return None
        if any(ranks.everywhere(len(equation.prescribed) == size) for equation in system.equations):
            return None
        fields = linear_fields(system)
        # Data may separate on one rank and not on another.
        inputs = set(ranks.gathered(varying_inputs(fields) if fields else math.inf))
        return fields if len(inputs) == 1 and max(inputs) <= _MOST_INPUTS else None

    def _search(
        self,
        fields: list[LinearField],
        backend: Backend,
        pool: WorkerPool,
        earlier: CheckedBases | None,
        runs: int,
    ) -> tuple[Galerkin, CheckedBases] | None:
        system, end = self._system, self._schedule.end
        stops, cost = Stops(system, end, self._outputs, self._schedule.breakpoints), math.inf
        if self._method.projection == "auto":
            if carries_waves(fields, stops):
                return None
            cost = cost_on_the_mesh(fields, stops, self._tolerance) * runs
        room = capacity(fields)
        if earlier and max(map(len, earlier.bases)) > 0.45 * room:
            earlier = None  # It has gathered vectors for parameters that are long past.
        bases = [b.copy(room) for b in earlier.bases] if earlier else [first_basis(f, room) for f in fields]
        galerkin = Galerkin(fields, bases)

        def errors_against(sizes: tuple[int, ...]) -> Array:
            fine, coarse = (ReducedModel(system, galerkin, n, False) for n in (galerkin.sizes, sizes))
            return projection_errors(fine, coarse, self._start, stops, self._outputs)

        try:
            with ranks.together():
                enrichment = Enrichment(galerkin, shortest_time(stops), end, backend, pool)
                coarse_sizes = earlier.coarse_sizes if earlier else None
                checked = converged_bases(
                    galerkin, enrichment, errors_against, self._tolerance, cost, coarse_sizes
                )
        except (ComputationError, np.linalg.LinAlgError):
            return None  # If the fault lies in the problem, the run on the mesh will report it at its time.
        self._work = Work(enrichment.factorisations, 0, enrichment.solves)
        return (galerkin, checked) if checked else None

    def _start(
        self, system: System, sequence: StepSequence | None, accumulates_errors: bool = False
    ) -> tuple[AdaptiveIntegrator, StepController]:
        options = self._schedule, self._method, self._local, self._outputs, sequence, accumulates_errors
        return ranks.repeated(lambda: radau_method(system, *options)[:2])  # type: ignore[return-value]
