"""The bookkeeping of a run: its results, its clock, its checkpoints and how it ended."""

import math
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from time import perf_counter

from fracpde.errors import ComputationError, FracpdeError, collect_warnings, warn
from fracpde.fem.discretise import Discretisation
from fracpde.integrators.driver import Integrator
from fracpde.interruption import DeferredSignals, Interrupted
from fracpde.output.checkpoint import Checkpoint, LinearChoice
from fracpde.output.frames import frame_bytes
from fracpde.output.progress import progress_bar
from fracpde.output.recorder import Recorder
from fracpde.output.report import Report
from fracpde.output.results import InMemory, OnDisk
from fracpde.output.run_folder import RunFolder
from fracpde.output.series import BYTES_PER_VALUE
from fracpde.output.stopwatch import Stopwatch
from fracpde.request import Request
from fracpde.solution import Solution
from fracpde.system import Step

_CHORE_SECONDS = 0.25


class Logbook:
    """Its methods are called in the order in which they stand."""

    def __init__(self, request: Request, keep_in_memory: bool) -> None:
        self.checkpoint: Checkpoint | None = None
        self._request = request
        self._keep_in_memory = keep_in_memory
        self._report = Report(case=request.document)
        self._clock = Stopwatch(self._report.seconds)
        self._folder: RunFolder | None = None
        self._memory: InMemory | None = None
        self._recorder: Recorder | None = None
        self._show: Callable[[Step], None] | None = None

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        request, warnings = self._request, self._report.warnings
        warnings.extend(dict.fromkeys([*request.problem.warnings, *request.schedule.warnings]))
        with self._clock("setup"), collect_warnings(warnings):
            self.frame_times = request.recording.frame_times(request.schedule)
            yield

    def inspect_folder(self) -> None:
        request, report = self._request, self._report
        if request.output is None:
            return
        report.fingerprint = request.fingerprint()
        self._folder = RunFolder(
            request.output, report, request.schedule.end, resume=request.resume, overwrite=request.overwrite
        )
        self.checkpoint = self._folder.checkpoint
        if self.checkpoint is not None:
            report.carry_on(self.checkpoint.report)

    def reserve_room(self, space: Discretisation) -> None:
        request, report = self._request, self._report
        self._space, self._columns = space, ["t", *space.columns]
        self._fields = tuple(request.problem.models)
        report.unknowns = len(self._fields) * len(space.mesh.points)
        frames = int((self.frame_times >= report.time).sum())
        rows = max((request.schedule.steps or 0) - report.steps, 0) // request.recording.series_every
        if self._folder is not None:
            size = (
                frames * frame_bytes(space.mesh, len(self._fields))
                + rows * len(self._columns) * BYTES_PER_VALUE
            )
            self._folder.require_space(size, f"{frames} frames and {rows} rows")
        elif self._keep_in_memory:
            self._memory = InMemory(self._fields, len(space.mesh.points), frames, self._columns, rows)

    @contextmanager
    def running(self, integrator: Integrator, linear: LinearChoice) -> Iterator[None]:
        """Open the results, and record how the run ends, whatever happens."""
        self._integrator, self._linear = integrator, linear
        if self._folder and self.checkpoint and self._folder.is_complete(self._request.schedule.end):
            self._report = self.checkpoint.report
            yield
            return
        with ExitStack() as display:
            if self._request.progress:
                self._show = display.enter_context(progress_bar(self._request.schedule, integrator.current))
            try:
                with self.stepping(), self._clock("output"):
                    self._begin()
                with suppress(GeneratorExit):
                    yield
                if self._report.status == "running":
                    with self.stepping():
                        self._conclude("stopped")
            except BaseException as error:
                self._abandon(error)
                raise

    @contextmanager
    def stepping(self) -> Iterator[DeferredSignals]:
        """A stretch of work that a signal ends only where the run can be saved."""
        signals = DeferredSignals()
        with signals if self._folder else nullcontext(), collect_warnings(self._report.warnings):
            with self._clock("stepping"):
                yield signals
            if self._report.status == "running" and (self._integrator.finished or signals.received):
                self._conclude("done" if self._integrator.finished else "interrupted")
        if signals.received:
            raise Interrupted(signals.received, self._farewell(signals.received))

    def record(self, step: Step) -> None:
        if self._recorder is not None:
            self._recorder.record(step)
        if perf_counter() >= self._next_chores:
            with self._clock("output"):
                self._do_chores(step)

    def solution(self) -> Solution:
        report, folder = self._report, self._folder
        results = OnDisk(folder.path, report.id, folder.frames, report.time) if folder else self._memory
        assert results is not None
        return Solution(self._space.mesh, self._fields, results, report)

    def close(self) -> None:
        if self._folder is not None:
            self._folder.close()

    def _begin(self) -> None:
        request, saved, start = self._request, self.checkpoint, self._integrator.current
        self._report.solver = self._linear.kind
        self._next_chores = self._next_checkpoint = math.inf
        if self._folder is not None:
            self._report.regions = self._space.mesh.region_numbers()[1]
            self._folder.begin(self._space.mesh, self._columns, self._updated_report())
            self._next_checkpoint = perf_counter() + request.recording.checkpoint_seconds
        if sink := self._folder or self._memory:
            self._recorder = Recorder(
                sink,
                self._space,
                self._integrator,
                self.frame_times,
                request.recording.series_every,
                self._clock,
            )
            if saved is not None:
                self._recorder.continue_after(start.time, saved.frames[-1].time, saved.last_row)
            else:
                self._recorder.record(start)
        self.checkpoint = None  # Its arrays are as large as the history.
        self._do_chores(start)

    def _do_chores(self, step: Step) -> None:
        if self._show is not None:
            self._show(step)
        if self._folder is not None:
            self._folder.flush()
            if perf_counter() >= self._next_checkpoint:
                self._save()
                self._next_checkpoint = perf_counter() + self._request.recording.checkpoint_seconds
        self._next_chores = min(perf_counter() + _CHORE_SECONDS, self._next_checkpoint)

    def _save(self) -> None:
        report = self._updated_report()
        if self._folder is not None and self._recorder is not None:
            self._folder.write_checkpoint(
                report, self._linear, self._integrator.save(), self._recorder.last_row
            )

    def _conclude(self, status: str) -> None:
        step = self._integrator.current
        with self._clock("output"):
            if status != "interrupted":
                self._measure_errors(step)
            if status == "done" and self._recorder is not None:
                self._recorder.record_last(step, frame=True)
            self._report.status = status
            try:
                self._save()
            except BaseException:
                self._report.status = "running"
                raise
            if status == "stopped" and self._recorder is not None and self._folder is not None:
                # After the checkpoint, so that a resumed run drops them and equals an unbroken one.
                self._recorder.record_last(step, frame=True)
                self._folder.flush()
        if self._folder is not None:
            self._folder.write_report(self._report)  # Again, now with the time that the saving took.

    def _measure_errors(self, step: Step) -> None:
        try:
            self._report.errors = self._space.errors(step.state, step.time)
        except FracpdeError as error:  # A flaw in the exact solution is no reason to lose the computed one.
            warn(f"The errors are not reported. {error}")

    def _abandon(self, error: BaseException) -> None:
        """The state may be half advanced, so the last checkpoint stays as it is."""
        report = self._updated_report()
        if report.status != "running" or self._folder is None or not self._folder.has_begun:
            return
        report.status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        report.message = str(error) or type(error).__name__
        if isinstance(error, ComputationError) and self._recorder is not None:
            with suppress(FracpdeError):
                self._recorder.record_last(self._integrator.current, frame=False)
        self._folder.salvage(report)

    def _updated_report(self) -> Report:
        report, integrator = self._report, self._integrator
        report.time, report.steps = float(integrator.current.time), integrator.current.number
        report.factorisations, report.rejected = integrator.factorisations, integrator.rejected
        report.implicit_steps = integrator.implicit_steps
        self._clock.book()
        return report

    def _farewell(self, signal_number: int) -> str:
        report = self._report
        return (
            f"{signal.Signals(signal_number).name} stopped the run at t = {report.time:.6g}, "
            f"step {report.steps}. It is saved in {self._request.output}. To go on, give the same command "
            "with --resume and without --overwrite (in Python: resume=True)."
        )
