"""A memory term of a field that decays, at a fixed step.

With the rate k, the term is the kernel tempered by k, acting on  u + k ∫ u dt  in place of u.
"""

from collections.abc import Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.memory.convolution.quadrature import Memory, UniformMemory
from fracpde.memory.kernel import Kernel
from fracpde.model.options.method import Method
from fracpde.support.saving import Saved, restore_parts, save_parts


class DecayInput:
    """u + k ∫ u dt at the end of the next step, as  gain · u + offset.

    The integral inverts the scheme's own first derivative, so that a steady state is exact at any step.
    """

    def __init__(self, decay: float, like: Array, step: float, steps: int, method: Method) -> None:
        self.derivative = UniformMemory(Kernel.of_order(1), np.zeros_like(like), None, step, steps, method)
        self._share = decay / self.derivative.leading
        self.gain = 1 + self._share

    def offset(self) -> Array:
        return self.derivative.past() / -self.derivative.leading

    def append(self, u: Array) -> Array:
        """Take the step, and return the input at its end."""
        decayed = self._share * u + self.offset()
        self.derivative.append(decayed)
        return u + decayed


class DecayingMemory:
    """Implements `Memory` through that of the tempered kernel."""

    def __init__(self, tempered: Memory, source: DecayInput) -> None:
        self._tempered, self._input = tempered, source
        self._parts: dict[str, Memory] = {"tempered": tempered, "decayed": source.derivative}
        self.leading = tempered.leading * source.gain

    @property
    def nodal_keys(self) -> Sequence[str]:
        return [f"{name}.{key}" for name, part in self._parts.items() for key in part.nodal_keys]

    def past(self) -> Array:
        return self._tempered.past() + self._tempered.leading * self._input.offset()

    def append(self, u: Array) -> None:
        self._tempered.append(self._input.append(u))

    def save(self) -> dict[str, Array]:
        return save_parts(self._parts)

    def restore(self, saved: Saved) -> None:
        restore_parts(self._parts, saved)
