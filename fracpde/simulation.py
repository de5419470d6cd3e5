"""A run from start to end: discretise in space, step in time, record."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from functools import partial
from itertools import islice
from signal import Signals
from typing import Self, Unpack

import numpy as np

from fracpde.arrays import Indices, Matrix
from fracpde.backends.serial.backend import SerialBackend
from fracpde.backends.serial.plan import SolvePlan, plan_solves
from fracpde.casefile.case import Case
from fracpde.errors import FracpdeError, collect_warnings, warn
from fracpde.fem.discretise import discretise
from fracpde.integrators.methods import TimeIntegration
from fracpde.integrators.projection.reuse import BasisReuse
from fracpde.integrators.radau.replay import StepSequence
from fracpde.integrators.steady import SteadyState
from fracpde.interruption import DeferredSignals, Interrupted
from fracpde.model.problem import Problem
from fracpde.output.checkpoint import LinearChoice
from fracpde.output.destination import Destination, FolderDestination, MemoryDestination
from fracpde.output.progress import progress_bar
from fracpde.output.recorders import PeriodicRecorder
from fracpde.output.report import Report
from fracpde.output.stopwatch import Stopwatch
from fracpde.request import Options, Request, make_request
from fracpde.reuse import reused
from fracpde.solution import Snapshot, Solution
from fracpde.system import Step, System

_PROGRESS_SECONDS = 0.25
# Under a tolerance, a few step sizes have their factors at once, and each serves some dozens of steps.
# Three times as many sizes come and go, each with a real factor and a complex one that costs three of them.
_ADAPTIVE_SOLVES, _ADAPTIVE_SIZES, _ADAPTIVE_RENEWALS = 40, 3, 12
# The compiled kernels take over 100 MB. If the number of steps decided whether they are loaded, a longer run
# could need twice the memory. Only in a large solid does it count, for the choice between factors and Krylov.
_USUAL_SOLVES, _LARGE_SOLID = 500, 30_000


def solve(problem: Problem | Case, **options: Unpack[Options]) -> Solution:
    """Solve a problem, or a loaded case, from t = 0 to `end`. If all fields are steady, it needs no `end`.

    The keywords are the keys of a case file's [time] and [output] tables, and win over those of a case:
    `end` with `step`, `steps` or `tolerance` (and `max_step`), and `breakpoints`;
    `times`, `every`, or `per_decade` and
    `first`; `probes`, `series_every`, `checkpoint_seconds`. Also `method`, `progress` for a progress bar,
    and an `output` folder, with `resume` or `overwrite` if it holds an earlier run.
    """
    with Simulation(make_request(problem, options)) as simulation:
        simulation.advance()
    return simulation.solution()


def iterate(problem: Problem | Case, **options: Unpack[Options]) -> Generator[Snapshot, None, None]:
    """Yield the start, and then each step. Takes the keywords of `solve`.

    A run with an `output` folder that is stopped early can be resumed.
    """
    with Simulation(make_request(problem, options), keep_in_memory=False) as simulation:
        yield simulation.snapshot()
        while not simulation.finished:
            simulation.advance(steps=1)
            yield simulation.snapshot()


class Simulation:
    """A context that holds the folder and the threads of a run, and records how the run ends.

    Under a tolerance, the runs of a fit record or repeat a projection's `basis` and the steps of a
    `sequence`, and leave out the estimate of the accumulated error.
    """

    def __init__(
        self,
        request: Request,
        *,
        keep_in_memory: bool = True,
        basis: BasisReuse | None = None,
        sequence: StepSequence | None = None,
    ) -> None:
        self.request, self._basis, self._sequence = request, basis, sequence
        self._kind = (
            FolderDestination if request.output else MemoryDestination if keep_in_memory else Destination
        )

    def __enter__(self) -> Self:
        request = self.request
        report = Report(case=request.document)
        report.warnings.extend(dict.fromkeys([*request.problem.warnings, *request.schedule.warnings]))
        self._clock = Stopwatch(report.seconds)
        with ExitStack() as resources:
            with self._clock("setup"), collect_warnings(report.warnings):
                self._set_up(report, resources)
            # All input has been checked. Only now may earlier results be touched.
            resources.enter_context(self._running())
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.__exit__(*exception)  # type: ignore[arg-type]

    @property
    def run(self) -> TimeIntegration:
        return self._run

    @property
    def finished(self) -> bool:
        return self._run.finished

    def advance(self, steps: int | None = None) -> None:
        """Take this many steps, or all that are left."""
        with self._stepping() as signals:
            for _ in islice(self._run.steps(self._recorders), steps):
                if signals.received:
                    break

    def snapshot(self) -> Snapshot:
        step = self._run.integrator.current
        return Snapshot(step.number, step.time, self.space.mesh, self.space.nodal(step.state))

    def solution(self) -> Solution:
        fields, destination = tuple(self.request.problem.models), self._destination
        return Solution(self.space.mesh, fields, destination.results(), destination.report)

    def _set_up(self, report: Report, resources: ExitStack) -> None:
        request, problem, schedule = self.request, self.request.problem, self.request.schedule
        frame_times = request.recording.frame_times(schedule)
        for formula in problem.formulas():
            formula.require_times(schedule.end)
        self._destination = resources.enter_context(closing(self._kind(request, report, self._clock)))
        self.space = discretise(
            problem, renumber=self._plan, probes=request.recording.probes, solve_steady=self._solve_steady
        )
        report.unknowns = len(problem.models) * len(self.space.mesh.points)
        self._destination.reserve(self.space, frame_times)
        checkpoint = self._destination.checkpoint
        self._run = TimeIntegration(
            self.space.system,
            schedule,
            request.method,
            SerialBackend(request.method.solver, self.plan),
            outputs=frame_times,
            saved=checkpoint.state if checkpoint else None,
            sequence=self._sequence,
            accumulates_errors=self._sequence is None,
            reuse=self._basis,
        )
        resources.enter_context(self._run)

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Open the results, and record how the run ends, whatever happens."""
        destination, start = self._destination, self._run.integrator.current
        with progress_bar(self.request.schedule, start) if self.request.progress else nullcontext() as show:
            try:
                with self._stepping(), self._clock("output"):
                    self._recorders = destination.begin(
                        self._run, LinearChoice(self.plan.kind, self.plan.order)
                    )
                if show:
                    self._recorders.append(PeriodicRecorder(show, _PROGRESS_SECONDS, self._clock))
                with suppress(GeneratorExit):
                    yield
                if destination.report.status == "running":
                    with self._stepping():
                        self._finish("stopped")
            except BaseException as error:
                destination.abandon(error)
                raise

    @contextmanager
    def _stepping(self) -> Iterator[DeferredSignals]:
        """A stretch of work that a signal ends only where the run can be saved."""
        destination, signals = self._destination, DeferredSignals()
        with destination.deferring(signals), collect_warnings(destination.report.warnings):
            with self._clock("stepping"):
                yield signals
            if destination.report.status == "running" and (self.finished or signals.received):
                self._finish("done" if self.finished else "interrupted")
        if signals.received:
            report = destination.report
            raise Interrupted(
                signals.received,
                f"{Signals(signals.received).name} stopped the run at t = {report.time:.6g}, step "
                f"{report.steps}. It is saved in {self.request.output}. To go on, give the same command "
                "with --resume and without --overwrite (in Python: resume=True).",
            )

    def _finish(self, status: str) -> None:
        step = self._run.integrator.current
        with self._clock("output"):
            if status != "interrupted":
                self._run.check_accuracy(self.space.system.names)
                try:
                    self._destination.report.errors = self.space.errors(step.state, step.time)
                except FracpdeError as error:  # A flaw in the exact solution must not lose the computed one.
                    warn(f"The errors are not reported. {error}")
            self._destination.finish(status)

    def _solve_steady(self, system: System) -> Step:
        steady = SteadyState(system, SerialBackend(self.request.method.solver, self.plan))
        self._destination.earlier_work.append(steady.work)
        return steady.current

    def _plan(self, graph: Matrix) -> Indices:
        """Choose the linear solver and the order of the unknowns. A resumed run keeps those that it had."""
        request, saved = self.request, self._destination.checkpoint
        steps = request.schedule.steps
        is_large = request.problem.mesh.dimension == 3 and graph.shape[0] > _LARGE_SOLID
        solves = (steps if is_large else _USUAL_SOLVES) if steps else _ADAPTIVE_SOLVES
        sizes = _ADAPTIVE_SIZES if request.schedule.tolerance else 1
        make_plan = partial(
            plan_solves,
            graph,
            dimension=request.problem.mesh.dimension,
            choice=saved.linear.kind if saved else request.method.solver,
            solves=solves,
            matrices=len(request.problem.models) * sizes,
            renewals=_ADAPTIVE_RENEWALS if request.schedule.tolerance else 1,
        )
        self.plan = reused("plan", (graph.indptr, graph.indices), make_plan)
        if saved and not np.array_equal(self.plan.order, saved.linear.order):  # Another release planned it.
            self.plan = SolvePlan(saved.linear.kind, saved.linear.order)
        return self.plan.order
