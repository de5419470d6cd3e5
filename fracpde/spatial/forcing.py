"""Vectors that depend on time alone: loads, boundary values, given inflows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from math import isfinite, prod

import numpy as np
from scipy.sparse import csc_array, hstack

from fracpde.arrays import Array, Matrix
from fracpde.model.formula import Formula
from fracpde.spatial.basis import Basis
from fracpde.spatial.sampling import Sample, Variables, evaluate, not_finite

Part = tuple[Basis, csc_array]
"""Points, and the matrix from values there to the vector."""


@dataclass(frozen=True)
class _Unseparated:
    """Data that must be evaluated at every point, at every step."""

    sample: Sample
    factors: list[tuple[str, Callable[[Variables], Array]]]
    operator: Matrix

    def __call__(self, t: float, check: bool) -> Array:
        values = [function({"t": t}) for _, function in self.factors]
        if check:
            for (place, _), factor in zip(self.factors, values, strict=True):
                self.sample.require_finite(factor, place, t)
        return self.operator @ prod(values[1:], start=values[0])


class Forcing:
    """constant + Σ factor(t) · shape + what does not separate so."""

    def __init__(self, size: int) -> None:
        self._constant = np.zeros(size)
        self._factors: list[list[tuple[str, Callable[[Variables], Array | float]]]] = []
        self._columns: list[csc_array] = []
        self._shapes: Matrix | Array = np.empty((size, 0))
        self._unseparated: list[_Unseparated] = []

    def add(self, formulas: Sequence[Formula], parts: Iterable[Part]) -> None:
        """Add the product of the formulas, taken to the vector by each part's matrix."""
        if any(formula.constant == 0 for formula in formulas):
            return
        sums = [_terms(formula) for formula in formulas]
        if not all(sums):
            self._add_unseparated(formulas, parts)
            return
        terms = list(product(*sums))
        shapes = np.zeros((len(terms), len(self._constant)))
        for basis, operator in parts:
            for shape, term in zip(shapes, terms, strict=True):
                shape += operator @ np.ravel(prod(evaluate(in_space, basis) for _, in_space in term))
        for shape, term in zip(shapes, terms, strict=True):
            self._add_separated([in_time for in_time, _ in term if in_time is not None], shape)

    def _add_separated(self, factors: list[Formula], shape: Array) -> None:
        anywhere = Sample({axis: np.zeros(1) for axis in "xyz"})
        at_start = [anywhere.at_start(factor)[0] for factor in factors]
        if not any("t" in factor.names for factor in factors):
            self._constant += prod(at_start) * shape
        elif shape.any():
            self._factors.append([(factor.place, factor.bind({})) for factor in factors])
            self._columns.append(csc_array(shape[:, None]))

    def _add_unseparated(self, formulas: Sequence[Formula], parts: Iterable[Part]) -> None:
        samples, operators = [], []
        for basis, operator in parts:
            for formula in formulas:
                evaluate(formula, basis)
            samples.append(Sample.of(basis, formulas))
            operators.append(operator)
        if samples:
            sample = Sample.joined(samples)
            factors = [(formula.place, sample.bind(formula)) for formula in formulas]
            self._unseparated.append(_Unseparated(sample, factors, hstack(operators).tocsr()))

    def finish(self) -> "Forcing | None":
        """Ready for use, or None if it is zero at all times."""
        if self._columns:
            shapes = hstack(self._columns, format="csc")
            self._shapes = shapes.toarray(order="F") if 8 * shapes.nnz > prod(shapes.shape) else shapes
            self._columns = []
        return self if self._factors or self._unseparated or self._constant.any() else None

    def __call__(self, t: float, check: bool = True) -> Array:
        result = self._constant
        if not (self._factors or self._unseparated):
            return result
        t = np.float64(t)
        with np.errstate(all="ignore"):
            if self._factors:
                amplitudes = np.array([_amplitude(factors, t, check) for factors in self._factors])
                result = self._shapes.dot(amplitudes)
                result += self._constant
            for term in self._unseparated:
                result = result + term(t, check)
        return result


def _terms(formula: Formula) -> Sequence[tuple[Formula | None, Formula]]:
    """(Factor in time, factor in space) for each term; none if it does not separate."""
    return (formula.separate() or []) if "t" in formula.names else [(None, formula)]


def _amplitude(
    factors: list[tuple[str, Callable[[Variables], Array | float]]], t: float, check: bool
) -> float:
    amplitude = 1.0
    for place, function in factors:
        amplitude *= np.asarray(function({"t": t})).item()
        if check and not isfinite(amplitude):
            raise not_finite(place, f"is {amplitude}", t)
    return amplitude
