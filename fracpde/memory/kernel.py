"""Memory laws, as Laplace symbols."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gamma, hyp1f1

from fracpde.arrays import Array
from fracpde.memory.spectrum import Modes, modes_of_powers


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
        return max((power.order for power in self.powers), default=0.0)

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
        return np.sum(
            [weight * s * (s + shift) ** (order - 1) for order, weight, shift in self.powers], axis=0
        )

    def up_to_first_order(self) -> "Kernel":
        return Kernel(tuple(power for power in self.powers if power.order <= 1))

    def split_at_first_order(self) -> tuple["Kernel", "Kernel", "Kernel"]:
        """Return low and high with K(s) = low(s) + s · high(s), both of order up to 1, and the part of low
        that the tempering of orders above 1 has added:  s (s + μ)^(α−1) = (s + μ) · s (s + μ)^(α−2)."""
        high = tuple(power._replace(order=power.order - 1) for power in self.powers if power.order > 1)
        damping = tuple(Power(order, weight * shift, shift) for order, weight, shift in high if shift)
        return Kernel(self.up_to_first_order().powers + damping), Kernel(high), Kernel(damping)

    def modes(self, shortest: float, longest: float, accuracy: float) -> Modes:
        """Return relaxation modes that match a kernel of order up to 1 between these times, to this
        relative accuracy."""
        return modes_of_powers(self.powers, shortest, longest, accuracy)

    def mean(self, t: float) -> float:
        """Return the mean of k over (0, t), where K(∂t)(u − u0) = ∫ k(t − s) u'(s) ds. For orders up to 1."""
        return float(
            sum(
                weight * t**-order / gamma(2 - order) * hyp1f1(1 - order, 2 - order, -shift * t)
                for order, weight, shift in self.powers
            )
        )
