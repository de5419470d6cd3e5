"""Sums and maxima over the processes, or ranks, that share a mesh. In one process they change nothing.

Each rank owns some nodes, which come first in its vectors. The others are ghosts: copies of nodes that
other ranks own. A state has the right values at the ghosts too, but a residual only at the owned nodes.
Every function here that reaches other ranks must be called by all of them, in the same order. So any
decision that leads to a solve must rest on such results, and not on one rank's values.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

from fracpde.arrays import Array, Indices

T = TypeVar("T")
Numbers = TypeVar("Numbers", float, Array)

_NODES_OF_A_RANK = 2**40


class Ranks:
    """One process. The back end for MPI overrides what involves others."""

    rank, count = 0, 1
    is_shared = False
    owned: int | None = None
    """The number of nodes that this rank owns, or None if it owns all."""
    order: Indices | None = None
    """The node of the mesh for each entry of a vector, if it is shared."""

    def maximum(self, values: Any) -> Any:
        return values

    def total(self, values: Any) -> Any:
        return values

    def gathered(self, value: T) -> list[T]:
        return [value]

    def together(self) -> AbstractContextManager[None]:
        return nullcontext()

    def update_ghosts(self, values: Array) -> None:
        """One process has no ghosts."""

    def largest_known(self, field: str) -> float:
        """Return the largest value that the field has had on other ranks, as far as is known here."""
        return -math.inf

    def note_largest(self, field: str, values: Array) -> None:
        """Bring `largest_known` up to date."""


ALONE = Ranks()
_current: ContextVar[Ranks] = ContextVar("ranks", default=ALONE)
current = _current.get


@contextmanager
def among(ranks: Ranks) -> Iterator[None]:
    """Make the functions of this module refer to these ranks."""
    token = _current.set(ranks)
    try:
        yield
    finally:
        _current.reset(token)


def is_shared() -> bool:
    return current().is_shared


def together() -> AbstractContextManager[None]:
    """Return a context that all ranks leave in the same way: if one raises an error, all raise it."""
    return current().together()


def maximum(values: Numbers) -> Numbers:
    """Return the largest of each entry over the ranks. NaN may come back as infinity."""
    return cast(Numbers, current().maximum(values))


def minimum(values: Numbers) -> Numbers:
    return -maximum(-values)


def total(values: Numbers) -> Numbers:
    return cast(Numbers, current().total(values))


def anywhere(condition: object) -> bool:
    return bool(maximum(float(bool(condition))))


def everywhere(condition: object) -> bool:
    return not anywhere(not condition)


def gathered(value: T) -> list[T]:
    """Return the value of each rank."""
    return current().gathered(value)


def update_ghosts(values: Array) -> None:
    """Copy the owners' values to the ghosts. The array consists of whole vectors, one after the other."""
    current().update_ghosts(values)


def update_ghost_nodes(values: Array) -> None:
    """Like `update_ghosts`, for one vector in the order of the mesh's nodes."""
    if (order := current().order) is not None:
        update_ghosts(ordered := values[order])
        values[order] = ordered


def own(values: Array) -> Array:
    """Return the entries of the owned nodes, along the last axis."""
    owned = current().owned
    return values if owned is None else values[..., :owned]


def owned_entries(values: Array) -> Array:
    """Return the entries of the owned nodes in one row. The array consists of whole vectors."""
    order = current().order
    return (values if order is None else own(values.reshape(-1, len(order)))).ravel()


def without_ghosts(values: Array) -> Array:
    """Return the values with zeros at the ghosts, so that sums over all ranks count each node once."""
    if (owned := current().owned) is None:
        return values
    values = values.copy()
    values[..., owned:] = 0
    return values


def factorised(columns: Array) -> tuple[Array, Array]:
    """Return Q and R of a tall matrix, of which each rank holds some rows."""
    orthonormal, triangle = np.linalg.qr(columns)
    if not is_shared():
        return orthonormal, triangle
    triangles = gathered(triangle)
    mixing, common = np.linalg.qr(np.vstack(triangles))
    first = sum(map(len, triangles[: current().rank]))
    return orthonormal @ mixing[first : first + len(triangle)], common


def peak(vector: Array) -> int:
    """Return the node of the entry of largest size, as a number that `at` understands on every rank."""
    node = int(np.abs(own(vector)).argmax())
    return max(gathered((abs(float(vector[node])), node + _NODES_OF_A_RANK * current().rank)))[1]


def at(values: Array, nodes: Sequence[int] | Indices) -> Array:
    """Return the entries along the last axis at nodes that `peak` has found."""
    if not is_shared():
        return values[..., nodes]
    holders, places = np.divmod(np.array(nodes, np.int64), _NODES_OF_A_RANK)
    is_here = holders == current().rank
    return total(np.where(is_here, values[..., places * is_here], 0))


class _Repeated:
    def __init__(self, target: object) -> None:
        self._target = target

    def __getattr__(self, name: str) -> object:
        member = getattr(self._target, name)
        return among(ALONE)(member) if callable(member) else member


def repeated(target: T) -> T:
    """Wrap an object for a small problem that every rank solves by itself, to the same result."""
    return cast(T, _Repeated(target)) if is_shared() else target
