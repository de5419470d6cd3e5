"""The lean step of a large mesh gives what the plain one does."""

import numpy as np
import pytest
import skfem
from scipy.sparse import csr_array
from skfem.models import laplace, mass

import fracpde as fp
from fracpde.backends import vectors
from fracpde.backends.serial.direct import sweeps
from fracpde.backends.serial.plan import plan_solves
from fracpde.memory.convolution import modes

FIELDS = {
    "u": fp.Field(
        order=0.4,
        diffusivity=1.0,
        reaction="-4*u**2*v",
        initial="1 + x",
        boundary={"left": fp.Dirichlet("t")},
    ),
    "v": fp.Field(order=0.9, diffusivity=0.1, reaction={"near": "u - v"}, initial="y > 0.5"),
    "w": fp.Field(order=0.7, diffusivity=0.1, initial="cos(3*x)"),
}
PROBLEM = fp.Problem(fp.rectangle(size=[1.0, 1.0], cells=[126, 126]), FIELDS, regions={"near": "x < 0.5"})


def test_long_vectors_take_the_same_steps_and_resume_to_the_bit(tmp_path, monkeypatch):
    options = {"step": 0.01, "every": 0.37, "method": {"kappa": {"u": 8.0, "v": 0.0, "w": 1.0}}}
    lean = fp.solve(PROBLEM, end=0.74, **options)
    fp.solve(PROBLEM, end=0.37, output=tmp_path, **options)
    resumed = fp.solve(PROBLEM, end=0.74, output=tmp_path, resume=True, **options)
    monkeypatch.setattr(vectors, "_LONG_VECTOR", 10**9)
    monkeypatch.setattr(modes, "_COMPILED_SIZE", 10**9)
    plain = fp.solve(PROBLEM, end=0.74, **options)
    for name in FIELDS:
        assert np.array_equal(resumed[name], lean[name])
        assert np.abs(lean[name] - plain[name]).max() < 1e-11


@pytest.mark.parametrize("velocity", [0.0, 3.0])
def test_a_rounded_factor_corrects_slow_modes_to_seven_digits(velocity, monkeypatch):
    monkeypatch.setattr(sweeps, "_FEWEST_BYTES_TO_ROUND", 0)
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 129)] * 2)
    basis = skfem.Basis(mesh, mesh.elem())
    flow = skfem.BilinearForm(lambda u, v, _: velocity * u.grad[0] * v)
    # The condition number is 1e7, so plain rounding would leave no digit of the constant.
    matrix = csr_array(laplace.assemble(basis) + flow.assemble(basis) + 0.01 * mass.assemble(basis))
    plan = plan_solves(matrix, dimension=2, solves=10_000)
    matrix = matrix[plan.order][:, plan.order]
    solver = sweeps.for_good_guesses(plan.factorise(matrix), matrix)
    assert isinstance(solver, sweeps.CorrectingSolver)
    exact = 2 + np.cos(np.pi * mesh.p[0, plan.order])
    found = np.zeros_like(exact)
    for limit in (2e-6, 1e-9):
        solver.solve(matrix @ exact, found)
        assert np.abs(found - exact).max() < limit


def test_a_closed_body_keeps_its_mass_with_a_rounded_factor(monkeypatch):
    monkeypatch.setattr(sweeps, "_FEWEST_BYTES_TO_ROUND", 0)
    field = fp.Field(order=0.8, diffusivity=1.0, initial="x*y > 0.25")
    total = fp.solve(fp.Problem(PROBLEM.mesh, {"u": field}), end=10.0, steps=200).series["u:total"]
    assert np.abs(total / total[0] - 1).max() < 1e-9
