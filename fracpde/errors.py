"""The ways in which a run complains."""

import difflib
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fracpde.launcher import is_first


class FracpdeError(Exception):
    """The base class of the errors that fracpde raises on purpose.

    Example:
        >>> import fracpde as fp
        >>> issubclass(fp.InputError, fp.FracpdeError), issubclass(fp.ComputationError, fp.FracpdeError)
        (True, True)
    """


class InputError(FracpdeError, ValueError):
    """What the user stated cannot be used. The message gives the place, the cause and the remedy.

    Example:
        >>> import fracpde as fp
        >>> try:
        ...     fp.Method(scheme="implict")
        ... except fp.InputError as error:
        ...     print(error)
        method.scheme: 'implict' is not known. Did you mean "implicit"? ...
    """


class ComputationError(FracpdeError, RuntimeError):
    """A run that started could not be finished. The message gives the time, the cause and advice.

    Example:
        >>> import fracpde as fp
        >>> try:
        ...     fp.solve_ode(lambda t, y: y**2, [1.0], order=1, end=2)
        ... except fp.ComputationError:
        ...     print("The solution 1/(1 - t) blows up.")
        The solution 1/(1 - t) blows up.
    """


class FracpdeWarning(UserWarning):
    """The run goes on, but its result may not be what the user wanted.

    Example:
        >>> import warnings
        >>> import fracpde as fp
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     problem = fp.Problem(fp.interval(), {"u": fp.Field(order=0.5)})  # It has no diffusivity.
        >>> caught[0].category is fp.FracpdeWarning
        True
    """


_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
_is_silent: ContextVar[bool] = ContextVar("is_silent", default=False)
_deferred: ContextVar[list[str] | None] = ContextVar("deferred", default=None)


def warn(message: str) -> None:
    """Issue a `FracpdeWarning`, and add it once to each open `collect_warnings` list.

    Under mpiexec only the first rank issues it.
    """
    if (deferred := _deferred.get()) is not None and not _is_silent.get():
        deferred.append(message)
        return
    for collected in _collectors.get():
        if message not in collected:
            collected.append(message)
    if _is_silent.get() or not is_first():
        return
    # Point at the user's own line, which lies beyond the last of our frames.
    frames = [frame.f_globals.get("__package__") or "" for frame, _ in traceback.walk_stack(sys._getframe())]
    ours = [level for level, package in enumerate(frames, 1) if package.partition(".")[0] == "fracpde"]
    warnings.warn(str(message), FracpdeWarning, stacklevel=ours[-1] + 1)


class _Doubt(str):
    """The text of a warning that the mesh or the steps are too coarse for the solution."""


def warn_of_inaccuracy(message: str) -> None:
    """Like `warn`. Checks that cannot name the cause as well then keep silent."""
    warn(_Doubt(message))


def has_warned_of_inaccuracy() -> bool:
    """Tell whether the innermost `collect_warnings` list holds such a warning."""
    return any(isinstance(message, _Doubt) for collected in _collectors.get()[-1:] for message in collected)


@contextmanager
def collect_warnings(collected: list[str], *, silently: bool = False) -> Iterator[None]:
    """Record warnings for the run's report, whatever Python's filters do with them.

    If they are recorded `silently`, they are not issued, and the lists that were open before miss them.
    """
    token = _collectors.set((collected,) if silently else (*_collectors.get(), collected))
    silence = _is_silent.set(silently or _is_silent.get())
    try:
        yield
    finally:
        _is_silent.reset(silence)
        _collectors.reset(token)


@contextmanager
def deferring_warnings(deferred: list[str] | None) -> Iterator[None]:
    """Put warnings into this list instead of issuing them. None issues them again."""
    token = _deferred.set(deferred)
    try:
        yield
    finally:
        _deferred.reset(token)


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean "inlet"?' for a near miss, otherwise nothing."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f' Did you mean "{by_lower_case[close[0]]}"?' if close else ""
