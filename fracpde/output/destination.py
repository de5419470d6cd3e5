"""Where the results of a run go: to a folder, into memory, or nowhere."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Protocol

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import ComputationError, FracpdeError
from fracpde.integrators.interface import Recorder, Work
from fracpde.integrators.run import Run
from fracpde.mesh.mesh import Mesh
from fracpde.output.checkpoint import Checkpoint, LinearChoice
from fracpde.output.frames import frame_bytes
from fracpde.output.recorders import FrameRecorder, PeriodicRecorder, SeriesRecorder
from fracpde.output.report import Report
from fracpde.output.results import InMemory, OnDisk, Results, Sink
from fracpde.output.run_folder import RunFolder
from fracpde.output.series import BYTES_PER_VALUE
from fracpde.output.series_rows import SeriesRows
from fracpde.output.stopwatch import Stopwatch
from fracpde.request import Request
from fracpde.support.interruption import DeferredSignals
from fracpde.support.saving import Places, Saved
from fracpde.system.discretisation import Discretisation

_FLUSH_SECONDS = 0.25


class Share(Protocol):
    """This process's share of the mesh, and the way from its arrays to those of the whole mesh."""

    @property
    def open_folder(self) -> Callable[[Path, Report, Request], RunFolder]: ...

    @property
    def linear(self) -> LinearChoice: ...

    def nodes(self, discretisation: Discretisation) -> int: ...

    def whole(self, values: Mapping[str, Array]) -> Mapping[str, Array]: ...

    def to_save(self, state: Saved, places: Places) -> Mapping[str, object]: ...


class Destination:
    """Keeps the report of a run, and no results. Its methods are called in the order in which they stand."""

    checkpoint: Checkpoint | None = None
    """The state from which the run goes on, until the run has begun."""

    def __init__(self, request: Request, share: Share, report: Report, clock: Stopwatch) -> None:
        self.report, self._request, self._share, self._clock = report, request, share, clock
        self.earlier_work: list[Work] = []
        """The work on the heads that were solved once, before the run."""

    def reserve(self, discretisation: Discretisation, rows: SeriesRows, frame_times: Array) -> None:
        """Refuse results that would not fit."""
        self._discretisation, self._frame_times = discretisation, frame_times
        self._rows, self._columns = rows, ["t", *rows.columns]

    def begin(self, run: Run) -> list[Recorder]:
        """Record the start, and return the recorders of the steps to come."""
        self._run = run
        self.report.solver, self.report.basis_size = self._share.linear.kind, run.basis_size
        saved = self.checkpoint.state if self.checkpoint else {}
        self._rows.begin(run, self._request.schedule.tolerance or 0.0, saved)
        return []

    def deferring(self, signals: DeferredSignals) -> AbstractContextManager[object]:
        """Return the context of the steps. Signals are put off only if there is something to save."""
        return nullcontext()

    def finish(self, status: str) -> None:
        """Record the end of a run that is "done", "stopped" by the caller, or "interrupted" by a signal."""
        self.report.status = status
        self._update_report()

    def abandon(self, error: BaseException) -> None:
        """Record a failure."""

    def results(self) -> Results:
        raise LookupError("This run keeps no results.")

    def close(self) -> None:
        """Release the files."""

    def _update_report(self) -> None:
        report, run = self.report, self._run
        report.time, report.steps = float(run.current.time), run.current.number
        report.rejected, report.events = run.rejected, dict(self._rows.events)
        vars(report).update(Work(*map(sum, zip(run.work, *self.earlier_work, strict=True)))._asdict())
        if self._run.adaptive:
            errors = self._run.adaptive.largest_errors.tolist()
            report.error_estimate = dict.fromkeys(self._request.problem.models, 0.0)
            report.error_estimate.update(zip(self._discretisation.system.names, errors, strict=True))
        self._clock.book()

    def _counts(self) -> tuple[int, int]:
        """Return the numbers of frames and rows that are still to come."""
        steps = max((self._request.schedule.steps or 0) - self.report.steps, 0)
        return int(
            (self._frame_times >= self.report.time).sum()
        ), steps // self._request.recording.series_every

    def _make_recorders(self, sink: Sink) -> list[Recorder]:
        run = self._run
        self._series = SeriesRecorder(
            sink, self._rows, self._request.recording.series_every, self._run.series_steps
        )
        self._frames = FrameRecorder(
            sink, self._discretisation, self._frame_times, run.interpolate, self._clock
        )
        if (saved := self.checkpoint) is not None:
            self._series.last_time = saved.last_row
            self._frames.continue_after(run.current.time, saved.frames[-1].time)
        return [self._rows, self._series, self._frames]

    def _record_start(self) -> None:
        if self.checkpoint is None:
            self._series(self._run.current)
            self._frames(self._run.current)

    def _record_last(self) -> None:
        self._series.record_last(self._run.current)
        self._frames.record_last(self._run.current)


class MemoryDestination(Destination):
    def reserve(self, discretisation: Discretisation, rows: SeriesRows, frame_times: Array) -> None:
        super().reserve(discretisation, rows, frame_times)
        frames, count = self._counts()
        fields = tuple(self._request.problem.models)
        self._results = InMemory(
            fields, self._share.nodes(discretisation), frames, self._columns, count, self._share.whole
        )

    def begin(self, run: Run) -> list[Recorder]:
        super().begin(run)
        recorders = self._make_recorders(self._results)
        self._record_start()
        return recorders

    def finish(self, status: str) -> None:
        if status == "done":
            self._record_last()
        super().finish(status)

    def results(self) -> Results:
        return self._results


class FolderDestination(Destination):
    """Construction locks and inspects the folder. Nothing in it changes before `begin`."""

    def __init__(self, request: Request, share: Share, report: Report, clock: Stopwatch) -> None:
        super().__init__(request, share, report, clock)
        assert request.output is not None
        report.fingerprint = request.fingerprint()
        self._folder = share.open_folder(request.output, report, request)
        self.checkpoint = self._folder.checkpoint
        if self.checkpoint is not None:
            report.carry_on(self.checkpoint.report)

    def reserve(self, discretisation: Discretisation, rows: SeriesRows, frame_times: Array) -> None:
        super().reserve(discretisation, rows, frame_times)
        frames, count = self._counts()
        models = self._request.problem.models.values()
        size = frames * frame_bytes(
            discretisation.grid, len(models) + 3 * len({model.carrier for model in models} - {None})
        )
        size += count * len(self._columns) * BYTES_PER_VALUE
        self._folder.require_disk(size, f"{frames} frames and {count} rows")

    def begin(self, run: Run) -> list[Recorder]:
        super().begin(run)
        if self.checkpoint and self._folder.is_complete(self._request.schedule.end):
            self.report = self.checkpoint.report
            return []
        grid = self._discretisation.grid
        self.report.regions = grid.region_numbers()[1] if isinstance(grid, Mesh) else {}
        self._update_report()
        seconds = self._request.recording.checkpoint_seconds
        periodic = [
            PeriodicRecorder(lambda _: self._folder.flush(), _FLUSH_SECONDS, self._clock),
            PeriodicRecorder(
                lambda _: self._write_checkpoint(), seconds, self._clock, seconds, collective=True
            ),
        ]
        recorders = self._make_recorders(self._folder)
        self._folder.begin(grid, self._columns, self.report)
        self._record_start()
        self.checkpoint = None  # Its arrays are as large as the history.
        for record in periodic:
            record(run.current)
        return [*recorders, *periodic]

    def deferring(self, signals: DeferredSignals) -> AbstractContextManager[object]:
        return signals

    def finish(self, status: str) -> None:
        if status == "done":
            self._record_last()
        self.report.status = status
        try:
            self._write_checkpoint()
        except BaseException:
            self.report.status = "running"
            raise
        if status == "stopped":
            # These come after the checkpoint, so that a resumed run drops them and equals an unbroken one.
            self._record_last()
            self._folder.flush()
        self._clock.book()
        self._folder.write_report(self.report)  # It now includes the time that the saving took.

    def abandon(self, error: BaseException) -> None:
        """The state may be half advanced, so the last checkpoint stays as it is."""
        report = self.report
        if report.status != "running" or not self._folder.has_begun:
            return
        self._update_report()
        report.status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        report.message = str(error) or type(error).__name__
        if isinstance(error, ComputationError) and self._series.last_time >= 0:
            with suppress(FracpdeError), ranks.together():
                self._series.record_last(self._run.current)
        self._folder.salvage(report)

    def results(self) -> Results:
        return OnDisk(self._folder.path, self.report.id, self._folder.frames, self.report.time)

    def close(self) -> None:
        self._folder.close()

    def _write_checkpoint(self) -> None:
        self._update_report()
        state = self._share.to_save(self._run.save() | self._rows.save(), self._run.places)
        self._folder.write_checkpoint(self.report, self._share.linear, state, self._series.last_time)
