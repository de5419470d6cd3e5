"""Runs the reader of a file, and turns its failures into messages.

On a damaged file, libraries print, exit, loop for ever or crash, and Python can intercept little of that.
Readers that call a library therefore run in a child process.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from fracpde.errors import InputError
from fracpde.mesh.formats.common.text import damaged
from fracpde.mesh.formats.registry import format_of
from fracpde.mesh.raw import RawMesh

_LEAST_SECONDS = 120.0
_SECONDS_PER_BYTE = 1e-5


def read_raw(path: Path) -> RawMesh:
    return read_isolated(path) if format_of(path).isolated else read_here(path)


def _reader(path: Path) -> ModuleType:
    return import_module(f"fracpde.mesh.formats.{format_of(path).module}")


def read_here(path: Path) -> RawMesh:
    """Run a reader in this process. Whatever goes wrong in it becomes an `InputError`."""
    try:
        with np.errstate(all="ignore"):
            mesh = _reader(path).read(path)
    except MemoryError as error:
        raise InputError("it announces more than fits in memory. Check it, or use a coarser mesh.") from error
    except Exception as error:  # On a damaged file, libraries raise exceptions of every kind.
        if failure := _import_failure(error):
            raise _broken_library(_summary(failure)) from failure
        if isinstance(error, InputError):
            raise
        raise damaged(f"it breaks its format ({_summary(error)})") from error
    if not any(len(block.cells) for block in mesh.blocks):
        raise InputError(
            "it holds no cells: it is cut short, or no mesh. Save the mesh again with its cells."
        )
    mesh.blocks = [block for block in mesh.blocks if len(block.cells)]
    return mesh


def _import_failure(error: BaseException | None) -> BaseException | None:
    """Find the cause that arose in an import. A library built for another NumPy raises any kind there."""
    while error is not None:
        frames = traceback.walk_tb(error.__traceback__)
        if isinstance(error, ImportError) or any(frame.f_code.co_name == "<module>" for frame, _ in frames):
            return error
        error = error.__cause__
    return None


def _summary(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200].rstrip('.')}"


def _broken_library(cause: str) -> InputError:
    return InputError(
        f"a library that this format needs does not load ({cause}). The file may well be sound. "
        "Install or upgrade the library, or save the mesh as MSH, which needs none."
    )


def read_isolated(path: Path) -> RawMesh:
    """Run `read_here` in a child process, and discard what it prints."""
    seconds = None if format_of(path).unbounded else _LEAST_SECONDS + _SECONDS_PER_BYTE * path.stat().st_size
    search_path = os.pathsep.join([*map(os.path.abspath, sys.path), str(Path(__file__).parents[3])])
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "answer"
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-m", __name__, str(path.absolute()), str(answer)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                # The child's temporary files go with this folder, even if it crashes.
                env={**os.environ, "PYTHONPATH": search_path, "TMPDIR": folder},
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            raise damaged(f"the library that reads it had not finished after {seconds:.0f} s") from None
        if not answer.exists():
            raise _broken_library(f"its import stopped with status {child.returncode}")
        if child.returncode or not answer.stat().st_size:
            raise damaged(f"the library that reads it stopped with status {child.returncode}")
        with answer.open("rb") as stream:
            result = pickle.load(stream)
    if isinstance(result, InputError):
        raise result
    return result


def _child_main(path: str, answer: str) -> None:
    # The empty answer tells that the libraries did not crash on import. `read_here` reports their errors.
    with suppress(Exception):
        _reader(Path(path))
    Path(answer).touch()
    result: RawMesh | InputError
    try:
        result = read_here(Path(path))
    except InputError as error:
        result = error
    with open(answer, "wb") as stream:
        pickle.dump(result, stream, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    _child_main(*sys.argv[1:])
