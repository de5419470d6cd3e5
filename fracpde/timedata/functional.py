"""The interface by which the integrators learn how the data change in time."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array

SIDE = 1e-11
"""Times that differ by this share lie on either side of a jump."""


class Partition(NamedTuple):
    """The times, each array sorted, between which a function of t is smooth and resolved."""

    jumps: Array
    kinks: Array
    """The switches at which it is continuous."""
    features: Array
    """The edges of panels that resolve the rest, such as a smooth pulse."""
    integral: float
    """An estimate of ∫ |f| dt."""
    peak: tuple[float, float]
    """The largest |f| that was seen, and its time."""
    is_piecewise_constant: bool = False
    noise: float = 0.0
    """The relative error that comes from reading moving data at only a few points."""

    def edges(self) -> Array:
        return np.unique(np.concatenate([self.jumps, self.kinks, self.features]))


class DataFunctional(ABC):
    """A scalar function of t that changes whenever one datum of the problem does.

    `place` is the datum's key. It `is_source` if it only adds to the load: a source, a flux or a well's rate.
    """

    is_sequence = False
    """Whether it is a long sequence of unrelated states, for which a few sampled times cannot stand."""

    def __init__(self, place: str, is_source: bool) -> None:
        self.place, self.is_source = place, is_source

    def __call__(self, t: float) -> float:
        return float(self.values(np.array([t]))[0])

    def regime(self, t: float) -> int:
        """Return a number that changes when the datum alters the Jacobian too much for an old one to serve.

        With a Jacobian that is far too stiff at a few nodes, Newton's iteration only seems to converge.
        """
        return 0

    @abstractmethod
    def values(self, times: Array) -> Array:
        """Evaluate it at a flat array of times. What is not finite counts as zero."""

    @abstractmethod
    def partition(self, times: Array, breakpoints: Sequence[float]) -> Partition:
        """Analyse it up to the last of the `times`. A Python function is sampled at all of them."""


class Load(ABC):
    """A vector that depends on time, and is a sum of parts that each come from one datum."""

    @abstractmethod
    def __call__(self, t: float) -> Array: ...

    @abstractmethod
    def split(self, places: Collection[str]) -> tuple["Load | None", "Load"]:
        """Return the part that varies in time with the data at these places, or None, and the rest."""

    @abstractmethod
    def weighted_sums(self, times: Array, weights: Array) -> Array:
        """Return Σ_k weights[i, k] load(times[k]) for each row i. What is not finite counts as zero."""


class TimeAverage(NamedTuple):
    """A quadrature rule that stands for the values, at one step, of the data at some places."""

    places: frozenset[str]
    times: Array
    weights: Array


def is_same_regime(functionals: Sequence[DataFunctional], first: float, second: float) -> bool:
    return all(each.regime(first) == each.regime(second) for each in functionals)
