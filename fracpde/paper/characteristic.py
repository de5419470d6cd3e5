"""The characteristic function of the semi-implicit schemes on the unit circle, and its zeros inside.

For D^α y = A y + B y with A implicit, B extrapolated and the penalty κ, it is

    det(diag ω(z) − diag(τ^α) V(z)),   V(z) = A + B − (B + κ)(1 − z)^q.

A zero with |z| < 1 is a solution that grows like z^(−n). Such zeros are counted by the argument principle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError
from fracpde.memory.convolution.weights import Weights
from fracpde.memory.kernel import Kernel

# The circle is drawn in, and A + B moved left, by this relative amount. Neutral modes, such as a
# conserved total, then count as stable whichever way rounding falls.
_MARGIN = 1e-12
_LOG_TINY_ANGLE = -100.0
_REFINEMENTS = 60


@dataclass(frozen=True)
class Arc:
    """Points z = exp(iθ) of the circle. |θ| is held as its logarithm, since at a small order
    ω(z) ≈ (−iθ)^α is still far from zero when θ underflows."""

    sign: Array
    log_angle: Array

    @classmethod
    def circle(cls, log_closest: float, count: int) -> "Arc":
        """Once round from z = 1, with `count` even steps a side and as many that shrink towards z = 1."""
        even = np.log(np.linspace(0, np.pi, count + 1)[8:])
        half = np.r_[-np.geomspace(-log_closest, -even[0], count, endpoint=False), even]
        return cls(np.repeat([1.0, -1.0], len(half)), np.r_[half, half[::-1]])

    def middles(self, index: Array) -> "Arc":
        return Arc(self.sign[index], (self.log_angle[index] + self.log_angle[index + 1]) / 2)

    def insert(self, index: Array, new: "Arc") -> "Arc":
        return Arc(np.insert(self.sign, index, new.sign), np.insert(self.log_angle, index, new.log_angle))

    @cached_property
    def _clipped(self) -> Array:
        return -np.expm1((1j * self.sign - _MARGIN) * np.exp(np.maximum(self.log_angle, _LOG_TINY_ANGLE)))

    def _shrink(self, power: float) -> Array:
        return np.exp(power * np.minimum(self.log_angle - _LOG_TINY_ANGLE, 0))

    def difference(self, power: int) -> Array:
        """(1 − z)^power."""
        return self._clipped**power * self._shrink(power)

    def symbol(self, weights: Weights) -> Array:
        return weights.symbol(self._clipped) * self._shrink(weights.kernel.order)


@dataclass(frozen=True)
class LinearScheme:
    """A scheme applied to a linear problem; the matrices are square, with a row for each order."""

    orders: Array
    linear: Array
    jacobian: Array
    kappa: Array
    family: str
    weight_order: int
    penalty_order: int

    @cached_property
    def _margins(self) -> Array:
        return _MARGIN * (abs(self.linear) + abs(self.jacobian)).sum(axis=1) + 1e-100

    def symbols(self, arc: Arc) -> Array:
        """ω(z) at τ = 1, of shape (points, components)."""
        orders, which = np.unique(self.orders, return_inverse=True)
        each = [Weights(Kernel.of_order(order), 1.0, self.family, self.weight_order) for order in orders]
        return np.array([arc.symbol(weights) for weights in each])[which].T

    def right_side(self, difference: Array) -> Array:
        """V at the points where (1 − z)^q takes these values."""
        settled = self.linear + self.jacobian - np.diag(self._margins)
        return settled - (self.jacobian + self.kappa) * difference[:, None, None]

    def scalar_sides(self, arc: Arc) -> tuple[Array, Array]:
        """ω(z) and V(z) of a single equation."""
        return self.symbols(arc)[:, 0], self.right_side(arc.difference(self.penalty_order))[:, 0, 0]

    def is_stable(self, log_step: float) -> bool:
        return _winding(lambda arc: self._log_determinant(arc, log_step), self.circle(log_step, 200)) == 0

    def circle(self, log_step: float, count: int) -> Arc:
        """Begins and ends so near z = 1 that the characteristic function has settled to its value there."""
        log_negligible = np.log(self._margins) - 7
        by_symbol = log_step + log_negligible / self.orders
        by_penalty = log_negligible - np.log(abs(self.jacobian + self.kappa).sum(axis=1) + self._margins)
        return Arc.circle(min(by_symbol.min(), by_penalty.min(), -10.0), count)

    def _log_determinant(self, arc: Arc, log_step: float) -> Array:
        # Each row is divided by max(1, τ^α), so that no step overflows.
        log_scales = self.orders * log_step
        symbols = self.symbols(arc) * np.exp(-np.maximum(log_scales, 0))
        scales = np.exp(np.minimum(log_scales, 0))[:, None]
        difference = arc.difference(self.penalty_order)
        size = len(self.orders)
        result = np.empty(len(symbols), complex)
        chunk = 1 + 2**20 // size**2
        for start in range(0, len(result), chunk):
            part = slice(start, start + chunk)
            matrices = -scales * self.right_side(difference[part])
            matrices[:, range(size), range(size)] += symbols[part]
            phase, log_size = np.linalg.slogdet(matrices)
            result[part] = log_size + 1j * np.angle(phase)
        return result


def _winding(logarithm: Callable[[Arc], Array], arc: Arc) -> int:
    """How often a function turns round zero."""
    return round(_changes(resolve(logarithm, arc, 0.5)[1]).imag.sum() / (2 * np.pi))


def resolve(logarithm: Callable[[Arc], Array], arc: Arc, largest_change: float) -> tuple[Arc, Array]:
    """Halve the steps along the circle wherever a function's logarithm changes fast; with its values."""
    values = logarithm(arc)
    for _ in range(_REFINEMENTS):
        if not np.isfinite(values).all():
            break
        fast = abs(_changes(values)) > largest_change
        if not fast.any():
            return arc, values
        # A double zero beside the middle of an interval shows only in the neighbouring ones.
        index = np.flatnonzero(np.convolve(fast, np.ones(3), "same"))
        middles = arc.middles(index)
        arc, values = arc.insert(index + 1, middles), np.insert(values, index + 1, logarithm(middles))
    raise ComputationError(
        "stability: the determinant vanishes on the unit circle to rounding, so the scheme is on the "
        "edge of stability. Try a slightly different step or κ."
    )


def _changes(logarithms: Array) -> Array:
    return np.diff(logarithms.real) + 1j * ((np.diff(logarithms.imag) + np.pi) % (2 * np.pi) - np.pi)


def critical_log_steps(scheme: LinearScheme) -> Array:
    """log τ, rising, for the steps at which a zero of a single equation crosses the circle: τ^α = ω/V > 0."""

    def quotient(arc: Arc) -> Array:
        symbol, right_side = scheme.scalar_sides(arc)
        return symbol / right_side

    arc = scheme.circle(0.0, 2000)
    above = quotient(arc).imag > 0
    index = np.flatnonzero(above[1:] != above[:-1])
    low, high = arc.log_angle[index], arc.log_angle[index + 1]
    for _ in range(50):
        middle = (low + high) / 2
        same = (quotient(Arc(arc.sign[index], middle)).imag > 0) == above[index]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    crossings = quotient(Arc(arc.sign[index], low))
    return np.sort(np.log(abs(crossings[crossings.real > 0]))) / scheme.orders[0]


def small_steps_are_stable(scheme: LinearScheme) -> bool:
    return scheme.is_stable(critical_log_steps(scheme).min(initial=0.0) - 1)


def largest_stable_step(scheme: LinearScheme) -> float:
    critical = critical_log_steps(scheme)
    if not small_steps_are_stable(scheme):
        return 0.0
    with np.errstate(over="ignore"):
        return float(np.exp(critical.min(initial=np.inf)))
