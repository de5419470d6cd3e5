"""Reactions that are undefined below zero, where a discrete front may still take a field.

A root has no value there. Monod's u / (K + u) has a pole at −K, beyond which it consumes without end.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import FracpdeError
from fracpde.expressions.formula import Formula
from fracpde.model.resolved import FieldModel, Piece
from fracpde.pointdata.sample import Sample, Variables

UNDERSHOOT = 0.5
"""How far below zero, relative to its largest value, a discrete front may take a coefficient or a field."""

_POLE_FRACTION = 0.9
"""A reaction reads its field down to this fraction of a negative pole."""

_LEVELS = np.r_[0, -np.geomspace(1.1e-24, 1.1e24, 400)]
_SIGN_CHANGES = 4
_JUST_ABOVE_ZERO = 1e-300  # not 0, for the sake of u * log(u)

Function = Callable[[Variables], Array | float]


def lower_limits(
    piece: Piece,
    models: Mapping[str, FieldModel],
    initial: Mapping[str, Array],
    sample_of: Callable[[Piece], Sample],
    compartments: Iterable[str] = (),
) -> dict[str, float]:
    """Find the lowest value of each field that this reaction may read.

    Only a field that starts above a repelling pole of its own reaction is limited, because the exact
    solution cannot cross that pole. `sample_of` gives a few scattered points of a piece, or none.
    """
    limits, variables = {}, [*models, *compartments]

    def pole_of(each: Piece, name: str) -> tuple[float, float] | None:
        formula = each.entries[0]
        return _pole(formula, sample_of(each), name, variables) if name in formula.names else None

    for name, model in models.items():
        if pole := pole_of(piece, name):
            own = filter(None, (pole_of(other, name) for other in model.reaction))
            if any(sign > 0 and initial[name].min() > _POLE_FRACTION * at for at, sign in own):
                limits[name] = _POLE_FRACTION * pole[0]
    return limits


def limits_of_rate(
    formula: Formula, sample: Sample, start: Mapping[str, Array], names: list[str]
) -> dict[str, float]:
    """Like `lower_limits`, for the rate of a wall, a well or a compartment, which reads these variables."""
    poles = {name: _pole(formula, sample, name, names) for name in names if name in start}
    return {name: _POLE_FRACTION * pole[0] for name, pole in poles.items() if pole and start[name].min() >= 0}


def with_undershoot(function: Function, lowest: Mapping[str, float], peaks: Mapping[str, float]) -> Function:
    """Make a reaction tolerate undershoots. `peaks` has the largest initial value of each field read."""

    def evaluate(variables: Variables) -> Array | float:
        if lowest:
            variables = {**variables, **{name: np.maximum(variables[name], lowest[name]) for name in lowest}}
        values = function(variables)
        if np.isfinite(values).all():
            return values
        raised = {
            name: np.maximum(variables[name], _JUST_ABOVE_ZERO)
            for name, peak in peaks.items()
            if np.min(variables[name])
            >= -UNDERSHOOT * max(peak, np.max(variables[name]), ranks.current().largest_known(name))
        }
        # The fields are first raised one at a time, because another may rightly be negative.
        for change in (*({name: u} for name, u in raised.items()), raised):
            values = np.where(np.isfinite(values), values, function({**variables, **change}))
        return values

    return evaluate if peaks else function


def undefined_below(lowest: Mapping[str, float], function: Function) -> Function:
    """Make a reaction's derivative nan where the reaction reads a limit in place of a field."""

    def evaluate(variables: Variables) -> Array | float:
        values = function(variables)
        for name, limit in lowest.items():
            values = np.where(variables[name] < limit, np.nan, values)
        return values

    return evaluate


def _pole(formula: Formula, sample: Sample, name: str, variables: list[str]) -> tuple[float, float] | None:
    """Find a negative pole in this field that depends on nothing else, and the sign just above it."""
    if name not in formula.names or not len(sample):
        return None

    def search(point: int, level: float, t: float) -> tuple[float, float] | None:
        def along(u: Array) -> Array:
            here = Sample({key: np.full(len(u), values[point]) for key, values in sample.variables.items()})
            others = {other: np.full(len(u), level) for other in variables}
            return here.bind(formula)({**others, name: u, "t": np.float64(t)})

        with suppress(FracpdeError):  # A user's function need not be defined there.
            return _first_pole(along)
        return None

    first = search(0, 0.31, 0.3)
    second = search(-1, 0.57, 0.7) if first else None
    return first if first and second and np.allclose(first, second, rtol=1e-3, atol=0) else None


def _first_pole(function: Callable[[Array], Array]) -> tuple[float, float] | None:
    """Find a change of sign near which the values grow under refinement. Near a root they shrink."""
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
