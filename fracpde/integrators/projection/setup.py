"""Decides whether a run with a tolerance is projected, and puts together its integrator and controller."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import ComputationError
from fracpde.integrators.interface import Stepper, Task, TimeMethod, Work
from fracpde.integrators.projection.check import projection_errors, shortest_time
from fracpde.integrators.projection.cost import carries_waves, cost_on_the_mesh
from fracpde.integrators.projection.enrichment import Enrichment, varying_inputs
from fracpde.integrators.projection.galerkin import Galerkin
from fracpde.integrators.projection.integrator import ProjectedIntegrator
from fracpde.integrators.projection.linear import LinearField, linear_fields
from fracpde.integrators.projection.reduced import ReducedModel
from fracpde.integrators.projection.search import (
    ERROR_SHARE,
    CheckedBases,
    capacity,
    converged_bases,
    first_basis,
)
from fracpde.integrators.radau.control.stops import Stops
from fracpde.integrators.radau.setup import radau_stepper
from fracpde.integrators.warm_start import WarmStart
from fracpde.model.options.schedule import TOLERANCES
from fracpde.system.equation import System

# On a smaller mesh, a step costs little more than one of the projected model, which is run three times.
_FEWEST_NODES = 3000
_TIGHTEST_TOLERANCE = 1e-10
_MOST_INPUTS = 16
_RUNS_OF_A_FIT = 4
"""A basis for a run whose steps are recorded serves at least so many runs."""


class Projection:
    """The attempt to project one run."""

    def __init__(self, task: Task) -> None:
        assert task.schedule.tolerance and task.outputs is not None
        self._task, self._system, self._method, self._outputs = task, task.system, task.method, task.outputs
        self._tolerance = task.schedule.tolerance
        share = max((1 - ERROR_SHARE) * self._tolerance, TOLERANCES[0])
        self._schedule = replace(task.schedule, tolerance=share)
        self._work = Work(0, 0, 0)

    def attempt(self) -> Stepper | None:
        """Return None if the run is to step on the mesh."""
        start = self._task.warm_start
        earlier, is_frozen = cast(CheckedBases | None, start and start.bases), start and start.is_frozen
        if (is_frozen and not earlier) or (fields := self._fields()) is None:
            return None
        if is_frozen and earlier:
            galerkin, used = Galerkin(fields, earlier.bases), earlier
        elif searched := self._search(fields, earlier, _RUNS_OF_A_FIT if start else 1):
            galerkin, used = searched
        else:
            return None
        model = ReducedModel(self._system, galerkin, galerkin.sizes, with_inflows=True)
        assert self._schedule.tolerance
        tighter = max(used.varied_share * self._schedule.tolerance, TOLERANCES[0])
        self._schedule = replace(self._schedule, tolerance=tighter)
        inner = self._start(model.system, start)
        assert inner.adaptive
        outer = ProjectedIntegrator(self._system, model, inner.adaptive, used, self._work)
        size = max(galerkin.sizes)
        return Stepper(
            outer, inner.controller, adaptive=outer, taken=inner.taken, bases=used, basis_size=size
        )

    def _fields(self) -> list[LinearField] | None:
        """Return the linear fields, if the system has that form and a projection may pay."""
        system, choice = self._system, self._method.projection
        size, nodes = system.nodes, system.total_nodes
        if choice == "auto" and (nodes < _FEWEST_NODES or self._tolerance < _TIGHTEST_TOLERANCE):
            return None
        if any(ranks.everywhere(len(equation.prescribed) == size) for equation in system.equations):
            return None
        fields = linear_fields(system)
        # Data may separate on one rank and not on another.
        inputs = set(ranks.gathered(varying_inputs(fields) if fields else math.inf))
        return fields if len(inputs) == 1 and max(inputs) <= _MOST_INPUTS else None

    def _search(
        self, fields: list[LinearField], earlier: CheckedBases | None, runs: int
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

        def errors_against(sizes: tuple[int, ...]) -> tuple[Array, float]:
            fine, coarse = (ReducedModel(system, galerkin, n, False) for n in (galerkin.sizes, sizes))
            return projection_errors(fine, coarse, self._start, stops, self._outputs, self._tolerance)

        try:
            with ranks.together():
                enrichment = Enrichment(
                    galerkin, shortest_time(stops), end, self._task.backend, self._task.pool
                )
                coarse_sizes = earlier.coarse_sizes if earlier else None
                checked = converged_bases(
                    galerkin, enrichment, errors_against, self._tolerance, cost, coarse_sizes
                )
        except (ComputationError, np.linalg.LinAlgError):
            return None  # If the fault lies in the problem, the run on the mesh will report it at its time.
        self._work = Work(enrichment.factorisations, 0, enrichment.solves)
        return (galerkin, checked) if checked else None

    def _start(self, system: System, start: WarmStart | None) -> Stepper:
        """Every rank integrates the reduced system by itself."""
        backend = self._task.backend.local()
        with ranks.among(ranks.ALONE):
            stepper = radau_stepper(
                replace(
                    self._task,
                    system=system,
                    schedule=self._schedule,
                    backend=backend,
                    warm_start=start,
                )
            )
        integrator, controller = ranks.repeated(stepper.adaptive), ranks.repeated(stepper.controller)
        assert integrator
        return stepper._replace(integrator=integrator, controller=controller, adaptive=integrator)


def _applies(task: Task) -> bool:
    system = task.system
    has_outputs = task.schedule.tolerance and task.outputs is not None
    has_memory = any(equation.memory for equation in system.equations)
    return bool(
        has_outputs and has_memory and system.is_on_mesh and task.method.projection and task.saved is None
    )


PROJECTION = TimeMethod(_applies, lambda task: Projection(task).attempt())
