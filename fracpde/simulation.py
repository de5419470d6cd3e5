"""A run from start to end: discretise in space, step in time, record."""

import math
from collections.abc import Generator
from contextlib import ExitStack, closing
from typing import Self, Unpack

import numpy as np

from fracpde.arrays import Indices, Matrix
from fracpde.backends.serial.plan import SolvePlan, plan_solves
from fracpde.casefile.case import Case
from fracpde.fem.discretise import discretise
from fracpde.integrators.driver import Integrator
from fracpde.logbook import Logbook
from fracpde.model.problem import Problem
from fracpde.output.checkpoint import LinearChoice
from fracpde.request import Options, Request, make_request
from fracpde.solution import Snapshot, Solution

# Under a tolerance, a few step sizes have their factors at once, and each serves some dozens of steps.
_ADAPTIVE_SOLVES, _ADAPTIVE_SIZES = 40, 3
# The compiled kernels take over 100 MB. If the number of steps decided whether they are loaded, a longer run
# could need twice the memory. Only in a large solid does it count, for the choice between factors and Krylov.
_USUAL_SOLVES, _LARGE_SOLID = 500, 30_000


def solve(problem: Problem | Case, **options: Unpack[Options]) -> Solution:
    """Solve a problem, or a loaded case, from t = 0 to `end`.

    The keywords are the keys of a case file's [time] and [output] tables, and win over those of a case:
    `end` with `step`, `steps` or `tolerance` (and `max_step`); `times`, `every`, or `per_decade` and
    `first`; `probes`, `series_every`, `checkpoint_seconds`. Also `method`, `progress` for a progress bar,
    and an `output` folder, with `resume` or `overwrite` if it holds an earlier run.
    """
    with Simulation(make_request(problem, options)) as simulation:
        simulation.advance()
    return simulation.logbook.solution()


def iterate(problem: Problem | Case, **options: Unpack[Options]) -> Generator[Snapshot, None, None]:
    """Yield the start, and then each step. Takes the keywords of `solve`.

    A run with an `output` folder that is stopped early can be resumed.
    """
    with Simulation(make_request(problem, options), keep_in_memory=False) as simulation:
        yield simulation.snapshot()
        while not simulation.integrator.finished:
            simulation.advance(steps=1)
            yield simulation.snapshot()


class Simulation:
    """A context that holds the folder and the threads of a run, and records how the run ends."""

    def __init__(self, request: Request, *, keep_in_memory: bool = True) -> None:
        self.request = request
        self.logbook = Logbook(request, keep_in_memory)

    def __enter__(self) -> Self:
        request, logbook = self.request, self.logbook
        with ExitStack() as resources:
            resources.enter_context(closing(logbook))
            with logbook.setting_up():
                for formula in request.problem.formulas():
                    formula.require_times(request.schedule.end)
                    if formula.table and request.schedule.step:
                        formula.table.check_step(request.schedule.step, request.schedule.end, formula.place)
                logbook.inspect_folder()
                self.space = discretise(request.problem, renumber=self._plan, probes=request.recording.probes)
                logbook.reserve_room(self.space)
                self.integrator = Integrator(
                    self.space.system,
                    request.schedule,
                    request.method,
                    plan=self.plan,
                    outputs=logbook.frame_times,
                    saved=logbook.checkpoint.state if logbook.checkpoint else None,
                )
                resources.enter_context(self.integrator)
            # All input has been checked. Only now may earlier results be touched.
            resources.enter_context(logbook.running(self.integrator, self._linear))
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.__exit__(*exception)  # type: ignore[arg-type]

    def advance(self, steps: float = math.inf) -> None:
        """Take this many steps, or all that are left."""
        integrator, logbook = self.integrator, self.logbook
        with logbook.stepping() as signals:
            while steps and not integrator.finished and not signals.received:
                logbook.record(integrator.advance())
                steps -= 1

    def snapshot(self) -> Snapshot:
        step = self.integrator.current
        return Snapshot(step.number, step.time, self.space.mesh, self.space.nodal(step.state))

    def _plan(self, graph: Matrix) -> Indices:
        """Choose the linear solver and the order of the unknowns. A resumed run keeps those that it had."""
        request, saved = self.request, self.logbook.checkpoint
        steps = request.schedule.steps
        is_large = request.problem.mesh.dimension == 3 and graph.shape[0] > _LARGE_SOLID
        solves = (steps if is_large else _USUAL_SOLVES) if steps else _ADAPTIVE_SOLVES
        self.plan = plan_solves(
            graph,
            dimension=request.problem.mesh.dimension,
            choice=saved.linear.kind if saved else request.method.solver,
            solves=solves,
            matrices=len(request.problem.models) * (1 if steps else _ADAPTIVE_SIZES),
        )
        if saved and not np.array_equal(self.plan.order, saved.linear.order):  # Another release planned it.
            self.plan = SolvePlan(saved.linear.kind, saved.linear.order)
        self._linear = LinearChoice(self.plan.kind, self.plan.order)
        return self.plan.order
