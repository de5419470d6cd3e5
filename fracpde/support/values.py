"""The inspection of values that the user gives, and their description in error messages."""

import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from fracpde.errors import InputError, suggestion


def items(value: object) -> list[object] | None:
    """Return the entries of a list, tuple or array, or None for anything else."""
    if isinstance(value, np.ndarray):
        return list(np.asarray(value)) if value.ndim else None
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str | bytes) else None


def as_array(value: object) -> np.ndarray:
    """Return the value as an array. Ragged rows give one of objects, which callers refuse by its type."""
    try:
        return np.asarray(value)
    except ValueError:
        return np.asarray(None)


def require_choice(place: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        known = f"{suggestion(str(value), choices)} Choose from: {', '.join(choices)}."
        raise InputError(f"{place}: {value!r} is not known.{known}")


def shown(value: object) -> str:
    """Describe briefly a value that is not what was expected."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape} and type {value.dtype}"
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, int) and abs(value) > 10**300:
        return "a number of more than 300 digits"
    if callable(value):
        return "a function"
    return (
        "nothing" if value is None else reprlib.repr(value.item() if isinstance(value, np.generic) else value)
    )


def listed(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:40]) + f" and {len(names) - 40} more" * (len(names) > 40) or "none"


def unknown(place: str, cause: str, word: str, known: Collection[str], title: str) -> InputError:
    return InputError(f"{place}: {cause}.{suggestion(word, known)}\n{title}: {listed(known)}.")
