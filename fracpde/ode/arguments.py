"""Checks the arguments of `solve_ode`, and brings each into one form."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array, issparse, sparray, spmatrix

from fracpde.arrays import Array, Matrix
from fracpde.errors import InputError, warn
from fracpde.memory.kernel import Kernel
from fracpde.memory.ode_law import kernels_in_time
from fracpde.model.laws.terms import is_term
from fracpde.support.values import as_array

RightSide: TypeAlias = Callable[..., ArrayLike]
Operator: TypeAlias = ArrayLike | sparray | spmatrix
_Function = TypeVar("_Function")


def with_arguments(function: _Function, args: object) -> _Function:
    if args is None or not callable(function):
        return function
    if not isinstance(args, tuple | list):
        raise InputError(f"args: expected a tuple, but found {args!r:.80}. For one argument, write (value,).")
    return lambda t, y: function(t, y, *args)  # type: ignore[return-value]


def first_values(rhs: RightSide | None, initial: Array, t: float) -> Array:
    if rhs is None:
        return initial
    if not callable(rhs):
        raise InputError(f"rhs: expected a function rhs(t, y), but found {rhs!r}.")
    with np.errstate(all="ignore"):
        result = rhs(t, initial.copy())
    values = as_array(result)
    if values.dtype.kind not in "biufc" or values.shape not in ((), initial.shape):
        raise InputError(
            f"rhs: it must return one number for each of the {len(initial)} components of y0, "
            f"but returned {result!r:.80}."
        )
    return values


def kernels_of(order: object, memory: object, size: int) -> list[tuple[Kernel, ...]]:
    if isinstance(order, list | tuple) or (isinstance(order, np.ndarray) and order.ndim):
        place, kernels = "order", [kernels_in_time(own, memory) for own in order]
    elif isinstance(memory, list | tuple) and memory and not any(is_term(own) for own in memory):
        place, kernels = "memory", [kernels_in_time(order, own) for own in memory]
    else:
        return [kernels_in_time(order, memory)] * size
    if len(kernels) != size:
        raise InputError(
            f"{place}: there are {len(kernels)} entries for {size} components. Give one, or one for each."
        )
    return kernels


def linear_part(linear: object, size: int) -> Matrix:
    if issparse(linear):
        matrix = csr_array(linear) * 1.0
        finite_numbers(np.r_[0, matrix.data], "linear", "")
    else:
        values = finite_numbers(
            0.0 if linear is None else linear, "linear", "a number, a diagonal or a matrix", deepest=2
        )
        diagonal = np.resize(values, size) if values.shape == (1,) else values
        matrix = csr_array(diags_array(diagonal) if values.ndim == 1 else values)
    if matrix.shape != (size, size):
        raise InputError(f"linear: its shape {matrix.shape} does not fit the {size} components of y0.")
    return matrix


def rate_of(given: object, takes_rate: Array) -> Array | None:
    if given is None:
        if takes_rate.any():
            warn("initial_rate: an order above 1 needs y'(0), and 0 is taken. Give initial_rate to say so.")
        return None
    if isinstance(given, list | tuple):
        given = [0.0 if value is None else value for value in given]
    rate = finite_numbers(given, "initial_rate", "one, or one for each component")
    if len(rate) == 1 and takes_rate.any():
        return rate * takes_rate
    if len(rate) != len(takes_rate) or rate[~takes_rate].any():
        raise InputError(
            "initial_rate: give one value for each component, with 0 or None for those of order 1 or less, "
            "whose rate follows from the equation."
        )
    return rate


def output_times(spellings: dict[str, object], end: float) -> Array | None:
    given = {place: times for place, times in spellings.items() if times is not None}
    if len(given) > 1:
        raise InputError("t_eval: it is another name for times. Give one of the two.")
    if not given:
        return None
    place, times = given.popitem()
    values = finite_numbers(times, place, "a list")
    rise = not np.iscomplexobj(values) and (np.diff(values) > 0).all()
    if not rise or values[0] < 0 or values[-1] > end * (1 + 1e-12):
        raise InputError(f"{place}: they must rise, and lie between 0 and the end, {end:g}.")
    return values


def finite_numbers(given: object, place: str, form: str, deepest: int = 1) -> Array:
    values = np.atleast_1d(as_array(given))
    is_numeric = values.dtype.kind in "iufc" and values.size and values.ndim <= deepest
    if not (is_numeric and np.isfinite(values).all()):
        raise InputError(
            f"{place}: {given!r:.80} cannot be used. Give finite numbers: {form}".rstrip(": ") + "."
        )
    return values.astype(complex if values.dtype.kind == "c" else float)
