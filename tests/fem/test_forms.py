"""What our subclass of scikit-fem's `AbstractBasis` assumes of that library."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot

from fracpde.fem.basis import Basis
from fracpde.fem.forms import BatchBasis, ShapeFunction, assemble
from fracpde.fem.space import Space
from fracpde.mesh.read import as_mesh


def basis_on(mesh):
    cells = Space(as_mesh(mesh)).cells()
    return Basis(cells, *cells.kind.quadrature(4))


def test_assembly_reads_only_these_attributes_and_hands_the_shape_functions_to_the_form_unchanged():
    read, received = set(), set()

    class Spy(BatchBasis):
        def __getattribute__(self, name):
            read.add(name)
            return super().__getattribute__(name)

    def form(u, v, _):
        received.update(map(type, (u, v)))
        return u.value * v.value

    skfem.BilinearForm(form).assemble(Spy(basis_on(skfem.MeshTri())))
    assert read - {"_source"} <= {"N", "Nbfun", "nelems", "dx", "basis", "element_dofs", "default_parameters"}
    assert received == {ShapeFunction}


@pytest.mark.parametrize("mesh", [skfem.MeshTri(), skfem.MeshQuad(), skfem.MeshTet(), skfem.MeshHex()])
def test_an_unsymmetric_form_gives_the_matrix_of_the_librarys_own_basis(mesh):
    mesh = mesh.refined()
    basis = basis_on(mesh)
    assert np.array_equal(basis.space.coordinates[: mesh.dim()], mesh.p)
    ours = assemble(lambda u, v: (u.value + u.grad[0]) * v.value + (u.grad * v.grad).sum(axis=0), basis)
    form = skfem.BilinearForm(lambda u, v, _: (u + u.grad[0]) * v + dot(u.grad, v.grad))
    np.testing.assert_allclose(
        ours.toarray(), form.assemble(skfem.Basis(mesh, mesh.elem())).toarray(), atol=1e-14
    )
