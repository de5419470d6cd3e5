"""Sums of orders, tempering, distributed order, orders by region and diffusion waves."""

import numpy as np
import pytest
import skfem
from slab import CELLS, NODES, STEP_DATA, invert, observed_order, slab, slab_problem

import fracpde as fp
from fracpde.memory.convolution.modes import ExponentialSumHistory
from fracpde.memory.convolution.weights import Weights
from fracpde.memory.kernel import Kernel
from fracpde.model.laws.terms import law_of

LAWS = {
    "mobile-immobile": ([{"order": 1}, {"order": 0.6, "weight": 2}], lambda s: s + 2 * s**0.6),
    "tempered": ([{"order": 0.4, "tempering": 3}], lambda s: s * (s + 3) ** -0.6),
    "three terms": (
        [{"order": 0.9}, {"order": 0.2, "weight": 0.5}, {"order": 0.5, "tempering": 0.1}],
        lambda s: s**0.9 + 0.5 * s**0.2 + s * (s + 0.1) ** -0.5,
    ),
    "distributed": (
        [{"order": [0, 1], "weight": "2*alpha"}],
        lambda s: 2 * (s * np.log(s) - s + 1) / np.log(s) ** 2,
    ),
}


def check_convergence(problem, exact, pick=lambda u: u):
    """Second order at a fixed step, and within the tolerance under one."""

    def error(**time):
        return np.abs(pick(fp.solve(problem, end=1, times=[1], **time).frame()["u"]) - exact).max()

    errors = [error(steps=count) for count in (64, 128, 256)]
    assert observed_order(errors) == pytest.approx(2, abs=0.1)
    assert errors[-1] < 1e-4
    assert error(tolerance=1e-4) < 3e-4 * np.abs(exact).max()


@pytest.mark.parametrize("law", LAWS)
def test_memory_laws_converge_on_rough_data(law):
    memory, symbol = LAWS[law]
    data = {"initial": STEP_DATA, "left": 0.5}
    check_convergence(slab_problem(memory=memory, **data), slab(1, symbol, **data))


def test_each_region_has_its_own_order():
    mesh = skfem.MeshLine(np.linspace(0, 1, 41)).with_subdomains(
        {"sand": lambda x: x[0] < 0.5, "clay": lambda x: x[0] > 0.5}
    )
    mesh = mesh.with_boundaries({"inlet": lambda x: x[0] == 0})
    field = fp.Field(
        order={"sand": 0.9, "clay": 0.4}, diffusivity=1.0, initial=0, boundary={"inlet": fp.Dirichlet(1)}
    )

    def at_closed_end(s):
        sand, clay = s**0.45, s**0.2
        return (
            1
            / s
            / (np.cosh(sand / 2) * np.cosh(clay / 2) + clay / sand * np.sinh(sand / 2) * np.sinh(clay / 2))
        )

    check_convergence(fp.Problem(mesh, {"u": field}, degree=2), invert(at_closed_end, 1.0), lambda u: u[40])


@pytest.mark.parametrize("rate", [0.0, 2.0])
@pytest.mark.parametrize("damping", [0.0, 1.5])
@pytest.mark.parametrize("order", [1.2, 1.5, 1.9])
def test_diffusion_waves_converge(order, damping, rate):
    angle = np.pi / CELLS
    eigenvalue = 0.1 * 6 * CELLS**2 * (1 - np.cos(angle)) / (2 + np.cos(angle))

    def amplitude(s):
        symbol = s**order + damping * s**0.5
        return (symbol / s + rate * s ** (order - 2)) / (symbol + eigenvalue)

    memory = [{"order": order}, {"order": 0.5, "weight": damping}]
    shape = np.sin(np.pi * NODES)
    check_convergence(
        slab_problem(memory=memory, initial=shape, initial_rate=rate * shape), invert(amplitude, 1.0) * shape
    )


@pytest.mark.parametrize("option", [{"weight_order": 5}, {"corrections": [0.5]}, {"corrections": [1, 1.7]}])
def test_options_that_would_spoil_a_wave_are_refused_by_name(option):
    with pytest.raises(fp.InputError, match=f"method.{next(iter(option))}.*order 1.7"):
        fp.solve(slab_problem(order=1.7, initial=1.0, initial_rate=0), end=1, steps=10, method=option)


def test_the_iterative_solver_follows_a_wave_through_very_short_steps():
    problem = slab_problem(order=1.6, initial="sin(pi*x)", initial_rate="sin(2*pi*x)", source=1.0)
    options = {"end": 1, "tolerance": 1e-3, "times": [1e-6, 1]}
    direct, krylov = (fp.solve(problem, method={"solver": name}, **options) for name in ("direct", "krylov"))
    assert krylov["u"] == pytest.approx(direct["u"], abs=1e-4)
    assert krylov.steps < 1.2 * direct.steps


def test_a_diffusion_wave_matches_its_laplace_inversion():
    problem = slab_problem(order=1.5, diffusivity=1.0, initial="sin(pi*x)", initial_rate=0)
    assert fp.solve(problem, end=1, steps=1000).frame()["u"][CELLS // 2] == pytest.approx(
        -0.115274348443, abs=2e-5
    )


def test_mobile_immobile_transport_matches_its_laplace_inversion():
    problem = slab_problem(
        memory=LAWS["mobile-immobile"][0],
        diffusivity=0.02,
        velocity=1.0,
        initial=0,
        boundary={"left": fp.Dirichlet(1)},
    )
    assert fp.solve(problem, end=2, steps=400).frame()["u"][CELLS // 2] == pytest.approx(
        0.60892180063, abs=2e-5
    )


@pytest.mark.parametrize(
    "memory",
    [
        *([{"order": order}] for order in (0.01, 0.2, 0.5, 0.99, 1.5)),
        [{"order": order} for order in np.linspace(0.05, 0.95, 10)],
        LAWS["distributed"][0],
    ],
)
def test_a_million_steps_need_at_most_a_hundred_vectors(memory):
    kernel = Kernel.of_terms(law_of(None, memory, "").powers)
    assert ExponentialSumHistory(Weights(kernel, 0.01, "newton-gregory", 2), 1, float, 10**6).vectors <= 100
