"""checkpoint.npz: the state from which a run resumes, as plain arrays."""

import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZIP_STORED, BadZipFile, ZipFile

import numpy as np
from numpy.lib import format as npy

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.frame_files import Frame
from fracpde.output.report import FORMAT, Report, require_known_format

CHECKPOINT = "checkpoint.npz"
_STATE = "state/"


class LinearChoice(NamedTuple):
    """The kind of linear solver and its ordering of the unknowns. The saved state is numbered by `order`.

    After a run on many ranks, `order` is empty and the state follows the nodes.
    """

    kind: str
    order: Indices


class Rows(NamedTuple):
    """An array of floats that is too large to hold, given by a few rows of its last axis at a time."""

    shape: tuple[int, ...]
    rows: Iterator[Array]


@dataclass(frozen=True)
class Checkpoint:
    report: Report
    linear: LinearChoice
    state: Mapping[str, Any]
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
        with ZipFile(path, "w") as archive:
            for key, value in arrays.items():
                with archive.open(key + ".npy", "w", force_zip64=True) as file:
                    if isinstance(value, Rows):
                        header = {"descr": "<f8", "fortran_order": False, "shape": value.shape}
                        npy.write_array_header_1_0(file, header)
                        for row in value.rows:
                            file.write(row.astype("<f8", copy=False).data)
                    else:  # NumPy's own writer would first copy the array.
                        array = np.asarray(value, order="C")
                        npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(array))
                        file.write(array.reshape(-1).view(np.uint8).data)

    @classmethod
    def read(cls, path: Path, *, mapped: bool = False) -> "Checkpoint":
        """If the state is `mapped`, only the parts that are used are read, and their checksums are not."""
        with _reporting_damage(path), path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            require_known_format(arrays["format"].item(), path)
            frames = zip(arrays["frame_times"].tolist(), arrays["frame_files"].tolist(), strict=True)
            keys = [key for key in arrays if key.startswith(_STATE)]
            state = [_mapped(path, arrays, key) if mapped else arrays[key] for key in keys]
            return cls(
                Report.from_json(arrays["report"].tobytes(), path),
                LinearChoice(str(arrays["solver"]), arrays["order"]),
                {key.removeprefix(_STATE): values for key, values in zip(keys, state, strict=True)},
                [Frame(time, name.decode()) for time, name in frames],
                int(arrays["series_bytes"]),
                float(arrays["last_row"]),
            )

    @staticmethod
    def verify(path: Path) -> None:
        """Check the checksums without holding any array."""
        with _reporting_damage(path), ZipFile(path) as archive:
            if archive.testzip():
                raise BadZipFile


def _mapped(path: Path, arrays: Any, key: str) -> Array:
    member = arrays.zip.getinfo(key + ".npy")
    if member.compress_type != ZIP_STORED or member.file_size < 4096:
        return arrays[key]
    with path.open("rb") as file:
        # The member's own header has 30 bytes, and ends with the lengths of two further fields.
        file.seek(member.header_offset + 26)
        file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
        npy.read_magic(file)
        shape, is_fortran, dtype = npy.read_array_header_1_0(file)
        return np.memmap(path, dtype, "r", file.tell(), shape, "F" if is_fortran else "C")


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # What zipfile and NumPy raise depends on where the damage is.
        raise InputError(
            f"{path}: the checkpoint is damaged ({type(error).__name__}), so the run cannot be resumed. "
            "Restore the file from a copy, or start again with --overwrite."
        ) from None
