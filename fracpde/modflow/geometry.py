"""Matrices on the cells that share a face, and derivatives from them.

All vectors follow the layers, as MODFLOW's specific discharge does: a sloping layer counts as level.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.modflow.flow import DRY
from fracpde.modflow.grid import Grid

NEGLIGIBLE = 1e-9
"""A component below this share of its vector is left by the flow solver or by the digits of the vertices."""


class Derivatives(NamedTuple):
    """Matrices that take values in the cells to derivatives, from the wet neighbours alone."""

    gradient: list[Matrix]
    """At the centres, along each axis."""
    across: list[Matrix]
    """For either side of the faces within a layer: at right angles to the line between the centres."""
    biases: Array
    """Shape (2, faces). Each of `across` also holds this multiple of the derivative along that line."""


class Geometry:
    """`level` and `stacked` have the two cells of the faces within a layer and of those between layers."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.size, count = grid, len(grid), len(grid.faces.widths)
        self.first, self.second = grid.faces.cells
        self.level, self.stacked = grid.faces.cells[:, :count], grid.faces.cells[:, count:]
        own = np.arange(self.size, dtype=np.int32)
        places = np.r_[self.first, self.second, own], np.r_[self.second, self.first, own]
        self.neighbours = csr_array((np.arange(len(places[0]), dtype=np.int32), places))
        """The pattern. Each entry is its place among the arguments of `matrix`."""
        offsets = np.diff(grid.plan.centres[grid.polygons[self.level]], axis=0)[0].T
        self.lengths = np.hypot(*offsets)
        self.directions = np.where(np.abs(offsets) > NEGLIGIBLE * self.lengths, offsets / self.lengths, 0)
        self.halves = grid.faces.distances * (self.lengths / grid.faces.distances.sum(axis=0))
        """The parts of the line between two centres on either side of their face."""

    def thickness(self, saturation: Array) -> Array:
        return np.maximum(saturation, DRY) * (self.grid.top - self.grid.bottom)

    def is_wet(self, saturation: Array) -> Array:
        """Tell for each face whether the water of its two cells touches."""
        is_wet = (saturation[self.first] > DRY) & (saturation[self.second] > DRY)
        is_wet[len(self.lengths) :] &= (
            saturation[self.stacked[1]] > 1 - 1e-6
        )  # Newton's smoothing leaves that.
        return is_wet

    def sums(self, cells: Indices, values: Array) -> Array:
        """Add a value of each face to both its cells."""
        return np.bincount(cells.ravel(), np.tile(values, 2), self.size).astype(float, copy=False)

    def matrix(self, forward: Array, backward: Array, diagonal: Array) -> Matrix:
        """`forward` stands in the row of each face's first cell, and `backward` in that of its second."""
        pattern = self.neighbours
        entries = np.r_[forward, backward, diagonal][pattern.data].astype(float, copy=False)
        matrix = csr_array((entries, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)
        matrix.eliminate_zeros()
        return matrix

    def differences(self, forward: Array, backward: Array) -> Matrix:
        """Return the `matrix` with these entries whose rows sum to zero."""
        sums = np.bincount(self.first, forward, self.size) + np.bincount(self.second, backward, self.size)
        return self.matrix(forward, backward, -sums)

    def divergence(self, of_first: Array, of_second: Array) -> Matrix:
        """Return the loss of each cell, if  of_first · u_first + of_second · u_second  enters the first."""
        own = np.bincount(self.second, of_second, self.size) - np.bincount(self.first, of_first, self.size)
        return self.matrix(-of_second, of_first, own)

    def offsets(self, rows: Indices, columns: Indices, saturation: Array) -> Array:
        """Return the vectors (3, pairs) to the cells `rows` from their neighbours `columns`."""
        grid, thickness = self.grid, self.thickness(saturation)
        layers, centres = grid.nodes // len(grid.plan.centres), grid.plan.centres[grid.polygons]
        rises = np.sign(layers[columns] - layers[rows]) * (thickness[rows] + thickness[columns]) / 2
        return np.array([*(axis[rows] - axis[columns] for axis in centres.T), rises], np.float32)

    def derivatives(self, saturation: Array) -> Derivatives:
        is_wet = self.is_wet(saturation)
        return Derivatives(self._gradient(is_wet, self.thickness(saturation)), *self._across(is_wet))

    def _gradient(self, is_wet: Array, thickness: Array) -> list[Matrix]:
        """Fit it by least squares. The weights make it exact for a parabola on an uneven line."""
        count, directions = len(self.lengths), self.directions
        weighted = directions * (is_wet[:count] * self.grid.faces.widths / self.lengths)
        xx, xy, yy = (self.sums(self.level, weighted[i] * directions[j]) for i, j in ((0, 0), (0, 1), (1, 1)))
        determinant, trace = xx * yy - xy**2, xx + yy
        is_line = determinant <= NEGLIGIBLE * xx * yy  # The pseudo-inverse then serves.
        inverse = np.where(is_line, [[xx, xy], [xy, yy]], [[yy, -xy], [-xy, xx]])
        inverse /= np.where(is_line, np.where(trace > 0, trace**2, 1), determinant)
        weights = np.zeros((3, 2, len(is_wet)))
        for side, cells in enumerate(self.level):
            weights[:2, side, :count] = np.einsum("abf,bf->af", inverse[..., cells], weighted / self.lengths)
        drops = thickness[self.stacked].sum(axis=0) / 2
        sums = self.sums(self.stacked, is_wet[count:] / drops)
        weights[2, :, count:] = is_wet[count:] / -(drops**2) / np.where(sums > 0, sums, 1)[self.stacked]
        return [self.differences(ahead, -behind) for ahead, behind in weights]

    def _across(self, is_wet: Array) -> tuple[list[Matrix], Array]:
        """Interpolate between the slopes to a cell's other neighbours, with the weights of XT3D."""
        count = len(self.lengths)
        faces = np.flatnonzero(is_wet[:count])
        signed = (
            np.repeat([1, -1], len(faces)).astype(np.int8),
            (self.level[:, faces].ravel(), np.tile(faces, 2)),
        )
        around, matrices, biases = csr_array(signed, (self.size, count)), [], np.zeros((2, count))
        for side, cells in enumerate(self.level):
            pairs = around[cells].tocoo()
            (x, y), (u, v) = self.directions[:, pairs.row], self.directions[:, pairs.col] * pairs.data
            is_used = np.abs(sines := x * v - y * u) > NEGLIGIBLE
            face, other, sines, cosines = (
                each[is_used] for each in (pairs.row, pairs.col, sines, x * u + y * v)
            )
            # The slope to a neighbour counts the more, the nearer its middle is to the face.
            middle, half = self.lengths[other] / 2, self.halves[side, face] * (1 - 2 * side)
            spans = np.abs(sines) * np.sqrt(middle**2 + half**2 - 2 * middle * half * cosines)
            weights = (np.bincount(face, spans, count)[face] * (1 + 1e-10) - spans) * sines
            weights /= np.bincount(face, weights * sines, count)[face]
            biases[side], weights = np.bincount(face, weights * cosines, count), weights / self.lengths[other]
            columns = np.r_[self.level[:, other].sum(axis=0, dtype=np.int32) - cells[face], cells[face]]
            matrices.append(
                csr_array((np.r_[weights, -weights], (np.tile(face, 2), columns)), (count, self.size))
            )
        return matrices, biases
