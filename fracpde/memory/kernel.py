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

_SLOW_RATES, _FLATNESS = np.logspace(-30, 0, 31), 1e-7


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

    def tempered(self, rate: float) -> "Kernel":
        """Return the law whose kernel in time has the further factor exp(−rate · t)."""
        if not rate:
            return self
        return Kernel(
            tuple(power._replace(tempering=power.tempering + rate) for power in self.powers),
            tuple(replace(symbol, tempering=symbol.tempering + rate) for symbol in self.symbols),
            self.variable and replace(self.variable, tempering=self.variable.tempering + rate),
        )

    def dual(self, place: str) -> "Kernel":
        """Return s/K(s), the same law as it acts on the flux. For orders up to 1."""
        if len(self.powers) == 1 and not self.is_tempered:
            return Kernel((Power(1 - self.order, 1 / self.powers[0].weight),))
        return Kernel((), (Symbol(f"s/{self!r}", place, lambda s: s / self(s)),))

    def finite_capacity(self) -> float:
        """Return K(s)/s at s = 0, without the terms for which that is infinite."""
        total = sum(w * shift ** (order - 1) for order, w, shift in self.powers if shift or order == 1)
        for symbol in self.symbols:
            # A formula may lose its digits at the smallest s, so its first flat stretch counts.
            values = symbol(_SLOW_RATES) / _SLOW_RATES
            with np.errstate(all="ignore"):
                changes = np.nan_to_num(np.abs(np.diff(values) / values[1:]), nan=np.inf)
            total += values[1:][changes < _FLATNESS][:1].sum()
        return float(total)

    def in_powers(self, shortest: float, longest: float, accuracy: float) -> "Kernel":
        """Return it with each symbol fitted between these times by powers of the orders 0 and 1."""
        powers = list(self.powers)
        for symbol in self.symbols:
            # Tempering the fit keeps its relative accuracy however far the kernel has fallen.
            rates, weights, slope = modes_of_symbol(
                replace(symbol, tempering=0.0), shortest, longest, accuracy
            )
            rates = rates + symbol.tempering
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
