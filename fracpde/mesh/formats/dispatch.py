"""Runs the reader of a file, and turns its failures into messages.

On a damaged file, libraries print, exit, loop for ever or crash, and Python can intercept little of that.
Readers that call a library therefore run in a child process.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np

from fracpde.errors import InputError
from fracpde.mesh.formats.common.text import damaged
from fracpde.mesh.formats.registry import format_of
from fracpde.mesh.raw import RawMesh

_LEAST_SECONDS = 120.0
_SECONDS_PER_BYTE = 1e-5


def read_raw(path: Path) -> RawMesh:
    return read_isolated(path) if format_of(path).isolated else read_here(path)


def read_here(path: Path) -> RawMesh:
    """Run a reader in this process. Whatever goes wrong in it becomes an `InputError`."""
    try:
        with np.errstate(all="ignore"):
            mesh = import_module(f"fracpde.mesh.formats.{format_of(path).module}").read(path)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"a library that this format needs does not load ({error}). Install it.") from error
    except MemoryError as error:
        raise InputError("it announces more than fits in memory. Check it, or use a coarser mesh.") from error
    except Exception as error:  # On a damaged file, libraries raise exceptions of every kind.
        detail = " ".join(str(error).split())[:200].rstrip(".")
        raise damaged(f"it breaks its format ({type(error).__name__}: {detail})") from error
    if not any(len(block.cells) for block in mesh.blocks):
        raise InputError(
            "it holds no cells: it is cut short, or no mesh. Save the mesh again with its cells."
        )
    mesh.blocks = [block for block in mesh.blocks if len(block.cells)]
    return mesh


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
        if child.returncode or not answer.exists():
            raise damaged(f"the library that reads it stopped with status {child.returncode}")
        with answer.open("rb") as stream:
            result = pickle.load(stream)
    if isinstance(result, InputError):
        raise result
    return result


def _child_main(path: str, answer: str) -> None:
    result: RawMesh | InputError
    try:
        result = read_here(Path(path))
    except InputError as error:
        result = error
    with open(answer, "wb") as stream:
        pickle.dump(result, stream, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    _child_main(*sys.argv[1:])
