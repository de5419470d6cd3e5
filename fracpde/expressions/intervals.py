"""Interval arithmetic on expression trees: bounds of a formula over many boxes at once.

The bounds hold to rounding. They may be wider than the true range where a variable occurs more than once,
and they tighten as a box shrinks. Only those of the Mittag-Leffler function, where it is not monotone, are
estimated from samples.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from fracpde.arrays import Array
from fracpde.expressions import special, tree
from fracpde.expressions.operations import FUNCTIONS, Values
from fracpde.expressions.tree import Node

Box: TypeAlias = Mapping[str, tuple[Values, Values]]
"""The lowest and the highest value of each variable. All arrays broadcast against each other."""

_GAMMA_MINIMUM = 1.4616321449683623


class Bounds(NamedTuple):
    """The values of a formula on closed boxes. A truth value counts as 0 or 1."""

    low: Array
    high: Array
    smooth: Array
    """True where the box surely holds no jump, kink or pole, and no edge of a function's domain."""


def bounds(root: Node, box: Box) -> Bounds:
    """Bound a tree over boxes.

    Args:
        root: The tree, such as `formula.node`. A Python function in it is unbounded and never smooth.
        box: The range of each variable. One that is left out may take any value.

    Returns:
        Read-only arrays with the common shape of the box's entries.

    Example:
        >>> from fracpde.expressions.parser import parse
        >>> low, high, smooth = bounds(parse("abs(t - 1)", ""), {"t": (np.array([0, 2]), np.array([3, 3]))})
        >>> low.tolist(), high.tolist(), smooth.tolist()
        ([0.0, 1.0], [2.0, 2.0], [False, True])
    """
    done: dict[Node, Bounds] = {}
    nodes = list(tree.walk(root))
    last_reader = {argument: node for node in nodes for argument in node.arguments}
    with np.errstate(all="ignore"):
        for node in nodes:
            done[node] = node_bounds(node, [done[argument] for argument in node.arguments], box)
            for argument in node.arguments:
                if last_reader[argument] == node:
                    done.pop(argument, None)
    shape = np.broadcast_shapes(*(np.shape(end) for ends in box.values() for end in ends))
    return Bounds(*(np.broadcast_to(part, shape) for part in done[root]))


def node_bounds(node: Node, arguments: list[Bounds], box: Box) -> Bounds:
    """Bound one node, given the bounds of its arguments."""
    if node.value is not None:
        return _smooth(node.value, node.value)
    if node.operation is None:
        return _smooth(*box.get(min(node.names), (-np.inf, np.inf)))
    if node.operation.enclose is not None:
        low, high, smooth = node.operation.enclose(arguments[0].low, arguments[0].high)
    elif node.operation.name in _RULES:
        low, high, smooth = _RULES[node.operation.name](*arguments)
    else:
        return Bounds(np.array(-np.inf), np.array(np.inf), np.array(False))
    if node.operation.name not in _SELECTING:
        smooth = reduce(np.logical_and, (argument.smooth for argument in arguments), smooth)
    low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # This turns nan into no bound.
    return Bounds(low, high, smooth | (low == high))


def _smooth(low: Values, high: Values) -> Bounds:
    return Bounds(np.asarray(low, dtype=float), np.asarray(high, dtype=float), np.array(True))


def _hull(*values: Array) -> tuple[Array, Array]:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _add(a: Bounds, b: Bounds) -> Bounds:
    return _smooth(a.low + b.low, a.high + b.high)


def _multiply(a: Bounds, b: Bounds) -> Bounds:
    corners = [x * y for x in a[:2] for y in b[:2]]
    low, high = reduce(np.fmin, corners), reduce(np.fmax, corners)  # These skip the nan of 0 · inf.
    return _smooth(np.where(np.isnan(low), 0, low), np.where(np.isnan(high), 0, high))


def _inverse(a: Bounds) -> Bounds:
    regular = (a.low > 0) | (a.high < 0)
    low = np.where(regular | ((a.low == 0) & (a.high > 0)), 1 / a.high, -np.inf)
    return Bounds(low, np.where(regular | ((a.high == 0) & (a.low < 0)), 1 / a.low, np.inf), regular)


def _abs(a: Bounds) -> Bounds:
    return Bounds(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high), _excludes(a, 0))


def _excludes(a: Bounds, point: float) -> Array:
    return (a.low > point) | (a.high < point) | (a.low == a.high)


def _monotone(function: Callable[..., Values], start: float, end: float, a: Bounds) -> Bounds:
    """Bound a function that is monotone on its domain, from `start` to `end`."""
    low, high = _hull(*(np.asarray(function(np.clip(x, start, end))) for x in a[:2]))
    return Bounds(low, high, _excludes(a, start) & _excludes(a, end) if start > -np.inf else np.array(True))


def _steps(function: Callable[[Array], Array], a: Bounds) -> Bounds:
    low, high = function(a.low), function(a.high)
    return Bounds(low, high, low == high)


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    n = exponent.low
    whole = (n == exponent.high) & (n == np.round(n))
    odd, size = whole & (n % 2 == 1), _abs(base)
    low = np.where(odd, base.low, np.where(whole, size.low, np.maximum(base.low, 0)))
    high = np.where(odd, base.high, np.where(whole, size.high, np.maximum(base.high, 0)))
    low, high = _hull(*(x**y for x in (low, high) for y in exponent[:2]))
    pole = odd & (n < 0) & ~size.smooth
    return Bounds(
        np.where(pole, -np.inf, low), np.where(pole, np.inf, high), size.smooth | (whole & (n >= 0))
    )


def _floor_divide(a: Bounds, b: Bounds) -> Bounds:
    regular = (b.low > 0) | (b.high < 0)
    low, high = _hull(*(x // y for x in a[:2] for y in b[:2]))
    return Bounds(np.where(regular, low, -np.inf), np.where(regular, high, np.inf), regular & (low == high))


def _modulo(a: Bounds, b: Bounds) -> Bounds:
    if b.low.ndim == 0 and b.low == b.high:  # A constant period needs half the divisions.
        (first, low), (last, high) = np.divmod(a.low, b.low), np.divmod(a.high, b.low)
        smooth = first == last
    else:
        (low, high), smooth = _hull(*(x % y for x in a[:2] for y in b[:2])), _floor_divide(a, b).smooth
    return Bounds(
        np.where(smooth, low, np.minimum(b.low, 0)), np.where(smooth, high, np.maximum(b.high, 0)), smooth
    )


def _holds_phase(a: Bounds, phase: float, period: float) -> Array:
    return np.floor((a.high - phase) / period) >= np.ceil((a.low - phase) / period)


def _wave(function: Callable[[Array], Array], crest: float, a: Bounds) -> Bounds:
    low, high = _hull(function(a.low), function(a.high))
    has_trough, has_crest = (_holds_phase(a, phase, 2 * np.pi) for phase in (crest + np.pi, crest))
    return _smooth(np.where(has_trough, -1, low), np.where(has_crest, 1, high))


def _tan(a: Bounds) -> Bounds:
    pole = _holds_phase(a, np.pi / 2, np.pi)
    return Bounds(np.where(pole, -np.inf, np.tan(a.low)), np.where(pole, np.inf, np.tan(a.high)), ~pole)


def _atan2(y: Bounds, x: Bounds) -> Bounds:
    cut = (y.low <= 0) & (y.high >= 0) & (x.low <= 0)
    low, high = _hull(*(np.atan2(b, a) for b in y[:2] for a in x[:2]))
    smooth = ~cut | ((y.low == y.high) & (x.high < 0))
    return Bounds(np.where(smooth, low, -np.pi), np.where(smooth, high, np.pi), smooth)


def _hypot(*arguments: Bounds) -> Bounds:
    sizes = [_abs(argument) for argument in arguments]
    low = reduce(np.hypot, (size.low for size in sizes))
    return Bounds(low, reduce(np.hypot, (size.high for size in sizes)), low > 0)


def _bessel(name: str, a: Bounds) -> Bounds:
    """The second derivative is at most 1 in size, which bounds the distance from the chord."""
    low, high = _hull(*(np.asarray(special.from_scipy(name)(x)) for x in a[:2]))
    margin = (a.high - a.low) ** 2 / 8
    return _smooth(np.fmax(low - margin, -1), np.fmin(high + margin, 1))


def _gamma(a: Bounds) -> Bounds:
    """Between two poles |Γ| is convex, and the reflection formula bounds it from below."""
    gamma = special.from_scipy("gamma")
    low, high = _hull(np.asarray(gamma(a.low)), np.asarray(gamma(a.high)))
    pole = np.ceil(a.low) <= np.minimum(a.high, 0)
    sine = _abs(_wave(np.sin, np.pi / 2, _smooth(np.pi * a.low, np.pi * a.high))).high
    least = np.where(
        a.low > 0,
        gamma(np.clip(_GAMMA_MINIMUM, a.low, a.high)),
        np.pi / (sine * np.maximum(gamma(1 - a.low), gamma(1 - a.high))),
    )
    low, high = np.where(high > 0, least, low), np.where(high > 0, high, -least)
    return Bounds(np.where(pole, -np.inf, low), np.where(pole, np.inf, high), ~pole)


def _mittag_leffler(z: Bounds, alpha: Bounds, beta: Bounds) -> Bounds:
    def at(share: float) -> Array:
        points = (
            np.where(a.low == a.high, a.low, a.low + share * (a.high - a.low)) for a in (z, alpha, beta)
        )
        return np.asarray(special.mittag_leffler_or_nan(*points))

    fixed = (alpha.low == alpha.high) & (beta.low == beta.high)
    monotone = fixed & (((alpha.low <= 1) & (beta.low >= alpha.low)) | ((z.low >= 0) & (beta.low > 0)))
    low, high = _hull(*map(at, (0, 1) if monotone.all() else np.linspace(0, 1, 9)))
    margin = np.where(monotone, 0, (high - low) / 2)
    return _smooth(low - margin, high + margin)


def _truth(surely: Array, possibly: Array) -> Bounds:
    return Bounds(surely * 1.0, possibly * 1.0, surely == possibly)


def _not(a: Bounds) -> Bounds:
    return _truth(a.high == 0, a.low == 0)


def _equal(a: Bounds, b: Bounds) -> Bounds:
    return _truth((a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high))


def _where(condition: Bounds, then: Bounds, otherwise: Bounds) -> Bounds:
    either = (np.minimum(then.low, otherwise.low), np.maximum(then.high, otherwise.high), np.array(False))
    true, false = condition.low == 1, condition.high == 0
    return Bounds(
        *(np.where(true, a, np.where(false, b, c)) for a, b, c in zip(then, otherwise, either, strict=True))
    )


def _extreme(pick: Callable[[Array, Array], Array], *arguments: Bounds) -> Bounds:
    """Bound a minimum or a maximum. It is smooth where one smooth argument wins throughout."""

    def of_two(a: Bounds, b: Bounds) -> Bounds:
        low, high = pick(a.low, b.low), pick(a.high, b.high)
        apart = (a.high < b.low) | (b.high < a.low)
        return Bounds(low, high, (apart & np.where(low == a.low, a.smooth, b.smooth)) | (low == high))

    return reduce(of_two, arguments)


def _heaviside(a: Bounds, at_zero: Bounds) -> Bounds:
    return Bounds(np.heaviside(a.low, at_zero.low), np.heaviside(a.high, at_zero.high), _excludes(a, 0))


_DOMAINS = {
    **dict.fromkeys(
        ("exp", "expm1", "atan", "sinh", "tanh", "asinh", "erf", "erfc", "erfcx"), (-np.inf, np.inf)
    ),
    **dict.fromkeys(("sqrt", "log", "log2", "log10"), (0.0, np.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0)),
    "log1p": (-1.0, np.inf),
    "acosh": (1.0, np.inf),
}
_SELECTING = ("where", "min", "max", "clip")
"""These rules themselves decide which arguments must be smooth."""

_RULES: dict[str, Callable[..., Bounds]] = {
    **{name: partial(_monotone, FUNCTIONS[name].operation.apply, *ends) for name, ends in _DOMAINS.items()},
    **{name: partial(_steps, getattr(np, name)) for name in ("sign", "floor", "ceil")},
    **{name: partial(_bessel, name) for name in ("j0", "j1")},
    "sum": lambda *terms: reduce(_add, terms),
    "product": lambda *factors: reduce(_multiply, factors),
    "inverse": _inverse,
    "**": _power,
    "mod": _modulo,
    "//": _floor_divide,
    "abs": _abs,
    "cbrt": lambda a: Bounds(np.cbrt(a.low), np.cbrt(a.high), _excludes(a, 0)),
    "cosh": lambda a: _smooth(*np.cosh(_abs(a)[:2])),
    "sin": partial(_wave, np.sin, np.pi / 2),
    "cos": partial(_wave, np.cos, 0.0),
    "tan": _tan,
    "atan2": _atan2,
    "hypot": _hypot,
    "gamma": _gamma,
    "mittag_leffler": _mittag_leffler,
    "heaviside": _heaviside,
    "min": partial(_extreme, np.minimum),
    "max": partial(_extreme, np.maximum),
    "clip": lambda a, low, high: _extreme(np.minimum, _extreme(np.maximum, a, low), high),
    "where": _where,
    "number": lambda a: a,
    "not": _not,
    "and": partial(_extreme, np.minimum),
    "or": partial(_extreme, np.maximum),
    "<": lambda a, b: _truth(a.high < b.low, a.low < b.high),
    "<=": lambda a, b: _truth(a.high <= b.low, a.low <= b.high),
    ">": lambda a, b: _truth(a.low > b.high, a.high > b.low),
    ">=": lambda a, b: _truth(a.low >= b.high, a.high >= b.low),
    "==": _equal,
    "!=": lambda a, b: _not(_equal(a, b)),
}
