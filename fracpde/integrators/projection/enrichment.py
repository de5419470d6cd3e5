"""Grows the bases where the projected model is wrong in the Laplace domain.

The model is solved at complex points s that cover the reciprocals of the times that matter, once for each
input. Each point belongs to the nearest of a few real poles. The residuals of a pole's points are combined at
random, each relative to its solution, and one solve with that pole's factor turns them into a correction.
Its size estimates the error, and it becomes the next vector of the basis.

For one memory law and one input this gives the rational Krylov space of those poles. Unlike a recurrence, it
also serves several laws and inputs, inexact solves, and a basis that was built for other parameters.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.backends.interface import Backend
from fracpde.backends.threads import WorkerPool
from fracpde.integrators.projection.factors import PoleFactor
from fracpde.integrators.projection.galerkin import Galerkin, applied_to_rows
from fracpde.integrators.projection.linear import LinearField
from fracpde.system.components import row_norms
from fracpde.system.constrained_matrix import factorise_all

_DECADES_FOR_A_POLE, _FEWEST_POLES, _MOST_POLES = 2.0, 2, 6
_POINTS_FOR_A_POLE = 4
_LOWEST_POLE = 10.0
"""The lowest pole, times the end. The highest is the reciprocal of the shortest time that matters."""
_SPREAD = 5.0
"""A round serves the errors within this factor of the largest, but at least two and at most six."""
_HIGHEST_FREQUENCY = 6.0
"""The highest frequency, times the shortest time that matters."""
# A response is measured by how far it takes a field, unless that is next to nothing beside the field itself.
_LEAST_CHANGE = 1e-4
_FLOOR_SHARE, _LEAST_SIZE = 1e-8, 1e-280


class _Inputs(NamedTuple):
    """The data of the projected model, with a column for each input. The constant data are one input."""

    loads: list[Array]
    """For each field, the amplitude of each shape of its load."""
    given: Array
    """The given coefficients, among all coefficients."""
    starts: Array
    """The coefficients from which the memory counts."""


class Enrichment:
    """`shortest` and `end` bound the times that matter."""

    def __init__(
        self, galerkin: Galerkin, shortest: float, end: float, backend: Backend, pool: WorkerPool
    ) -> None:
        self._galerkin, self._pool, self._random = galerkin, pool, np.random.default_rng(0)
        fields = [space.field for space in galerkin.spaces]
        count = pole_count(fields, shortest, end)
        poles = np.geomspace(_LOWEST_POLE / end, 1 / shortest, count)
        self._limits = np.log([1 / end, *np.sqrt(poles[1:] * poles[:-1]), _HIGHEST_FREQUENCY / shortest])
        tasks = [partial(PoleFactor, fields, s, backend) for s in poles.tolist()]
        self._factors = factorise_all(tasks, len(fields[0].equation.initial), pool)
        self.factorisations, self.solves = count, 0
        self._errors = np.full((count, len(fields)), np.inf)
        self._corrections: Array = np.empty(0)

    def estimate(self) -> float:
        """Return an estimate of the largest relative error.

        It takes a solve for each of the worst pairs of a pole and a field. The others keep their last
        estimates, which more vectors are not likely to have made worse.
        """
        ranked = np.sort(self._errors, axis=None)
        least = max(min(ranked[-1] / _SPREAD, ranked[-2]), ranked[-_MOST_POLES:][0])
        poles, fields = np.nonzero(self._errors >= least)
        residuals, scales = self._residuals(self._points(poles), fields)
        jobs = [partial(self._factors[k].solve, rhs) for k, rhs in zip(poles, residuals, strict=True)]
        self._corrections = np.array(self._pool.run(jobs))
        self.solves += len(jobs)
        errors = row_norms(self._corrections[np.arange(len(fields)), fields])
        self._errors[poles, fields] = errors / (np.maximum(scales, errors) + _LEAST_SIZE)
        return float(self._errors.max())

    def extend(self) -> None:
        """Add the corrections of the last estimate to the bases."""
        for row, space in enumerate(self._galerkin.spaces):
            space.basis.extend(space.field.constraints.free(self._corrections[:, row]))
        self._galerkin.update()

    def _points(self, poles: Indices) -> Array:
        """Draw a row of points for each of these poles. A basis would learn points that stayed the same."""
        shares = np.arange(_POINTS_FOR_A_POLE) + self._random.random((len(poles), _POINTS_FOR_A_POLE))
        logarithms = (
            self._limits[poles, None] + np.diff(self._limits)[poles, None] * shares / _POINTS_FOR_A_POLE
        )
        # On this line the transform determines the solution up to the end, that of a wave too.
        return np.exp(self._limits[0]) + 1j * np.exp(logarithms)

    def _residuals(self, points: Array, fields: Indices) -> tuple[Array, Array]:
        """For each row of points, combine the residuals at random, each relative to the size of one field.

        Also return the size of that field on the same scale.
        """
        galerkin, inputs = self._galerkin, self._inputs()
        spaces, parts = galerkin.spaces, self._parts()
        solutions = np.array([[self._solve(s, inputs) for s in row] for row in points])
        changes = solutions - inputs.starts
        sizes = np.array(
            [
                _response(space.samples(), solutions[..., part, :], changes[..., part, :])
                for space, part in zip(spaces, parts, strict=True)
            ]
        )
        # Inputs and fields have units of their own. An input that hardly reaches a field counts for less.
        shares = (sizes / (sizes.max(axis=(1, 2, 3), keepdims=True) + _LEAST_SIZE)).max(axis=0)
        own = sizes[fields, np.arange(len(fields))]
        floors = _FLOOR_SHARE * shares * (own / (shares + _LEAST_SIZE)).max(axis=(1, 2), keepdims=True)
        weights = np.divide(1, np.maximum(own, floors), out=np.zeros_like(own), where=floors > _LEAST_SIZE)
        scales = (own * weights).max(axis=(1, 2))
        weights = weights * np.exp(2j * np.pi * self._random.random(weights.shape))
        pairs = zip(inputs.loads, spaces, strict=True)
        residuals = np.stack([(weights.sum(axis=1).real @ a.T) @ x.field.loads.shapes for a, x in pairs], 1)
        for column, (space, part) in enumerate(zip(spaces, parts, strict=True)):
            blocks = [block for block in galerkin.blocks if block.column == column]
            combined = [
                np.einsum(
                    "pq,pqk,pqnk->pn",
                    block.term.symbol(points),
                    weights,
                    solutions[..., part, :]
                    - np.multiply.outer(block.term.share_of_start(points), inputs.starts[part]),
                )
                if block.term
                else np.einsum("pqk,pqnk->pn", weights, solutions[..., part, :])
                for block in blocks
            ]
            lifted = np.split(space.lift(np.vstack(combined).real), len(blocks))
            for block, vectors in zip(blocks, lifted, strict=True):
                residuals[:, block.row] -= applied_to_rows(block.matrix, vectors)
        return residuals, scales

    def _parts(self) -> list[slice]:
        ends = np.cumsum([len(space) for space in self._galerkin.spaces]).tolist()
        return [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]

    def _inputs(self) -> _Inputs:
        spaces, parts = self._galerkin.spaces, self._parts()
        count = 2 + varying_inputs([space.field for space in spaces])
        loads, (given, starts), column = [], np.zeros((2, parts[-1].stop, count)), 2
        for space, part in zip(spaces, parts, strict=True):
            starts[part, :2] = space.starts.T
            loads.append(np.zeros((space.field.loads.shapes.shape[0], count)))
            for amplitudes, data in ((loads[-1], space.field.loads), (given[part], space.field.values)):
                amplitudes[0, 0] = 1
                for row in range(len(data.amplitudes)):
                    amplitudes[1 + row, column] = 1
                    column += 1
        return _Inputs(loads, given, starts)

    def _solve(self, s: complex, inputs: _Inputs) -> Array:
        """Return the coefficients of s û(s), as if each input were switched on at the start."""
        galerkin, parts = self._galerkin, self._parts()
        free = [
            np.arange(p.start + len(x.given), p.stop) for p, x in zip(parts, galerkin.spaces, strict=True)
        ]
        rows = [np.zeros((len(own), parts[-1].stop), complex) for own in free]
        sides = [(shapes @ a).astype(complex) for shapes, a in zip(galerkin.loads, inputs.loads, strict=True)]
        for block in galerkin.blocks:
            factor = block.term.symbol(s) if block.term else 1.0
            rows[block.row][:, parts[block.column]] += factor * block.projected
            if block.term:
                starts = block.term.share_of_start(s) * inputs.starts[parts[block.column]]
                sides[block.row] += factor * (block.projected @ starts)
        matrix, unknowns, solution = np.vstack(rows), np.concatenate(free), inputs.given.astype(complex)
        solution[unknowns] = np.linalg.solve(matrix[:, unknowns], np.vstack(sides) - matrix @ solution)
        return solution


def pole_count(fields: Sequence[LinearField], shortest: float, end: float) -> int:
    """Count the poles by the range of the steepest memory law, which is all that the space depends on."""
    kernels = [term.kernel for field in fields for term in field.equation.memory]
    decades = max(math.log10(kernel(1 / shortest) / kernel(1 / end)) for kernel in kernels)
    return min(max(round(decades / _DECADES_FOR_A_POLE), _FEWEST_POLES), _MOST_POLES)


def varying_inputs(fields: Sequence[LinearField]) -> int:
    return sum(len(field.loads.amplitudes) + len(field.values.amplitudes) for field in fields)


def _response(samples: Array, solutions: Array, changes: Array) -> Array:
    size, change = (np.abs(samples @ coefficients).max(axis=-2) for coefficients in (solutions, changes))
    return np.clip(change, _LEAST_CHANGE * size, size)
