"""The Caputo derivative of an order that changes with time.

It is taken over the whole past, with the order that holds now. The modes y_k' + λ_k y_k = u' do not depend on
the order, so one history serves all orders, and only the weights of the modes change:

    D^α u = slope(α) u' + Σ_k w_k(α) y_k.

As in `spectrum`, the weights come from the trapezoidal rule in log λ. Each of its two tails is moved onto a
few fixed rates by polynomial interpolation, in λ or in 1/λ, whose moments are geometric series.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from fracpde.arrays import Array
from fracpde.errors import InputError

_LOW_END, _HIGH_END = 0.1, 100.0
_MOST_TAIL_NODES = 8
_ORDER_ROUNDING, _LARGEST_WEIGHT = 1e-12, 1e300


@dataclass(frozen=True, eq=False)
class VariableOrder:
    """The term  weight · s (s + tempering)^(order − 1),  whose order or weight changes with time."""

    order: Callable[[float], Array]
    weight: Callable[[float], Array]
    """Both take t to one value, or both to one for each node."""
    tempering: float
    places: tuple[str, str]
    place: str
    """Of the two `places`, one that depends on time."""
    locate: Callable[[int], str] = str
    """Describes the position of a node."""

    @np.errstate(all="ignore")
    def at(self, t: float) -> tuple[Array, Array]:
        """Return the checked order and weight. A fault is bad input, which no shorter step would mend."""
        order, weight = self.order(t), self.weight(t)
        ranges = (
            (1 + _ORDER_ROUNDING, "between 0 and 1 in a term that changes with time"),
            (_LARGEST_WEIGHT, "finite and 0 or more"),
        )
        for values, place, (largest, rule) in zip((order, weight), self.places, ranges, strict=True):
            if not (is_good := (values >= -_ORDER_ROUNDING * (values is order)) & (values <= largest)).all():
                first = int(is_good.argmin())
                where = f" at {self.locate(first)}" if len(values) > 1 else ""
                raise InputError(f"{place}: at t = {t:.6g} it is {values[first]:.6g}{where}. Keep it {rule}.")
        return np.clip(order, 0, 1), weight

    def size(self, t: float) -> float:
        """Return a number that changes whenever the order or the weight does."""
        return float(self.symbol(math.e, t).mean())

    def symbol(self, s: complex, t: float) -> Array:
        order, weight = self.at(t)
        return weight * s * (s + self.tempering) ** (order - 1)


@dataclass(frozen=True)
class SharedModes:
    """Rates that serve all orders from 0 to 1 between two times, to a relative accuracy.

    Example:
        >>> from fracpde.memory.spectrum import Modes
        >>> shared = SharedModes(0.0, 1e-3, 1e3, 1e-8)
        >>> weights, slope = shared.weights(np.array([0.5]), np.ones(1))
        >>> round(float(Modes(shared.rates, weights[:, 0], slope[0])(4.0)), 7)
        2.0
    """

    tempering: float
    shortest: float
    longest: float
    accuracy: float

    @property
    def rates(self) -> Array:
        _, middle, nodes = self._grid()
        return self.tempering + np.r_[middle[0] * nodes, middle, middle[-1] / nodes[:0:-1]]

    def weights(self, order: Array, factor: Array) -> tuple[Array, Array]:
        """Return the weights, of shape (rates, entries), and the slopes, of these multiples of powers."""
        spacing, middle, nodes = self._grid()
        density = spacing / math.pi * np.sin(math.pi * np.minimum(order, 1 - order))
        shares = density * np.exp(np.log(middle)[:, None] * order)
        from_moments = np.linalg.inv(nodes ** np.arange(len(nodes))[:, None])

        def tail(exponent: Array) -> Array:
            """Return the weights at the nodes for  density · x^exponent  at x = e^−h, e^−2h, ..."""
            higher = density / np.expm1(spacing * (exponent + np.arange(1, len(nodes))[:, None]))
            return from_moments @ np.vstack([np.sinc(exponent) / exprel(spacing * exponent), higher])

        slow, fast = middle[0] ** order * tail(order), middle[-1] ** (order - 1) * tail(1 - order)
        weights = np.vstack([slow, shares, (fast[1:] * middle[-1] / nodes[1:, None])[::-1]])
        return weights * factor, fast[0] * factor

    def _grid(self) -> tuple[float, Array, Array]:
        """Return the spacing h in log λ, the rates of the trapezoidal rule, and the nodes of a tail."""
        spacing = math.pi**2 / math.log(4 / self.accuracy)
        first = math.floor(math.log(_LOW_END * (1 / self.longest + self.tempering)) / spacing)
        last = math.ceil(math.log(_HIGH_END * (1 / self.shortest + self.tempering)) / spacing)
        count = min(int(math.log(1 / self.accuracy) / 4) + 2, _MOST_TAIL_NODES)
        nodes = math.exp(-spacing) * (1 - np.cos(np.linspace(0, math.pi, count))) / 2
        return spacing, np.exp(spacing * np.arange(first, last + 1)), nodes
