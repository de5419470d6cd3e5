"""Readers that lean on a library run in a process of their own.

On a damaged file those libraries print, exit, loop for ever or crash, and Python can intercept little of it.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from fracpde.errors import InputError
from fracpde.mesh.formats.dispatch import read_here
from fracpde.mesh.formats.text import damaged
from fracpde.mesh.raw import RawMesh

_LEAST_SECONDS = 120.0
_SECONDS_PER_BYTE = 1e-5


def read_isolated(reader: str, path: Path) -> RawMesh:
    """`read_here` in a child process, whose output is thrown away."""
    # A short script may take long to mesh, and a short index may point to much data.
    unbounded = reader in ("geo", "xdmf") or path.suffix.lower().startswith(".pvt")
    seconds = None if unbounded else _LEAST_SECONDS + _SECONDS_PER_BYTE * path.stat().st_size
    search_path = os.pathsep.join([*map(os.path.abspath, sys.path), str(Path(__file__).parents[3])])
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "answer"
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-m", __name__, reader, str(path.absolute()), str(answer)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                # The child's temporary files go with this folder, even if it crashes.
                env={**os.environ, "PYTHONPATH": search_path, "TMPDIR": folder},
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            raise damaged(f"the library that reads it had not finished after {seconds:.0f} s") from None
        if child.returncode or not answer.exists():
            raise damaged(f"the library that reads it stopped with status {child.returncode}")
        with answer.open("rb") as stream:
            result = pickle.load(stream)
    if isinstance(result, InputError):
        raise result
    return result


def _answer(reader: str, path: str, answer: str) -> None:
    result: RawMesh | InputError
    try:
        result = read_here(reader, Path(path))
    except InputError as error:
        result = error
    with open(answer, "wb") as stream:
        pickle.dump(result, stream, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    _answer(*sys.argv[1:])
