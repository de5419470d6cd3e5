"""Run a case, SIGKILL it, keep a copy of its folder and resume it, several times over.

Each run is forked from here to spare it the imports, and kills itself so that the moment is repeatable.
"""

import os
import shutil
import signal
import sys
from itertools import count
from pathlib import Path

from fracpde.cli.main import main
from fracpde.output.recorders import SeriesRecorder

# (seconds between checkpoints, where to die, the name of the file that is being put in place, at which call)
MOMENTS = [
    (60, "step", None, 12),  # Before any checkpoint.
    (0, "file", "checkpoint.npz", 3),  # The series is ahead of the checkpoint.
    (0, "file", "run.json", 4),  # The checkpoint is ahead of the report.
    (60, "file", "solution.pvd", 3),  # A frame is not yet in the index.
    (0, "step", None, 8),  # Just after a checkpoint.
    (60, "file", "checkpoint.npz", 1),  # At the very end, long after a checkpoint.
]


def dying(function, file, fatal_call):
    calls = count(1)

    def call(*arguments):
        if (file is None or Path(arguments[1]).name == file) and next(calls) == fatal_call:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)

    return call


if __name__ == "__main__":
    import meshio  # noqa: F401

    case = Path(sys.argv[1])
    folder = case.parent / "run"
    for number, (seconds, where, file, fatal_call) in enumerate(MOMENTS):
        if not os.fork():
            owner, name = (SeriesRecorder, "__call__") if where == "step" else (os, "replace")
            setattr(owner, name, dying(getattr(owner, name), file, fatal_call))
            main(["run", str(case), f"-o{folder}", "--resume", f"--set=output.checkpoint_seconds={seconds}"])
        assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGKILL
        shutil.copytree(folder, case.parent / f"killed-{number}")
