"""The linear constraints on the unknowns of a field."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices


class Ties(NamedTuple):
    """The constraints that u/scale is the same at each of `nodes` as at its master, which is free.

    The equation of a tied node is added to that of its master, so that what leaves one enters the other.
    """

    nodes: Indices
    masters: Indices
    scale: Array
    """A positive number at every node, such that diffusion is symmetric in u/scale."""

    @classmethod
    def stacked(cls, parts: Sequence["Ties | None"], size: int) -> "Ties | None":
        """Return the ties of several vectors of this size that stand one after the other."""
        if not any(parts):
            return None
        none = cls(np.empty(0, np.intp), np.empty(0, np.intp), np.ones(size))
        pairs = enumerate(part or none for part in parts)
        shifted = [(nodes + k * size, masters + k * size, scale) for k, (nodes, masters, scale) in pairs]
        return cls(*map(np.concatenate, zip(*shifted, strict=True)))

    def impose(self, u: Array) -> None:
        """Set the tied nodes, along the last axis, from their masters."""
        u[..., self.nodes] = u[..., self.masters] * (self.scale[self.nodes] / self.scale[self.masters])

    def fold(self, residual: Array) -> None:
        """Add the entries of the tied nodes, along the last axis, to those of their masters."""
        np.add.at(residual.T, self.masters, residual.T[self.nodes])
