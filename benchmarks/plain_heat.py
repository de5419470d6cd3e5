"""The yardstick: the ordinary heat equation, written plainly. It has no reaction and writes nothing."""

import time

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass


def seconds_a_step(
    cells: int, steps: int, *, dimension: int = 2, fields: int = 2, step: float = 0.01
) -> float:
    """BDF2 with one default `splu` for each field. Assembly and factorisation are not counted."""
    axes = [np.linspace(0, 1, cells + 1)] * dimension
    mesh = (skfem.MeshTri if dimension == 2 else skfem.MeshTet).init_tensor(*axes)
    basis = skfem.Basis(mesh, mesh.elem())
    free = basis.complement_dofs(basis.get_dofs())
    M, A = (form.assemble(basis)[free][:, free] for form in (mass, laplace))
    factors = [splu((1.5 / step * M + A).tocsc()) for _ in range(fields)]
    initial = np.prod(np.sin(np.pi * mesh.p[:, free]), axis=0)
    states = [(initial, initial)] * fields
    begun = time.perf_counter()
    for _ in range(steps):
        states = [
            (factor.solve(M @ (2 * now - 0.5 * before) / step), now)
            for factor, (now, before) in zip(factors, states, strict=True)
        ]
    return (time.perf_counter() - begun) / steps
