"""The L² error falls as h² at degree 1 and as h³ at degree 2."""

import math

import pytest
from spatial_samples import DIMENSIONS, ball, disc, sphere, steady, unit, warped

import fracpde as fp


def every_term(dimension):
    """A manufactured wave, with a flux on the left, a transfer on the right and values elsewhere."""
    numbers, velocity = [2, 1.4, 1][:dimension], [0.5, 0.25, 0.1][:dimension]
    phase = "1 + " + " + ".join(f"{k}*{axis}" for k, axis in zip(numbers, "xyz", strict=False))
    u, square = f"sin({phase})", sum(k * k for k in numbers)
    drift = sum(k * v for k, v in zip(numbers, velocity, strict=True))
    return {
        "diffusivity": "1 + x",
        "velocity": velocity,
        "reaction": "-u",
        "source": f"(1 + {square}*(1 + x))*{u} + ({drift} - 2)*cos({phase})",
        "exact": u,
        "boundary": {
            "left": fp.Flux(f"-2*cos({phase})"),
            "right": fp.Robin(3, f"{u} + 4*cos({phase})/3"),
            "default": fp.Dirichlet(u),
        },
    }


def rate(meshes, **keywords):
    """The order between two meshes, and the error on the finer one."""
    coarse, fine = (steady(mesh, **keywords).errors["u"]["l2"] for mesh in meshes)
    ratio = (len(meshes[1].cells) / len(meshes[0].cells)) ** (1 / meshes[0].dimension)
    return math.log(coarse / fine, ratio), fine


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell_type", DIMENSIONS)
def test_every_cell_type_converges_at_its_order(cell_type, degree):
    counts = (8, 16) if DIMENSIONS[cell_type] < 3 else (6, 10) if degree == 1 else (4, 6)
    meshes = [warped(unit(cell_type, count).with_degree(degree)) for count in counts]
    order, error = rate(meshes, **every_term(DIMENSIONS[cell_type]))
    assert order == pytest.approx(degree + 1, abs=0.1)
    assert error < 10.0 ** -(degree + 1)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_lumped_mass_gives_second_order_at_both_degrees(degree):
    meshes = [warped(unit("triangle", count)) for count in (8, 16)]
    order, error = rate(meshes, degree=degree, mass="lumped", **every_term(2))
    assert order == pytest.approx(2, abs=0.1)
    assert error < 2e-3


def test_curved_triangles_keep_third_order_on_a_disc():
    """Zero on the true circle: straight cells would give second order."""
    square = "(x**2 + y**2)"
    data = {"source": f"16*{square}", "exact": f"1 - {square}**2", "boundary": {"default": fp.Dirichlet(0)}}
    order, error = rate([disc(3), disc(4)], diffusivity=1, **data)
    assert order == pytest.approx(3, abs=0.1)
    assert error < 1e-4


def test_curved_tetrahedra_keep_third_order_on_a_ball():
    data = {"exact": "exp(z)", "source": "-exp(z)", "boundary": {"default": fp.Robin(1, "(1 + z)*exp(z)")}}
    order, error = rate([ball(4), ball(5)], diffusivity=1, **data)
    assert order == pytest.approx(3, abs=0.1)
    assert error < 1e-3


@pytest.mark.filterwarnings("ignore:.*straightens")
@pytest.mark.parametrize("degree", [1, 2])
def test_diffusion_along_a_sphere_converges_at_its_order(degree):
    data = {"diffusivity": 1, "reaction": "-u", "source": "7*x*y", "exact": "x*y"}
    order, error = rate([sphere(2), sphere(3)], degree=degree, **data)
    assert order == pytest.approx(degree + 1, abs=0.1)
    assert error < 10.0 ** -(degree + 1)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
def test_axisymmetric_problems_converge_at_their_order(cell_type, degree):
    u = "exp(y - x**2)"
    data = {"exact": u, "source": f"(3 - 4*x**2)*{u}", "diffusivity": 1}
    boundary = {"right": fp.Flux(f"-2*{u}"), "top": fp.Robin(1, f"2*{u}"), "default": fp.Dirichlet(u)}
    meshes = [unit(cell_type, count) for count in (12, 24)]
    order, error = rate(meshes, degree=degree, axisymmetric=True, boundary=boundary, **data)
    assert order == pytest.approx(degree + 1, abs=0.1)
    assert error < 10.0 ** -(degree + 1)


def test_the_reported_errors_are_the_l2_norm_and_the_largest_at_a_node():
    solution = steady(fp.rectangle([2, 1], 4), diffusivity=0, initial=1, exact="1 + x*y")
    assert solution.errors["u"] == pytest.approx({"l2": math.sqrt(8 / 9), "max": 2})
