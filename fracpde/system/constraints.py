"""The linear constraints on the unknowns of a field: prescribed values, ties, and the ghosts of a rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix


class Ties(NamedTuple):
    """The constraints that u/scale is the same at each of `nodes` as at its master, which is free.

    The equation of a tied node is added to that of its master, so that what leaves one enters the other.
    """

    nodes: Indices
    masters: Indices
    scale: Array
    """A positive number at every node, such that diffusion is symmetric in u/scale."""


@dataclass(frozen=True, eq=False)
class Constraints:
    """All methods act along the last axis. The free unknowns w are u/scale, and zero at the `nodes`."""

    nodes: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    """Those whose own equations are dropped: the prescribed ones, and the tied ones."""
    values: Callable[[float], Array] | None = None
    """Gives the value at each of these nodes, and zero at a tied one. None stands for zeros."""
    ties: Ties | None = None

    @classmethod
    def stacked(cls, parts: Sequence["Constraints"], size: int) -> "Constraints":
        """Return the constraints of several vectors of this size that stand one after the other."""
        ties = None
        if any(part.ties for part in parts):
            none = Ties(np.empty(0, np.intp), np.empty(0, np.intp), np.ones(size))
            pairs = enumerate(part.ties or none for part in parts)
            shifted = [(nodes + k * size, masters + k * size, scale) for k, (nodes, masters, scale) in pairs]
            ties = Ties(*map(np.concatenate, zip(*shifted, strict=True)))

        def values(t: float) -> Array:
            return np.concatenate([p.values(t) if p.values else np.zeros(len(p.nodes)) for p in parts])

        return cls(np.concatenate([part.nodes + k * size for k, part in enumerate(parts)]), values, ties)

    @property
    def given(self) -> Indices:
        """The nodes whose values are prescribed, and not tied."""
        return np.setdiff1d(self.nodes, self.ties.nodes) if self.ties else self.nodes

    @property
    def masters(self) -> Indices:
        """The free nodes that take the equations of others."""
        return self.ties.masters if self.ties else np.empty(0, np.intp)

    @property
    def only_prescribe(self) -> bool:
        """Whether no unknown is a copy of another, so that dropping rows and columns imposes them."""
        return not (self.ties or ranks.is_shared())

    def at(self, t: float) -> Array | None:
        return None if self.values is None else self.values(t)

    def level(self, size: int) -> Array:
        """Return a field that is at rest under diffusion: 1, unless it is partitioned at an interface."""
        return self.ties.scale if self.ties else np.ones(size)

    def impose(self, u: Array, values: Array | None = None) -> None:
        """Set the prescribed values, by default to zero, and from them the tied nodes and the ghosts."""
        u[..., self.nodes] = 0 if values is None else values
        self._tie(u)
        ranks.update_ghosts(u)  # A rank need not hold the facets that prescribe its outer ghosts.

    def impose_on_changes(self, changes: Array, u: Array, values: Array) -> None:
        """Make u + changes obey the constraints, without rounding the changes of the free nodes."""
        changes[..., self.nodes] = values - u[self.nodes]
        ranks.update_ghosts(changes)
        if self.ties:
            self._tie(after := u + changes)
            changes[..., self.ties.nodes] = after[..., self.ties.nodes] - u[self.ties.nodes]

    def fold(self, residual: Array) -> Array:
        """Add the entries of the tied nodes to those of their masters, in place."""
        if self.ties:
            np.add.at(residual.T, self.ties.masters, residual.T[self.ties.nodes])
        return residual

    def scaled(self, w: Array) -> Array:
        """Return w · scale, which is w itself without ties."""
        return w * self.ties.scale if self.ties else w

    def free(self, u: Array) -> Array:
        """Return the free unknowns of a field."""
        w = u / self.ties.scale if self.ties else u.copy()
        w[..., self.nodes] = 0
        ranks.update_ghosts(w)
        return w

    def trial(self, w: Array) -> Array:
        """Return the field for these free unknowns, with zero prescribed values."""
        self._tie(u := self.scaled(w))
        return u

    def test(self, w: Array) -> Array:
        """Return the weight of each node's equation, for these weights of the free equations."""
        if self.ties:
            w = w.copy()
            w[..., self.ties.nodes] = w[..., self.ties.masters]
        return w

    def balanced(self, matrix: Matrix) -> Matrix:
        """Return a similar matrix, which is symmetric if only a partition made this one unsymmetric."""
        if not self.ties:
            return matrix
        roots = np.sqrt(self.ties.scale)
        return csr_array(diags_array(1 / roots) @ matrix @ diags_array(roots))

    def reduced(self, matrix: Matrix) -> Matrix:
        """Return the matrix of the free unknowns, with the identity in the other rows and columns."""
        is_fixed = np.zeros(matrix.shape[0], bool)
        is_fixed[self.nodes] = True
        if self.ties:
            free = np.flatnonzero(~is_fixed)
            places = np.r_[free, self.ties.masters], np.r_[free, self.ties.nodes]
            test = csr_array((np.ones(len(places[0])), places), shape=matrix.shape)
            trial = csr_array(diags_array(self.ties.scale) @ test.T)
            return csr_array(test @ matrix @ trial + diags_array(is_fixed.astype(float)))
        if not len(self.nodes):
            return matrix
        # The sparse products above would take longer.
        is_dropped = is_fixed[matrix.indices] | np.repeat(is_fixed, np.diff(matrix.indptr))
        kept = csr_array((np.where(is_dropped, 0, matrix.data), matrix.indices, matrix.indptr), matrix.shape)
        nodes = np.arange(len(is_fixed) + 1, dtype=matrix.indptr.dtype)
        return kept + csr_array((is_fixed.astype(float), nodes[:-1], nodes), matrix.shape)

    def _tie(self, u: Array) -> None:
        if self.ties:
            nodes, masters, scale = self.ties
            u[..., nodes] = u[..., masters] * (scale[nodes] / scale[masters])
