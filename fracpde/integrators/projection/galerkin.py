"""Galerkin's projection of the linear fields, kept up to date while their bases grow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.matrices import is_symmetric
from fracpde.backends.vectors import add_combination, dots
from fracpde.errors import FracpdeError
from fracpde.integrators.projection.basis import Basis
from fracpde.integrators.projection.linear import LinearField
from fracpde.system.terms import MemoryTerm

_START_ROUNDING = 1e-14


class TrialSpace:
    """The vectors of which a field is a combination: first those with given coefficients, then the basis.

    The given ones are the shapes of the prescribed values, and then what the others cannot represent of the
    initial value and of the initial rate. The coefficients of those two are zero after the start.
    """

    def __init__(self, field: LinearField, basis: Basis) -> None:
        self.field, self.basis = field, basis
        equation, count = field.equation, field.values.shapes.shape[0]
        rate = np.zeros_like(equation.initial) if equation.initial_rate is None else equation.initial_rate
        starts = np.array([equation.initial, rate])
        in_basis = basis.coefficients(field.constraints.free(starts))
        self.given = np.zeros((count + 2, len(rate)))
        self.given[:count, equation.prescribed] = field.values.shapes.toarray()
        ranks.update_ghosts(self.given[:count])
        try:
            at_start = field.values.at(0.0)
        except FracpdeError:  # Data need not be finite at the start.
            at_start = np.zeros(count)
        self.given[count:] = starts - field.constraints.trial(in_basis @ basis.vectors)
        self.given[count] -= at_start @ self.given[:count]
        self._starts = np.hstack([[at_start, np.zeros(count)], np.eye(2), in_basis])
        # What rounding leaves of a start that the basis holds is dropped, to keep the given vectors short.
        noise = _START_ROUNDING * np.abs(starts).max(axis=1, keepdims=True)
        if not ranks.is_shared() and (np.abs(field.constraints.free(self.given[count:])) <= noise).all():
            self._support: Indices | slice = equation.prescribed
            self.given[count:, np.delete(np.arange(len(rate)), equation.prescribed)] = 0
        else:
            self._support = slice(None)
        self._given_there = self.given[:, self._support]
        self._level = field.constraints.level(len(rate))
        self.peaks = [ranks.peak(vector) for vector in self.given]

    def __len__(self) -> int:
        return len(self.given) + len(self.basis)

    @property
    def starts(self) -> Array:
        """The coefficients of the initial value and of the initial rate."""
        return np.pad(self._starts, ((0, 0), (0, len(self) - self._starts.shape[1])))

    def vectors(self, first: int = 0) -> Iterator[Array]:
        """Yield the vectors from this one on, in batches."""
        if first < len(self.given):
            yield self.given[first:]
        for start in range(max(first - len(self.given), 0), len(self.basis), 8):
            yield self.field.constraints.trial(self.basis.vectors[start : start + 8])

    def lift(self, coefficients: Array) -> Array:
        """Return the field for each row of coefficients."""
        count, w = len(self.given), np.zeros((*coefficients.shape[:-1], self.given.shape[1]))
        add_combination(coefficients[..., count:], self.basis.vectors, w)
        u, nodes = self.field.constraints.trial(w), self._support
        u[..., nodes] += coefficients[..., :count] @ self._given_there
        return u

    def products(self, rows: Array) -> Array:
        """Return the product of each row with each vector."""
        rows, constraints = ranks.without_ghosts(rows), self.field.constraints
        free = constraints.fold(constraints.scaled(rows))
        return ranks.total(
            np.hstack([rows[:, self._support] @ self._given_there.T, dots(free, self.basis.vectors)])
        )

    def at_nodes(self, nodes: Sequence[int] | Indices) -> Array:
        """Return the vectors at nodes that are free or prescribed, with a row for each node."""
        scale = ranks.at(self._level, nodes)
        return np.vstack([ranks.at(self.given, nodes), ranks.at(self.basis.vectors, nodes) * scale]).T

    def samples(self) -> Array:
        """Return the vectors at so many nodes that the largest value there stands for the maximum norm."""
        return self.at_nodes([*self.peaks, *self.basis.nodes])


@dataclass
class Block:
    """A matrix of the equation of field `row` that acts on field `column`, through a memory or directly."""

    row: int
    column: int
    term: MemoryTerm | None
    matrix: Matrix
    is_symmetric: bool
    projected: Array
    """Its shape is (the basis of `row`, the trial space of `column`)."""


class Galerkin:
    """The equations of each field, tested with its basis."""

    def __init__(self, fields: Sequence[LinearField], bases: Sequence[Basis]) -> None:
        self.spaces = [TrialSpace(*pair) for pair in zip(fields, bases, strict=True)]
        self.blocks: list[Block] = []
        for row, field in enumerate(fields):
            parts: list[tuple[int, MemoryTerm | None, Matrix]] = [(row, *term) for term in field.memory]
            parts += [(column, None, matrix) for column, matrix in field.blocks.items()]
            for column, term, matrix in parts:
                symmetric = column == row and ranks.everywhere(
                    is_symmetric(field.constraints.balanced(matrix))
                )
                self.blocks.append(Block(row, column, term, matrix, symmetric, np.empty((0, 0))))
        self.loads = [np.empty((0, field.loads.shapes.shape[0])) for field in fields]
        """For each field, a column for each shape of its load."""
        self.update()

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(space.basis) for space in self.spaces)

    def update(self) -> None:
        """Take in the vectors that the bases have gained."""
        for block in self.blocks:
            tests, trials = self.spaces[block.row], self.spaces[block.column]
            rows, columns = block.projected.shape
            grown = np.empty((len(tests.basis), len(trials)))
            grown[:rows, :columns] = block.projected
            for start in range(rows, len(grown), 8):
                weights = tests.field.constraints.test(tests.basis.vectors[start : start + 8])
                grown[start : start + 8] = trials.products(applied_to_rows(block.matrix.T, weights))
            if rows and block.is_symmetric:
                grown[:rows, columns:] = grown[rows:, len(trials.given) : columns].T
            elif rows:
                for vectors in trials.vectors(columns):
                    images = ranks.without_ghosts(
                        tests.field.constraints.fold(applied_to_rows(block.matrix, vectors))
                    )
                    products = ranks.total(dots(images, tests.basis.vectors[:rows]))
                    grown[:rows, columns : columns + len(images)] = products.T
                    columns += len(images)
            block.projected = grown
        for row, space in enumerate(self.spaces):
            new = space.basis.vectors[len(self.loads[row]) :]
            loads = [
                ranks.total(space.field.loads.shapes @ space.field.constraints.test(vector))
                for vector in ranks.without_ghosts(new)
            ]
            self.loads[row] = np.vstack([self.loads[row], *loads])


def applied_to_rows(matrix: Matrix, rows: Array) -> Array:
    """Return the product of the matrix with each row."""
    images = np.empty((len(rows), matrix.shape[0]))
    for row, image in zip(rows, images, strict=True):
        image[:] = matrix @ row
    return images
