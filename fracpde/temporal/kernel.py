"""Memory laws, as Laplace symbols."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracpde.arrays import Array


class Power(NamedTuple):
    """The symbol  weight · s (s + tempering)^(order − 1)."""

    order: float
    weight: float = 1.0
    tempering: float = 0.0


@dataclass(frozen=True)
class Kernel:
    """A sum of powers, K(s). The Caputo derivative of order α is the single power s^α."""

    powers: tuple[Power, ...]

    @classmethod
    def of_order(cls, order: float) -> "Kernel":
        return cls((Power(order),))

    @property
    def order(self) -> float:
        return max(power.order for power in self.powers)

    @property
    def is_local(self) -> bool:
        """Whether it is a sum of ordinary derivatives, which need no history."""
        return all(power.order == round(power.order) for power in self.powers)

    @property
    def is_tempered(self) -> bool:
        return any(power.tempering and power.order != 1 for power in self.powers)

    def scaled(self, factor: float) -> "Kernel":
        return Kernel(tuple(power._replace(weight=factor * power.weight) for power in self.powers))

    def __call__(self, s: ArrayLike) -> Array:
        s = np.asarray(s)
        return np.sum([weight * s * (s + shift) ** (order - 1) for order, weight, shift in self.powers], axis=0)
