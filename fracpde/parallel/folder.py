"""The folder of a run on many ranks. The first rank keeps it, and every rank writes its piece of a frame."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from fracpde.arrays import Array
from fracpde.backends.petsc.communicator import MpiRanks
from fracpde.frame_files import NODE_NUMBER, Frame
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.part import MeshPart, restricted
from fracpde.output.checkpoint import CHECKPOINT, Checkpoint, LinearChoice, Rows
from fracpde.output.frames import write_frame
from fracpde.output.report import Report
from fracpde.output.run_folder import RunFolder, writing
from fracpde.parallel.partition import Partition
from fracpde.request import Request


def _on_first_rank(method: Callable[..., object]) -> Callable[..., object]:
    return lambda self, *arguments: self._folder and method(self._folder, *arguments)


class SharedFolder:
    """Has the methods of `RunFolder`. All ranks call each of them."""

    add_row, flush = _on_first_rank(RunFolder.add_row), _on_first_rank(RunFolder.flush)
    write_report, salvage = _on_first_rank(RunFolder.write_report), _on_first_rank(RunFolder.salvage)
    close = _on_first_rank(RunFolder.close)

    def __init__(
        self,
        ranks: MpiRanks,
        partition: Callable[[], Partition],
        path: Path,
        report: Report,
        request: Request,
    ) -> None:
        self._ranks, self._partition, self.path, self.has_begun = ranks, partition, path, False
        self._folder = folder = None if ranks.rank else _MappingFolder(path, report, request)
        try:
            found = ranks.from_first(folder and (bool(folder.checkpoint), folder.frames, report.id))
            assert found
            has_checkpoint, self.frames, report.id = found
            self.checkpoint = Checkpoint.read(path / CHECKPOINT, mapped=True) if has_checkpoint else None
        except BaseException:
            self.close()
            raise
        if folder:
            self.frames = folder.frames

    def is_complete(self, end: float) -> bool:
        return bool(self._ranks.from_first(self._folder and self._folder.is_complete(end)))

    def require_disk(self, needed: float, what: str) -> None:
        needed = self._ranks.total(float(needed))
        if self._folder:
            self._folder.require_disk(needed, what)

    def begin(self, mesh: Mesh, columns: Sequence[str], report: Report) -> None:
        self.checkpoint, partition = None, self._partition()
        if self._folder:
            self._folder.begin(mesh, columns, report)
        cells, (regions, numbers) = np.flatnonzero(partition.is_own), mesh.region_numbers()
        own, self._nodes = restricted(mesh, cells)
        self._piece = MeshPart.of(own, np.empty(0), partition.cell_numbers[cells], (regions[cells], numbers))
        self._compresses = bool(self._ranks.from_first(self._folder and self._folder.compresses))
        self._numbers = {NODE_NUMBER: partition.node_numbers[self._nodes]}
        self._ranks.world.meet()
        self.has_begun = True

    def add_frame(self, time: float, values: Mapping[str, Array]) -> None:
        ranks, folder = self._ranks, self._folder
        unfinished = ranks.from_first(folder and folder.unfinished_pieces(ranks.count))
        assert unfinished
        own = {name: array[self._nodes] for name, array in values.items()} | self._numbers
        with writing(self.path):
            write_frame(unfinished[ranks.rank], self._piece, own, self._compresses, self._piece.cell_numbers)
        ranks.world.meet()
        if folder:
            folder.add_pieces(time, unfinished, values)
        frame = ranks.from_first(self.frames[-1] if folder else None)
        if not folder:
            self.frames.append(Frame(*frame))

    def write_checkpoint(
        self, report: Report, linear: LinearChoice, state: Mapping[str, object], last_row: float
    ) -> None:
        if self._folder:
            self._folder.write_checkpoint(report, linear, state, last_row)
        else:
            for values in state.values():
                if isinstance(values, Rows):
                    deque(values.rows, maxlen=0)  # This sends them.
        self._ranks.world.meet()


class _MappingFolder(RunFolder):
    def _read_checkpoint(self) -> Checkpoint:
        Checkpoint.verify(self.path / CHECKPOINT)
        return Checkpoint.read(self.path / CHECKPOINT, mapped=True)
