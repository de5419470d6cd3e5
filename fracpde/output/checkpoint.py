"""checkpoint.npz: the state from which a run resumes, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.frame_files import Frame
from fracpde.output.report import FORMAT, Report, require_known_format

CHECKPOINT = "checkpoint.npz"
_STATE = "state/"


class LinearChoice(NamedTuple):
    """The kind of linear solver and its ordering of the unknowns. The saved state is numbered by `order`."""

    kind: str
    order: Indices


@dataclass(frozen=True)
class Checkpoint:
    report: Report
    linear: LinearChoice
    state: Mapping[str, Array]
    frames: list[Frame]
    series_bytes: int
    last_row: float
    """The time of the last row within `series_bytes`."""

    def write(self, path: Path) -> None:
        arrays = {
            "format": FORMAT,
            "report": np.frombuffer(self.report.to_json().encode(), dtype=np.uint8),
            "solver": self.linear.kind,
            "order": self.linear.order,
            "frame_times": [frame.time for frame in self.frames],
            "frame_files": [frame.file.encode() for frame in self.frames],
            "series_bytes": self.series_bytes,
            "last_row": self.last_row,
            **{_STATE + key: value for key, value in self.state.items()},
        }
        with path.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                require_known_format(arrays["format"].item(), path)
                frames = zip(arrays["frame_times"].tolist(), arrays["frame_files"].tolist(), strict=True)
                return cls(
                    Report.from_json(arrays["report"].tobytes(), path),
                    LinearChoice(str(arrays["solver"]), arrays["order"]),
                    {key.removeprefix(_STATE): arrays[key] for key in arrays if key.startswith(_STATE)},
                    [Frame(time, name.decode()) for time, name in frames],
                    int(arrays["series_bytes"]),
                    float(arrays["last_row"]),
                )
        except (InputError, MemoryError, PermissionError):
            raise
        except Exception as error:  # What zipfile and NumPy raise depends on where the damage is.
            raise InputError(
                f"{path}: the checkpoint is damaged ({type(error).__name__}), so the run cannot be resumed. "
                "Restore the file from a copy, or start again with --overwrite."
            ) from None
