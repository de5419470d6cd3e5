"""The groups of unknowns that share an error scale, and their norms. Like all that sums, they span ranks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array


class SingleNode(NamedTuple):
    """A node that is a component by itself, as one that holds a well-mixed volume and not the field."""

    node: int
    least_share: float
    """Its scale is at least this share of the field's, or it would chase the first traces that arrive."""


class Components:
    """A flat state of `size` entries in `blocks` equal parts, of which the `singles` are taken out."""

    def __init__(self, size: int, blocks: int, singles: Mapping[str, SingleNode] | None = None) -> None:
        self.size, self.blocks, self.singles = size, blocks, singles or {}
        self._nodes = [each.node for each in self.singles.values()]
        self._hosts = [node * blocks // size for node in self._nodes]
        self._shares = np.array([each.least_share for each in self.singles.values()])

    def __len__(self) -> int:
        return self.blocks + len(self._nodes)

    def norms(self, values: Array) -> Array:
        """Return the maximum norm of each component, in a state or over several that follow each other."""
        if self.blocks == self.size and values.size == self.size:
            return np.abs(values.ravel())
        return ranks.maximum(self._reduced(np.maximum, np.abs(values)))

    def relative(self, values: Array, scales: Array) -> float:
        """Return the largest of those norms in units of the scales."""
        if self.blocks == self.size:
            return float((np.abs(values) / scales).max())
        return float((self.norms(values) / scales).max())

    def extremes(self, values: Array) -> Array:
        """Return the largest value of each component, and minus the least."""
        if self.blocks == self.size:
            return np.array([values.ravel(), -values.ravel()])
        return ranks.maximum(
            np.array([self._reduced(np.maximum, each, -np.inf) for each in (values.copy(), -values)])
        )

    def sums(self, values: Array) -> Array:
        return ranks.total(self._reduced(np.add, values.copy()))

    def by_entry(self, scales: Array) -> Array:
        """Return for each entry of a flat state the number of its component."""
        entries = scales[: self.blocks].repeat(self.size // self.blocks)
        entries[self._nodes] = scales[self.blocks :]
        return entries

    def raise_singles(self, scales: Array) -> Array:
        """Give each single node at least its share of the scale of its block, in place."""
        if self._nodes:
            scales[self.blocks :] = np.maximum(scales[self.blocks :], self._shares * scales[self._hosts])
        return scales

    def _reduced(self, operation: np.ufunc, values: Array, neutral: float = 0) -> Array:
        """This overwrites `values`."""
        rows = values.reshape(-1, self.size)
        if self._nodes:
            singles, rows[:, self._nodes] = operation.reduce(rows[:, self._nodes]), neutral
        blocks = operation.reduce(ranks.own(rows.reshape(len(rows), self.blocks, -1)), axis=(0, 2))
        return np.concatenate([blocks, singles]) if self._nodes else blocks


def largest(values: Array) -> float:
    """Return the largest entry of an array that consists of whole vectors."""
    return ranks.maximum(float(ranks.owned_entries(values).max()))


def row_norms(rows: Array) -> Array:
    """Return the maximum norm of each row, which is right at the ghosts too."""
    return ranks.maximum(np.abs(rows).max(axis=-1))


def total(values: Array) -> float:
    return ranks.total(float(ranks.owned_entries(values).sum()))


def inner(first: Array, second: Array) -> float:
    """Return the real part of the inner product of two arrays that consist of whole vectors."""
    return ranks.total(float(np.vdot(ranks.owned_entries(first), ranks.owned_entries(second)).real))


def is_finite(values: Array) -> bool:
    return ranks.everywhere(np.isfinite(values).all())
