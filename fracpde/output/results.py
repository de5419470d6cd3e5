"""Storage of the frames and the series of a run, in memory or on disk."""

from array import array
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.frame_files import Frame, arrays_of, read_frame
from fracpde.output.report import read_report
from fracpde.output.series import read_series
from fracpde.support.limits import require_memory


class Sink(Protocol):
    def add_frame(self, time: float, values: Mapping[str, Array]) -> None: ...

    def add_row(self, row: Sequence[float]) -> None: ...


class Results(Protocol):
    @property
    def times(self) -> Array: ...

    def frame(self, number: int) -> dict[str, Array]: ...

    def field(self, name: str) -> Array: ...

    def series(self) -> dict[str, Array]: ...


class InMemory:
    """The results of a run that has no folder. `whole` completes a frame by the parts of other ranks."""

    def __init__(
        self,
        fields: Sequence[str],
        nodes: int,
        frames: int,
        columns: Sequence[str],
        rows: int,
        whole: Callable[[Mapping[str, Array]], Mapping[str, Array]] = dict,
    ) -> None:
        require_memory(
            8.0 * (frames * nodes * len(fields) + rows * len(columns)),
            f"output: {frames} frames and {rows} rows",
            "Ask for fewer frames, raise series_every, or give an output folder.",
        )
        self._values = {name: np.empty((frames, nodes)) for name in fields}
        self._vectors: list[dict[str, Array]] = []
        self._times: list[float] = []
        self._columns, self._whole = columns, whole
        self._rows = array("d")

    def add_frame(self, time: float, values: Mapping[str, Array]) -> None:
        values = self._whole(values)
        for name, frames in self._values.items():
            frames[len(self._times)] = values[name]
        self._vectors.append({name: array for name, array in values.items() if array.ndim > 1})
        self._times.append(time)

    def add_row(self, row: Sequence[float]) -> None:
        self._rows.extend(row)

    @property
    def times(self) -> Array:
        return np.array(self._times)

    def frame(self, number: int) -> dict[str, Array]:
        return {name: self.field(name)[number] for name in self._values} | self._vectors[number]

    def field(self, name: str) -> Array:
        return self._values[name][: len(self._times)]

    def series(self) -> dict[str, Array]:
        table = np.frombuffer(self._rows).reshape(-1, len(self._columns))
        return dict(zip(self._columns, table.T, strict=True))


class OnDisk:
    """The results in a folder, read when they are asked for."""

    def __init__(self, folder: Path, run_id: str, frames: Sequence[Frame], until: float) -> None:
        self._folder = folder.absolute()
        self._run_id = run_id
        self._frames = tuple(frames)
        self._until = until
        self._fields: dict[str, Array] = {}

    @property
    def times(self) -> Array:
        return np.array([frame.time for frame in self._frames])

    def frame(self, number: int) -> dict[str, Array]:
        self._require_same_run()
        return self._read(number)

    def field(self, name: str) -> Array:
        if name not in self._fields:
            shape = len(self._frames), len(self.frame(0)[name])
            require_memory(
                8.0 * shape[0] * shape[1],
                f"{self._folder}: all {shape[0]} frames of {name}",
                "Read one at a time with Solution.frame(time).",
            )
            values = np.empty(shape)
            for number in range(len(values)):
                values[number] = self._read(number)[name]
            self._fields[name] = values
        return self._fields[name]

    def series(self) -> dict[str, Array]:
        self._require_same_run()
        return read_series(self._folder, self._until)

    def _read(self, number: int) -> dict[str, Array]:
        return arrays_of(read_frame(self._folder / self._frames[number].file))

    def _require_same_run(self) -> None:
        if read_report(self._folder).id != self._run_id:
            raise InputError(
                f"{self._folder}: another run has overwritten the results of this solution. "
                "Give each run its own output folder, or none."
            )
