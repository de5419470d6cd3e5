"""Bilinear forms, assembled by scikit-fem.

Its own `CellBasis` cannot stand for a surface or a line in space, nor for a batch of cells in our order of
the unknowns. So we give it one more subclass of its public `AbstractBasis`. Which of that class's attributes
assembly reads is not documented: tests/fem/test_forms.py names them, and compares with a `CellBasis`.
"""

from collections.abc import Callable
from typing import NamedTuple

from scipy.sparse import csr_array
from skfem import AbstractBasis, BilinearForm

from fracpde.arrays import Array, Matrix
from fracpde.fem.basis import Basis


class ShapeFunction(NamedTuple):
    """What a form receives as `u` or `v`. Here the axes are scikit-fem's: (elements, points)."""

    source: Basis
    number: int

    @property
    def value(self) -> Array:
        return self.source.values[self.number][None, :]

    @property
    def grad(self) -> Array:
        return self.source.gradients[self.number].mT


class BatchBasis(AbstractBasis):
    """A `Basis`, as scikit-fem sees it."""

    def __init__(self, source: Basis) -> None:
        self._source = source
        self.Nbfun, self.nelems, self.dx = len(source.values), len(source.elements), source.weights.T
        self.basis = [(ShapeFunction(source, number),) for number in range(self.Nbfun)]

    @property
    def N(self) -> int:
        return self._source.space.size

    @property
    def element_dofs(self) -> object:
        return self._source.element_dofs

    def default_parameters(self) -> dict[str, Array]:
        return {}


def assemble(form: Callable[[ShapeFunction, ShapeFunction], Array], basis: Basis) -> Matrix:
    """Assemble ∫ form(u, v) over the elements of the basis, for trial functions u and test functions v."""
    return csr_array(BilinearForm(lambda u, v, _: form(u, v)).assemble(BatchBasis(basis)))
