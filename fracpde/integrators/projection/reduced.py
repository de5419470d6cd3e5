"""The projected model as a system for the integrator, and the way from its states back to the mesh."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.integrators.projection.galerkin import Galerkin, TrialSpace
from fracpde.system.components import Components
from fracpde.system.constraints import Constraints
from fracpde.system.equation import Equation, System
from fracpde.system.projected import Separation
from fracpde.system.terms import Impulses, Support


@dataclass(frozen=True)
class ProjectedSystem(System):
    """One equation, which holds equally many unknowns for each of the `fields`."""

    fields: int = field(default=1, kw_only=True)

    is_on_mesh: ClassVar[bool] = False

    @cached_property
    def blocks(self) -> Components:
        return Components(self.nodes, self.fields)


class _PrescribedRows(NamedTuple):
    """The rows of a field's prescribed nodes, as  orthonormal @ rows."""

    orthonormal: Array
    rows: dict[int, Array]
    """By the number of the block, and by −1 for the load."""


class ReducedModel:
    """The projection onto the first `sizes` vectors of each basis.

    A field's unknowns are its given coefficients, scaled to the size of their vectors, and its values at the
    nodes of its basis. So the integrator controls the error at nodes, as it does on the mesh. Unknowns that
    are held at zero fill up each field. `with_inflows`, their rows hold the equations of the prescribed
    nodes, so that their residuals give what flows in there.
    """

    def __init__(self, system: System, galerkin: Galerkin, sizes: Sequence[int], with_inflows: bool) -> None:
        self._galerkin, self._sizes, self.spaces = galerkin, sizes, galerkin.spaces
        self._coordinates = [_coordinates(*pair) for pair in zip(self.spaces, sizes, strict=True)]
        self._inflow_rows = [self._prescribed_rows(row, with_inflows) for row in range(len(sizes))]
        counts = [matrix.shape[1] for matrix in self._coordinates]
        extras = [part.orthonormal.shape[1] for part in self._inflow_rows]
        width = max(count + extra for count, extra in zip(counts, extras, strict=True))
        self._size = width * len(sizes)
        self._own = [slice(k * width, k * width + count) for k, count in enumerate(counts)]
        self._free = [slice(own.stop - size, own.stop) for own, size in zip(self._own, sizes, strict=True)]
        extra_rows = [np.arange(own.stop, own.stop + n) for own, n in zip(self._own, extras, strict=True)]
        self._extra = extra_rows
        self._prescribed = np.delete(np.arange(self._size), np.r_[tuple(self._free)])
        self._residuals = [np.searchsorted(self._prescribed, rows) for rows in extra_rows]
        self.system = ProjectedSystem((self._equation(),), system.data_functionals, fields=len(sizes))

    def coefficients(self, states: Array) -> list[Array]:
        """Return each field's coefficients in its trial space, for reduced states along the last axis."""
        return [states[..., own] @ matrix.T for own, matrix in zip(self._own, self._coordinates, strict=True)]

    def lift(self, coefficients: Sequence[Array]) -> Array:
        """Return the state on the mesh."""
        return np.array([space.lift(own) for space, own in zip(self.spaces, coefficients, strict=True)])

    def products(self, functionals: Matrix) -> Array:
        """Return the matrix that takes the joined coefficients to these functionals of the flat state."""
        size, parts = functionals.shape[1] // len(self.spaces), []
        for row, space in enumerate(self.spaces):
            own = csr_array(functionals[:, row * size : (row + 1) * size])
            parts += [own @ vector for vectors in space.vectors() for vector in vectors]
        return np.array(parts).T

    def constraint_residuals(self, reduced: Array) -> tuple[Array, ...]:
        """Return the residuals at each field's prescribed nodes, from those of the reduced equation."""
        pairs = zip(self._inflow_rows, self._residuals, strict=True)
        return tuple(part.orthonormal @ reduced[rows] for part, rows in pairs)

    def _prescribed_rows(self, row: int, is_wanted: bool) -> _PrescribedRows:
        own = self.spaces[row].field
        nodes = own.equation.prescribed[: None if is_wanted else 0]
        parts = {-1: own.loads.shapes[:, nodes].toarray().T}
        for number, block in enumerate(self._galerkin.blocks):
            if block.row == row:
                rows, space = block.matrix[nodes], self.spaces[block.column]
                images = [rows @ vector for vectors in space.vectors() for vector in vectors]
                parts[number] = np.array(images).T @ self._coordinates[block.column]
        is_owned = nodes < (ranks.current().owned or np.inf)
        orthonormal, triangle = ranks.factorised(np.hstack(list(parts.values())) * is_owned[:, None])
        ends = np.cumsum([part.shape[1] for part in parts.values()])
        return _PrescribedRows(orthonormal, dict(zip(parts, np.hsplit(triangle, ends[:-1]), strict=True)))

    def _tested(self, row: int, projected: Array, number: int) -> Array:
        """Return the columns of a block or of a load, with a row for every unknown."""
        size, given = self._sizes[row], len(self.spaces[row].given)
        columns = np.zeros((self._size, projected.shape[1]))
        columns[self._free[row]] = self._coordinates[row][given : given + size, given:].T @ projected[:size]
        columns[self._extra[row]] = self._inflow_rows[row].rows[number]
        return columns

    def _equation(self) -> Equation:
        stiffness, memory = np.zeros((self._size, self._size)), []
        for number, block in enumerate(self._galerkin.blocks):
            columns = self._tested(block.row, block.projected @ self._coordinates[block.column], number)
            own, given = self._own[block.column], len(self.spaces[block.column].given)
            if block.is_symmetric:  # Rounding must not look like advection.
                square = columns[self._free[block.row], given:]
                square[:] = (square + square.T) / 2
            if block.term:
                memory.append(replace(block.term, support=Support(np.r_[own], csr_array(columns))))
            else:
                stiffness[:, own] += columns
        starts, volumes = np.zeros((2, self._size)), np.full(self._size, np.nan)
        for space, own, free, matrix in zip(
            self.spaces, self._own, self._free, self._coordinates, strict=True
        ):
            starts[:, own] = np.linalg.solve(matrix[: matrix.shape[1]], space.starts.T[: matrix.shape[1]]).T
            volumes[free] = np.square(matrix[:, len(space.given) :]).sum(axis=0)
        volumes[self._prescribed] = np.nanmin(volumes)
        shapes = np.hstack([self._tested(row, loads, -1) for row, loads in enumerate(self._galerkin.loads)])
        loads = [space.field.loads for space in self.spaces]
        return Equation(
            name="projection",
            mass=csr_array(diags_array(volumes)),
            memory=tuple(term for term in memory if not term.is_on_flux),
            flux_memory=tuple(term for term in memory if term.is_on_flux),
            impulses=tuple(self._impulses()),
            stiffness=csr_array(stiffness),
            initial=starts[0],
            initial_rate=starts[1],
            load=_Sum(shapes, loads) if shapes.any() else None,
            constraints=Constraints(
                self._prescribed,
                _Sum(self._prescribed_shapes(), [space.field.values for space in self.spaces]),
            ),
            singles={
                name: each._replace(node=free.start + number)
                for space, free in zip(self.spaces, self._free, strict=True)
                for number, (name, each) in enumerate(space.field.equation.singles.items())
            },
        )

    def _impulses(self) -> Iterator[Impulses]:
        """Each reads a single node, which has an unknown of its own."""
        for row, (space, free) in enumerate(zip(self.spaces, self._free, strict=True)):
            equation, shapes = space.field.equation, self._tested(row, self._galerkin.loads[row], -1)
            nodes = [each.node for each in equation.singles.values()]
            for k, each in enumerate(equation.impulses, -len(equation.impulses)):
                yield each._replace(node=free.start + nodes.index(each.node), shape=shapes[:, k])

    def _prescribed_shapes(self) -> Array:
        shapes = []
        for space, own, matrix in zip(self.spaces, self._own, self._coordinates, strict=True):
            for k in range(space.field.values.shapes.shape[0]):
                shapes.append((self._prescribed == own.start + k) / matrix[k, k])
        return np.array(shapes).T


class _Sum:
    """The columns of `shapes` times the amplitudes of the data, as a function of time."""

    def __init__(self, shapes: Array, data: Sequence[Separation]) -> None:
        is_constant = np.concatenate([np.arange(1 + len(part.amplitudes)) == 0 for part in data])
        self._constant, self._shapes = shapes[:, is_constant].sum(axis=1), shapes[:, ~is_constant]
        self._amplitudes = [amplitude for part in data for amplitude in part.amplitudes]

    def __call__(self, t: float) -> Array:
        if not self._amplitudes:
            return self._constant
        return self._constant + self._shapes @ [amplitude(t) for amplitude in self._amplitudes]


def _coordinates(space: TrialSpace, size: int) -> Array:
    """Return the matrix from a field's unknowns to its coefficients."""
    given = len(space.given)
    peaks = np.abs(ranks.at(space.given, space.peaks).diagonal())
    matrix = np.zeros((len(space), given + size))
    matrix[:given, :given] = np.diag(1 / np.maximum(peaks, 1e-100))
    at_nodes = space.at_nodes(space.basis.nodes[:size])[:, given : given + size]
    matrix[given : given + size, given:] = np.linalg.inv(at_nodes)
    return matrix
