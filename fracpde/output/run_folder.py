"""The folder of one run. It protects earlier results, and keeps new ones consistent after a crash."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from fracpde.arrays import Array
from fracpde.errors import ComputationError, FracpdeError, InputError
from fracpde.frame_files import INDEX, Frame, Grid
from fracpde.model.options.schedule import ROUNDING
from fracpde.output import changes
from fracpde.output.checkpoint import CHECKPOINT, Checkpoint, LinearChoice
from fracpde.output.folder import Folder, cause_of
from fracpde.output.frames import FrameWriter, files_of, remaining
from fracpde.output.report import REPORT, Report, read_report
from fracpde.output.series import SERIES, SeriesWriter
from fracpde.request import Request

PICTURES = "pictures"
_FIXED_NAMES = (REPORT, SERIES, INDEX, CHECKPOINT)
# Compressing a frame takes several times as long as writing it, so only results that would fill more than
# this share of the free space are compressed.
_LARGEST_PLAIN_SHARE = 0.1


class RunFolder:
    """Construction locks and inspects the folder. Nothing in it changes before `begin`."""

    def __init__(self, path: Path, report: Report, request: Request) -> None:
        self.path, self._request = path, request
        self.checkpoint: Checkpoint | None = None
        self.frames: list[Frame] = []
        self.has_begun = self.compresses = False
        self._series: SeriesWriter | None = None
        with refusing_unusable(path):
            self._folder = Folder(path.absolute())
            try:
                self._folder.require_free([*_FIXED_NAMES, *request.files])
                if self._folder.own_files() and not request.overwrite:
                    self._inspect(report, request.schedule.end, request.resume)
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        if self._series is not None:
            self._series.close()
        self._folder.close()

    def is_complete(self, end: float) -> bool:
        """Whether an earlier run has reached `end` and written everything."""
        if self.checkpoint is None or self.checkpoint.report.time != end:
            return False
        with suppress(InputError):
            report = read_report(self._folder.path)
            return report.status == "done" and report.time == end and self._folder.owns(INDEX)
        return False

    def require_disk(self, needed: float, what: str) -> None:
        """Refuse results that would not fit, and decide whether to compress the frames."""
        with refusing_unusable(self.path):
            path = self._folder.path
            free = shutil.disk_usage(next(place for place in (path, *path.parents) if place.exists())).free
            free += sum((path / name).stat().st_size for name in self._outdated())
        self.compresses = needed > _LARGEST_PLAIN_SHARE * free
        if needed > free:
            raise InputError(
                f"output: {what} would need about {needed / 1e9:.3g} GB in {self.path}, and its disk has "
                f"{free / 1e9:.3g} GB free. Ask for fewer frames, raise series_every, or choose another "
                "folder with --output."
            )

    def begin(self, grid: Grid, columns: Sequence[str], report: Report) -> None:
        """Start an empty folder, or remove the results that are later than the checkpoint."""
        outdated = self._outdated()
        saved, self.checkpoint = self.checkpoint, None
        with ExitStack() as resources:
            with refusing_unusable(self.path):
                self._folder.create()
                self._folder.require_unheld({*_FIXED_NAMES, *outdated})
                if saved is None:
                    pictures = resources.enter_context(closing(Folder(self._folder.path / PICTURES)))
                    pictures.require_unheld(pictures.own_files())
            if saved is None:
                with writing(self.path):
                    pictures.clear()
                    # A kill halfway must leave no index or checkpoint that refers to a removed file.
                    self._folder.remove([CHECKPOINT, INDEX])
                    self._folder.clear()
        with writing(self.path):
            for name, writer in self._request.files.items():
                self._folder.write(name, writer, durable=True)
            self.write_report(report)
            self._writer = FrameWriter(self._folder, grid, self.frames, self.compresses)
            self.has_begun = True
            self._series = SeriesWriter(self._folder, columns, saved.series_bytes if saved else None)
            if saved is not None:
                self._writer.flush()
                self._folder.remove(outdated)

    def add_frame(self, time: float, values: Mapping[str, Array]) -> None:
        with writing(self.path):
            self._writer.add(time, values)

    def unfinished_pieces(self, count: int) -> list[Path]:
        with writing(self.path):
            return self._folder.unfinished(count)

    def add_pieces(self, time: float, unfinished: Sequence[Path], values: Mapping[str, Array]) -> None:
        with writing(self.path):
            self._writer.add_pieces(time, unfinished, values)

    def add_row(self, row: Sequence[float]) -> None:
        assert self._series is not None
        self._series.add(row)
        if self._series.is_full:
            with writing(self.path):
                self._series.flush()

    def flush(self) -> None:
        assert self._series is not None
        with writing(self.path):
            self._series.flush()
            self._writer.flush()

    def write_report(self, report: Report) -> None:
        text = (report.to_json() + "\n").encode()
        with writing(self.path):
            self._folder.write(REPORT, lambda path: path.write_bytes(text), durable=True, signed=False)

    def write_checkpoint(
        self, report: Report, linear: LinearChoice, state: Mapping[str, object], last_row: float
    ) -> None:
        """The frames and rows reach the disk before the checkpoint that refers to them."""
        assert self._series is not None
        with writing(self.path):
            self._writer.sync()
            checkpoint = Checkpoint(report, linear, state, self.frames, self._series.sync(), last_row)
            self._folder.write(CHECKPOINT, checkpoint.write, durable=True, signed=False)
        self.write_report(report)

    def salvage(self, report: Report) -> None:
        """Write what can still be written after a failure, which may be that of the disk."""
        with suppress(OSError, FracpdeError):
            self.write_report(report)
        with suppress(OSError, FracpdeError):
            self._writer.flush()
        if self._series is not None:
            with suppress(OSError):
                self._series.flush()

    def _inspect(self, report: Report, end: float, resume: bool) -> None:
        if not resume:
            raise InputError(
                f"{self.path}: this folder holds the results of an earlier run. Replace them with "
                "--overwrite, go on from them with --resume, or choose another folder with --output "
                "(in Python: overwrite=True, resume=True, output=...)."
            )
        if self._folder.owns(CHECKPOINT):
            self.checkpoint = self._read_checkpoint()
            self.frames = remaining(self.path, self.checkpoint.frames)
            earlier = self.checkpoint.report
        elif self._folder.owns(REPORT):
            earlier = read_report(self.path)
        else:
            raise self._refusal(f"both {CHECKPOINT} and {REPORT} are missing", "Restore them")
        if "mesh.refine" in report.fingerprint.keys() - earlier.fingerprint.keys():
            report.fingerprint = self._request.fingerprint(refined=True)  # Format 1 describes the fine mesh.
        if changed := changes.describe_changes(earlier, report):
            raise self._refusal(f"the case has changed: {changed}", changes.remedy(earlier, report, end))
        if end < earlier.time * (1 - ROUNDING):
            cause = f"it has already reached t = {earlier.time:.12g}, and time.end is {end:.12g}"
            raise self._refusal(cause, "Give a later end")
        if self.checkpoint is not None:
            self._require_whole_series(self.checkpoint)
        elif earlier.status == "done":  # Starting from t = 0 would remove a finished run.
            raise self._refusal(f"it has finished, and its {CHECKPOINT} was removed", "Restore it")

    def _read_checkpoint(self) -> Checkpoint:
        return Checkpoint.read(self.path / CHECKPOINT)

    def _require_whole_series(self, checkpoint: Checkpoint) -> None:
        if self._folder.owns(SERIES):
            with (self.path / SERIES).open("rb") as file:
                file.seek(checkpoint.series_bytes - 1)
                if file.read(1) == b"\n":
                    return
        raise self._refusal(f"{SERIES} was removed, shortened or edited", "Restore it")

    def _refusal(self, cause: str, remedy: str) -> InputError:
        return InputError(
            f"{self.path}: the run cannot be resumed, because {cause}. {remedy}, start again with "
            "--overwrite, or choose another folder with --output."
        )

    def _outdated(self) -> list[str]:
        saved = self.checkpoint
        kept = set() if saved is None else {*_FIXED_NAMES, *files_of(self._folder.path, self.frames)}
        return [
            name for name in self._folder.own_files() if name not in kept and name not in self._request.files
        ]


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ComputationError(
            f"{path}: the results cannot be written: {cause_of(error)}. What was written is still "
            "readable. Make room or restore access, and go on with --resume."
        ) from None


@contextmanager
def refusing_unusable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "a file of that name is in the way" if isinstance(error, FileExistsError) else cause_of(error)
        remedy = "Close that program, or choose" if "held open" in cause else "Choose"
        raise InputError(
            f"{path}: this folder cannot be written to: {cause}. {remedy} another folder with --output."
        ) from None
