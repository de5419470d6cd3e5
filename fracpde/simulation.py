"""A run from start to end: discretise in space, step in time, record."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from functools import partial
from itertools import islice
from signal import Signals
from typing import Self, Unpack

from fracpde import ranks
from fracpde.casefile.case import Case
from fracpde.errors import FracpdeError, collect_warnings, warn
from fracpde.fem.discretise import discretise
from fracpde.frame_files import Grid
from fracpde.integrators.run import Run
from fracpde.integrators.steady import solve_steady
from fracpde.integrators.warm_start import WarmStart
from fracpde.methods import start_run
from fracpde.model import compatibility
from fracpde.model.packages import is_modflow
from fracpde.model.problem import Problem, lumpable_fields
from fracpde.modflow.discretise import FiniteVolumes
from fracpde.output.checkpoint import Checkpoint
from fracpde.output.destination import Destination, FolderDestination, MemoryDestination
from fracpde.output.held import HeldAmounts
from fracpde.output.progress import progress_bar
from fracpde.output.recorders import PeriodicRecorder
from fracpde.output.report import Report
from fracpde.output.series_rows import SeriesRows
from fracpde.output.stopwatch import Stopwatch
from fracpde.parallel.connection import connect
from fracpde.parallel.whole import WholeMesh
from fracpde.request import Options, Request, make_request
from fracpde.solution import Snapshot, Solution
from fracpde.support.interruption import DeferredSignals, Interrupted
from fracpde.system.discretisation import Discretisation
from fracpde.system.equation import System
from fracpde.system.step import Step
from fracpde.tables.reader import columns_read

_PROGRESS_SECONDS = 0.25


def iterate(problem: Problem | Case, **options: Unpack[Options]) -> Generator[Snapshot, None, None]:
    """Solve a problem step by step.

    Nothing is kept unless there is an `output` folder. A run with one can be resumed if it is left early.

    Args:
        problem: A `Problem`, or a `Case` from `load_case`.
        **options: The keywords of `solve`.

    Yields:
        The fields at the start, and then after each step.

    Example:
        >>> import fracpde as fp
        >>> u = fp.Field(order=0.5, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
        >>> problem = fp.Problem(fp.interval(1.0, 20), {"u": u})
        >>> [snapshot.time for snapshot in fp.iterate(problem, end=1, steps=4)]
        [0.0, 0.25, 0.5, 0.75, 1.0]
    """
    with Simulation(make_request(problem, options, keeps_results=False), keep_in_memory=False) as simulation:
        yield simulation.snapshot()
        while not simulation.finished:
            simulation.advance(steps=1)
            yield simulation.snapshot()


class Simulation:
    """A context that holds the folder and the threads of a run, and records how the run ends.

    Under a tolerance, a `warm_start` makes it repeat the steps, and use the basis, of an earlier run.
    """

    def __init__(
        self, request: Request, *, keep_in_memory: bool = True, warm_start: WarmStart | None = None
    ) -> None:
        self.request, self._warm_start = request, warm_start
        self._kind = (
            FolderDestination if request.output else MemoryDestination if keep_in_memory else Destination
        )

    def __enter__(self) -> Self:
        request = self.request
        report = Report(tables=columns_read(request.problem.formulas()), case=request.document)
        report.warnings.extend(
            dict.fromkeys([*request.problem.warnings, *request.schedule.warnings, *request.warnings])
        )
        self._clock, self._ranks = Stopwatch(report.seconds), _ranks_for(request)
        with ExitStack() as resources:
            with self._clock("setup"), collect_warnings(report.warnings), self._together():
                self._set_up(report, resources)
            # All input has been checked. Only now may earlier results be touched.
            resources.enter_context(self._running())
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.__exit__(*exception)  # type: ignore[arg-type]

    @property
    def run(self) -> Run:
        return self._run

    @property
    def finished(self) -> bool:
        return self._run.finished

    def advance(self, steps: int | None = None) -> None:
        """Take this many steps, or all that are left."""
        with self._stepping() as signals:
            for _ in islice(self._run.steps(self._recorders), steps):
                if ranks.maximum(signals.received):
                    break

    def snapshot(self) -> Snapshot:
        step = self._run.current
        with self._together():
            values = self.share.whole(self.discretisation.values(step.state))
        return Snapshot(step.number, step.time, self._whole_grid(), values)

    def solution(self) -> Solution:
        fields, destination = tuple(self.request.problem.models), self._destination
        return Solution(self._whole_grid, fields, destination.results(), destination.report)

    def _set_up(self, report: Report, resources: ExitStack) -> None:
        request, schedule = self.request, self.request.schedule
        frame_times = request.recording.frame_times(schedule)
        for formula in request.problem.formulas():
            formula.require_times(schedule.end)
        self.share = share = _share_of(request, self._ranks)
        self._destination = resources.enter_context(closing(self._kind(request, share, report, self._clock)))
        checkpoint = self._destination.checkpoint
        share.divide()
        self.discretisation = self._discretise(checkpoint)
        report.upwinding = self.discretisation.upwinding
        self._whole_grid = share.whole_grid(self.discretisation)
        report.unknowns = len(request.problem.models) * share.nodes(self.discretisation)
        report.ranks = self._ranks.count
        problem, saved = share.request.problem, checkpoint.state if checkpoint else None
        held = HeldAmounts(self.discretisation, problem.models, schedule.end, saved)
        self.rows = SeriesRows(request.recording, problem, self.discretisation, held)
        self._destination.reserve(self.discretisation, self.rows, frame_times)
        self._run = start_run(
            self.discretisation.system,
            schedule,
            share.request.method,
            share.backend,
            outputs=request.recording.accurate_times(schedule),
            frames=frame_times,
            saved=saved,
            localise=checkpoint and partial(share.to_restore, checkpoint),
            warm_start=self._warm_start,
            lumpable=lumpable_fields(request.problem),
        )
        resources.enter_context(self._run)
        if schedule.tolerance and not self._run.basis_size:
            compatibility.check(request.stated_keys(), compatibility.NOT_PROJECTED)

    def _discretise(self, checkpoint: Checkpoint | None) -> Discretisation[Grid]:
        """This is the one place that chooses the discretisation of a problem."""
        problem, probes = self.share.request.problem, self.request.recording.probes
        renumber, end = partial(self.share.order, checkpoint), self.request.schedule.end
        if is_modflow(problem.mesh):
            return FiniteVolumes(problem, renumber, probes or {}, end)
        upwinding = checkpoint.report.upwinding if checkpoint else None
        return discretise(
            problem,
            renumber=renumber,
            probes=probes,
            solve_steady=self._solve_steady,
            end=end,
            upwinding=upwinding,
        )

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Open the results, and record how the run ends, whatever happens."""
        destination, start = self._destination, self._run.current
        shows_progress = self.request.progress and not self._ranks.rank
        with progress_bar(self.request.schedule, start) if shows_progress else nullcontext() as show:
            try:
                with self._stepping(), self._clock("output"):
                    self._recorders = destination.begin(self._run)
                if show:
                    self._recorders.append(PeriodicRecorder(show, _PROGRESS_SECONDS, self._clock))
                with suppress(GeneratorExit):
                    yield
                if destination.report.status == "running":
                    with self._stepping():
                        self._finish("stopped")
            except BaseException as error:
                with ranks.among(self._ranks):
                    destination.abandon(error)
                raise

    @contextmanager
    def _together(self) -> Iterator[None]:
        with ranks.among(self._ranks), ranks.together():
            yield

    @contextmanager
    def _stepping(self) -> Iterator[DeferredSignals]:
        """A stretch of work that a signal ends only where the run can be saved."""
        destination, signals = self._destination, DeferredSignals()
        with destination.deferring(signals), collect_warnings(destination.report.warnings), self._together():
            with self._clock("stepping"):
                yield signals
            received = int(ranks.maximum(signals.received))
            if destination.report.status == "running" and (self.finished or received):
                self._finish("done" if self.finished else "interrupted")
            received = int(ranks.maximum(signals.received))
        if received:
            report = destination.report
            raise Interrupted(
                received,
                f"{Signals(received).name} stopped the run at t = {report.time:.6g}, step "
                f"{report.steps}. It is saved in {self.request.output}. To go on, give the same command "
                "with --resume and without --overwrite (in Python: resume=True).",
            )

    def _finish(self, status: str) -> None:
        step, report = self._run.current, self._destination.report
        report.upwinding, report.peclet = self.discretisation.upwinding, self.discretisation.peclet
        with self._clock("output"):
            if status != "interrupted":
                self._run.check_accuracy(self.discretisation.system.names)
                self.discretisation.check_result(step)
                self.rows.check_events(self.request.recording.accurate_times(self.request.schedule))
                report.ranges = self.discretisation.ranges(step.state) if self.request.output else {}
                try:
                    with ranks.together():
                        report.errors = self.discretisation.errors(step.state, step.time)
                except FracpdeError as error:  # A flaw in the exact solution must not lose the computed one.
                    warn(f"The errors are not reported. {error}")
            self._destination.finish(status)

    def _solve_steady(self, system: System) -> Step:
        steady = solve_steady(system, self.share.backend)
        self._destination.earlier_work.append(steady.work)
        return steady.current


def _ranks_for(request: Request) -> ranks.Ranks:
    """A single rank runs as one process does if that is what the problem needs."""
    found = connect()
    if found.count > 1:
        compatibility.check(request.stated_keys(), compatibility.RANKS)
    elif found.is_shared and compatibility.conflicts(request.stated_keys(), compatibility.RANKS):
        return ranks.ALONE
    return found


def _share_of(request: Request, found: ranks.Ranks) -> WholeMesh:
    if not found.is_shared:
        return WholeMesh(request)
    from fracpde.parallel.shared import SharedMesh

    return SharedMesh(request, found)  # type: ignore[arg-type]
