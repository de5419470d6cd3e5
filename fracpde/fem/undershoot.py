"""Reactions that make no sense below zero, where a discrete front may yet take a field.

A root is undefined there. Monod's u / (K + u) is worse: past its pole it consumes what is not there.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import FracpdeError
from fracpde.fem.sampling import Sample, Variables
from fracpde.fem.signals import thinned
from fracpde.fem.space import Space
from fracpde.model.resolved import FieldModel, Piece

UNDERSHOOT = 0.5
"""How far below zero, relative to its largest value, a discrete front may take a coefficient or a field."""

_REACH = 0.9
"""The share of the way from zero to a pole that a reaction follows its field."""

_LEVELS = np.r_[0, -np.geomspace(1.1e-24, 1.1e24, 400)]
_SIGN_CHANGES = 4
_JUST_ABOVE_ZERO = 1e-300  # not 0, for the sake of u * log(u)

Function = Callable[[Variables], Array | float]


def fields_with_barrier(space: Space, models: Iterable[FieldModel], initial: Mapping[str, Array]) -> set[str]:
    """Those that start above a negative pole of their own reaction, which repels them."""
    return {
        model.name
        for model in models
        for piece in model.reaction
        if (pole := _pole(space, piece, model.name, initial))
        and pole[1] > 0
        and initial[model.name].min() > _REACH * pole[0]
    }


def floors(space: Space, piece: Piece, barred: set[str], fields: Iterable[str]) -> dict[str, float]:
    """The lowest value of each of the `barred` fields that this reaction is to see."""
    return {name: _REACH * pole[0] for name in barred if (pole := _pole(space, piece, name, fields))}


def tolerant(function: Function, lowest: Mapping[str, float], peaks: Mapping[str, float]) -> Function:
    """Safe from undershoots. `peaks` has the largest initial value of each field that it reads."""

    def evaluate(variables: Variables) -> Array | float:
        if lowest:
            variables = {**variables, **{name: np.maximum(variables[name], lowest[name]) for name in lowest}}
        values = function(variables)
        if np.isfinite(values).all():
            return values
        raised = {
            name: np.maximum(variables[name], _JUST_ABOVE_ZERO)
            for name, peak in peaks.items()
            if np.min(variables[name]) >= -UNDERSHOOT * max(peak, np.max(variables[name]))
        }
        # One at a time first: another field may be negative with good reason.
        for change in (*({name: u} for name, u in raised.items()), raised):
            values = np.where(np.isfinite(values), values, function({**variables, **change}))
        return values

    return evaluate if peaks else function


def _pole(space: Space, piece: Piece, name: str, fields: Iterable[str]) -> tuple[float, float] | None:
    """The negative pole in this field, unless it moves with anything else; and the sign just above it."""
    formula, cells = piece.entries[0], space.cells(piece.cells)
    if name not in formula.names or not len(cells):
        return None
    sample = Sample.of(thinned(cells), [formula])

    def search(point: int, level: float, t: float) -> tuple[float, float] | None:
        def along(u: Array) -> Array:
            here = Sample({key: np.full(len(u), values[point]) for key, values in sample.variables.items()})
            others = {other: np.full(len(u), level) for other in fields}
            return here.bind(formula)({**others, name: u, "t": np.float64(t)})

        with suppress(FracpdeError):  # A user's function need not be defined there.
            return _first_pole(along)
        return None

    first = search(0, 0.31, 0.3)
    second = search(-1, 0.57, 0.7) if first else None
    return first if first and second and np.allclose(first, second, rtol=1e-3, atol=0) else None


def _first_pole(function: Callable[[Array], Array]) -> tuple[float, float] | None:
    """A change of sign at which the values grow, rather than shrink, on a closer look."""
    values = function(_LEVELS)
    at_zero = values[0]
    coarse = values - at_zero
    for start in _sign_changes(coarse)[:_SIGN_CHANGES]:
        levels, values, k = _LEVELS, coarse, start
        for _ in range(3):
            levels = np.linspace(levels[k], levels[k + 1], 64)
            values = function(levels) - at_zero
            k = next(iter(_sign_changes(values)), 0)
        if np.abs(values[k : k + 2]).min() > 1e3 * np.abs(coarse[start : start + 2]).min():
            return float(levels[k]), float(np.sign(values[k]))
    return None


def _sign_changes(values: Array) -> list[int]:
    return np.flatnonzero(np.sign(values[:-1]) * np.sign(values[1:]) < 0).tolist()
