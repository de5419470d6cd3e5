"""A reaction, from its formula at the nodes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.expressions.formula import Formula
from fracpde.expressions.linear import linear_parts
from fracpde.expressions.tree import ZERO
from fracpde.pointdata.load import amplitude_of
from fracpde.pointdata.sample import Sample
from fracpde.pointdata.undershoot import Function, undefined_below, with_undershoot
from fracpde.system.projected import LinearReaction, Separation
from fracpde.system.terms import Reaction, Support

Guard = Callable[[Function], Function]
Overwrite = Callable[[Array, Array, float], None]
"""`overwrite(values, state, t)` replaces the values at some nodes."""


def nodal_reaction(
    formula: Formula,
    sample: Sample,
    initial: Mapping[str, Array],
    lowest: Mapping[str, float],
    support: Support | None,
    on_jumps: Callable[[Formula, Guard], Overwrite] | None = None,
) -> Reaction:
    """Return the reaction at the points of `sample`, which are the nodes of the support.

    `lowest` has the `lower_limits` of the fields. `on_jumps` serves the nodes at which the formula jumps.
    """
    rows = {name: row for row, name in enumerate(initial) if name in formula.names}
    peaks = {name: ranks.maximum(float(initial[name].max())) for name in rows}

    def at_nodes(part: Formula, guard: Guard) -> Callable[[Array, float], Array]:
        bound = guard(part.bind(sample.variables))
        overwrite = on_jumps(part, guard) if on_jumps else None
        # An expression of the fields is computed anew at each call, so its result need not be copied.
        is_computed = bool(part.node.operation and part.names.intersection(rows)) and not part.is_opaque

        def evaluate(state: Array, t: float) -> Array:
            values = result = bound({"t": t, **{name: state[row] for name, row in rows.items()}})
            if not (is_computed and _is_own_array(result, len(sample))):
                values = np.empty(len(sample))
                values[:] = result
            assert isinstance(values, np.ndarray)
            if overwrite:
                overwrite(values, state, t)
            return values

        return evaluate

    slopes = [slope for name in rows if (slope := formula.derivative(name))]

    @cache  # Only some integrators ask for derivatives, and binding them takes time and memory.
    def bound_slopes() -> list[Callable[[Array, float], Array]]:
        return [at_nodes(slope, partial(undefined_below, lowest)) for slope in slopes]

    def derivatives(state: Array, t: float) -> Array:
        return np.array([slope(state, t) for slope in bound_slopes()]).reshape(len(rows), len(sample))

    values = at_nodes(formula, partial(with_undershoot, lowest=lowest, peaks=peaks))

    def fixed(part: Formula) -> Array:
        return at_nodes(part, lambda function: function)(np.zeros((len(initial), len(sample))), 0.0)

    exact = derivatives if len(slopes) == len(rows) else None
    return Reaction(
        values, tuple(rows.values()), support, exact, partial(_linear, formula, list(rows), fixed)
    )


def _is_own_array(values: Array | float, size: int) -> bool:
    return (
        isinstance(values, np.ndarray)
        and values.base is None
        and (values.shape, values.dtype) == ((size,), float)
    )


def _linear(formula: Formula, fields: list[str], fixed: Callable[[Formula], Array]) -> LinearReaction | None:
    """`fixed` evaluates a formula of position at the reaction's nodes."""
    given, coefficients, rest = linear_parts(formula.node, fields)
    terms = replace(formula, node=given).separate() if rest == ZERO else None
    if terms is None:
        return None
    constant = fixed(Formula.of_number(0.0, formula.place))
    slopes = [fixed(replace(formula, node=coefficients.get(name, ZERO))) for name in fields]
    shapes, amplitudes = [constant], []
    for in_time, in_space in terms:
        if "t" in in_time.names:
            shapes.append(fixed(in_space))
            amplitudes.append(amplitude_of(in_time))
        else:
            constant += amplitude_of(in_time)(0.0) * fixed(in_space)
    if not np.isfinite([*slopes, *shapes]).all():
        return None
    separation = Separation(csr_array(np.array(shapes)), amplitudes)
    return LinearReaction(np.reshape(slopes, (len(fields), len(constant))), separation)
