"""Turns the failure of a command into one message and an exit status."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

import click

from fracpde.errors import FracpdeError, FracpdeWarning, InputError
from fracpde.launcher import is_first
from fracpde.output.text import printable
from fracpde.support.interruption import STOP_SIGNALS, Interrupted

FAILED, BAD_INPUT, BY_SIGNAL = 1, 2, 128
_BROKEN_PIPE = 141


@contextmanager
def reporting() -> Iterator[None]:
    """Show warnings once each, and turn every error into a message."""
    try:
        with _plain_warnings(), _signals_as_exceptions():
            yield
            sys.stdout.flush()
    except (click.ClickException, click.exceptions.Exit):
        raise
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("FRACPDE_TRACEBACK"):
            raise
        status, message = _status_and_message(error)
        if not is_first():
            time.sleep(0.5)  # mpiexec ends all ranks once one has failed, and the first has yet to speak.
        elif message:
            _print_error(message)
        _drop_unwritable_output()
        sys.exit(status)


def _status_and_message(error: BaseException) -> tuple[int, str]:
    match error:
        case Interrupted():
            return BY_SIGNAL + error.signal_number, str(error)
        case KeyboardInterrupt():
            return BY_SIGNAL + signal.SIGINT, "Interrupted."
        case FracpdeError():
            return BAD_INPUT if isinstance(error, InputError) else FAILED, f"Error: {error}"
        case MemoryError():
            return FAILED, 'Error: the memory ran out. Use a coarser mesh, or method.solver = "krylov".'
        case BrokenPipeError():  # The reader, such as `head`, has all that it wants.
            return _BROKEN_PIPE, ""
        case OSError():
            place = f"{error.filename}: " if error.filename else ""
            return FAILED, f"Error: {place}{error.strerror or error}. Check the disk and the permissions."
    return FAILED, (
        f"Error: this is a fault in fracpde ({type(error).__name__}: {error}). "
        "Please report it, with the output of the same command under FRACPDE_TRACEBACK=1."
    )


def _print_error(message: str) -> None:
    with suppress(OSError):  # A closed terminal is no reason to lose a run.
        # Not click.echo: a progress bar replaces sys.stderr in order to keep such lines above itself.
        sys.stderr.write("\n".join(map(printable, message.split("\n"))) + "\n")
        sys.stderr.flush()


def _drop_unwritable_output() -> None:
    """Discard output that cannot be written, or Python would try again at exit and print an error."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def _plain_warnings() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *where: object, **more: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _print_error(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", FracpdeWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _signals_as_exceptions() -> Iterator[None]:
    """Raise `Interrupted` on a signal, even in a background job, which starts with SIGINT ignored."""

    def stop(number: int, frame: FrameType | None) -> None:
        raise Interrupted(number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, stop) for number in STOP_SIGNALS if in_main_thread}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
