"""Memory laws, as Laplace symbols."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gamma, hyp1f1

from fracpde.arrays import Array
from fracpde.memory.fitted_symbol import modes_of_symbol
from fracpde.memory.spectrum import Modes, modes_of_powers
from fracpde.memory.variable_order import VariableOrder
from fracpde.model.laws.symbol import Symbol


class Power(NamedTuple):
    """The symbol  weight · s (s + tempering)^(order − 1)."""

    order: float
    weight: float = 1.0
    tempering: float = 0.0


@dataclass(frozen=True)
class Kernel:
    """K(s), a sum of powers and of the user's own symbols. The Caputo derivative is the single power s^α."""

    powers: tuple[Power, ...]
    symbols: tuple[Symbol, ...] = ()
    """Each is of order up to 1."""
    variable: VariableOrder | None = None
    """If the order changes with time, this is the true law, and K only tells its size at the start."""

    @classmethod
    def of_terms(
        cls, powers: Iterable[tuple[float, float, float]], symbols: Iterable[Symbol] = ()
    ) -> "Kernel":
        return cls(tuple(Power(*power) for power in powers), tuple(symbols))

    @classmethod
    def of_variable_order(cls, law: VariableOrder) -> "Kernel":
        order, weight = (float(values.mean()) for values in law.at(0.0))
        return cls((Power(max(order, 0.05), weight or 1.0, law.tempering),), variable=law)

    @classmethod
    def of_order(cls, order: float) -> "Kernel":
        return cls((Power(order),))

    @property
    def order(self) -> float:
        return max((power.order for power in self.powers), default=0.0)

    @property
    def is_local(self) -> bool:
        """Whether it is a sum of ordinary derivatives, which need no history."""
        return all(power.order == round(power.order) for power in self.powers) and not (
            self.is_tempered or self.variable
        )

    @property
    def is_tempered(self) -> bool:
        return bool(self.symbols) or any(power.tempering and power.order != 1 for power in self.powers)

    def scaled(self, factor: float) -> "Kernel":
        powers = tuple(power._replace(weight=factor * power.weight) for power in self.powers)
        return Kernel(
            powers, tuple(replace(symbol, weight=factor * symbol.weight) for symbol in self.symbols)
        )

    def in_powers(self, shortest: float, longest: float, accuracy: float) -> "Kernel":
        """Return it with each symbol fitted between these times by powers of the orders 0 and 1."""
        powers = list(self.powers)
        for symbol in self.symbols:
            rates, weights, slope = modes_of_symbol(symbol, shortest, longest, accuracy)
            powers += [Power(1.0, slope), *map(partial(Power, 0.0), weights.tolist(), rates.tolist())]
        return Kernel(tuple(powers))

    def __call__(self, s: ArrayLike) -> Array:
        s = np.asarray(s)
        parts = [weight * s * (s + shift) ** (order - 1) for order, weight, shift in self.powers]
        return np.sum([*parts, *(symbol(s) for symbol in self.symbols)], axis=0)

    def up_to_first_order(self) -> "Kernel":
        return Kernel(tuple(power for power in self.powers if power.order <= 1), self.symbols)

    def split_at_first_order(self) -> tuple["Kernel", "Kernel", "Kernel"]:
        """Return low and high with K(s) = low(s) + s · high(s), both of order up to 1, and the part of low
        that the tempering of orders above 1 has added:  s (s + μ)^(α−1) = (s + μ) · s (s + μ)^(α−2)."""
        high = tuple(power._replace(order=power.order - 1) for power in self.powers if power.order > 1)
        damping = tuple(Power(order, weight * shift, shift) for order, weight, shift in high if shift)
        return Kernel(self.up_to_first_order().powers + damping, self.symbols), Kernel(high), Kernel(damping)

    def modes(self, shortest: float, longest: float, accuracy: float) -> Modes:
        """Return relaxation modes that match a kernel of order up to 1 between these times, to this
        relative accuracy."""
        return modes_of_powers(
            self.in_powers(shortest, longest, accuracy).powers, shortest, longest, accuracy
        )

    def mean(self, t: float) -> float:
        """Return the mean of k over (0, t), where K(∂t)(u − u0) = ∫ k(t − s) u'(s) ds. For orders up to 1."""
        return float(
            sum(
                weight * t**-order / gamma(2 - order) * hyp1f1(1 - order, 2 - order, -shift * t)
                for order, weight, shift in self.powers
            )
        )
