"""Exchange terms, and laws that are given by their Laplace symbol, against Laplace inversion."""

import numpy as np
import pytest
from slab import STEP_DATA, invert, observed_order, slab, slab_problem

import fracpde as fp
from fracpde.memory.fitted_symbol import modes_of_symbol
from fracpde.model.laws.symbol import read_symbol

LAWS = {
    "multirate": (
        [
            {"order": 1},
            {"order": 0, "weight": 2, "tempering": 4},
            {"order": 0, "weight": 0.1, "tempering": 0.1},
        ],
        lambda s: s * (1 + 0.5 * 4 / (s + 4) + 0.1 / (s + 0.1)),
    ),
    "Caputo-Fabrizio": (
        [{"order": 0, "weight": "1/(1 - 0.7)", "tempering": "0.7/(1 - 0.7)"}],
        lambda s: s / (s + 0.7 * (1 - s)),
    ),
    "Atangana-Baleanu": (
        [{"laplace": "s^0.6/((1 - 0.6)*s^0.6 + 0.6)"}],
        lambda s: s**0.6 / (s**0.6 + 1.5) / 0.4,
    ),
    "Prabhakar": ([{"laplace": "s^0.8*(1 + 2*s^-0.5)^0.9"}], lambda s: s**0.35 * (s**0.5 + 2) ** 0.9),
    "diffusion into balls": (
        [{"laplace": "s + 3*(sqrt(s)/tanh(sqrt(s)) - 1)"}],
        lambda s: s + 3 * (np.sqrt(s) / np.tanh(np.sqrt(s)) - 1),
    ),
    "a lone pole, from Python": (
        [fp.Term(0.5), fp.Term(laplace=lambda s: s / (s + 3.3), weight=2)],
        lambda s: s**0.5 + 2 * s / (s + 3.3),
    ),
}


@pytest.mark.parametrize("law", LAWS)
def test_a_law_converges_to_its_laplace_inversion(law):
    memory, symbol = LAWS[law]
    data = {"initial": STEP_DATA, "left": 0.5}
    problem, times = slab_problem(memory=memory, **data), [0.01, 0.3, 1]
    runs = [fp.solve(problem, end=1, steps=steps, times=[1]) for steps in (64, 128)]
    errors = [np.abs(run.frame()["u"] - slab(1, symbol, **data)).max() for run in runs]
    assert observed_order(errors) == pytest.approx(2, abs=0.1)
    assert errors[-1] < 1e-4
    assert runs[0].factorisations == 1
    exact = np.array([slab(t, symbol, **data) for t in times])
    for tolerance in (1e-4, 1e-7):
        found = fp.solve(problem, end=1, tolerance=tolerance, times=times)["u"][1:]
        assert np.abs(found - exact).max() < tolerance


@pytest.mark.parametrize("law", ["multirate", "Caputo-Fabrizio", "Atangana-Baleanu", "Prabhakar"])
def test_a_law_keeps_the_projection(law):
    memory, symbol = LAWS[law]
    problem = slab_problem(memory=memory, left=1)
    solution = fp.solve(problem, end=1, tolerance=1e-4, times=[0.1, 1], method={"projection": True})
    assert solution.basis_size
    assert np.abs(solution["u"][1] - slab(0.1, symbol, left=1)).max() < 1e-4


@pytest.mark.parametrize("timing", [{"steps": 400}, {"tolerance": 1e-5}])
def test_a_symbol_stands_beside_a_wave_in_an_ode(timing):
    memory = [{"order": 1.5}, {"laplace": "s/(1 + sqrt(s))"}]
    ode = fp.solve_ode(lambda t, y: -y, [1.0], memory=memory, initial_rate=2, end=2, times=[2], **timing)
    low = lambda s: s / (1 + s**0.5)  # noqa: E731
    exact = invert(lambda s: ((s**1.5 + low(s)) / s + 2 * s**-0.5) / (s**1.5 + low(s) + 1), 2, points=40)
    assert ode.y[0, 0] == pytest.approx(exact, rel=5e-5)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("text", ["s/(1 + sqrt(s*T))", "s/(s*T + 0.37)", "log(1 + s*T)", "s"])
def test_the_fit_holds_between_its_points_in_any_unit_of_time(text, unit):
    symbol = read_symbol(text, 1.0, "", {"T": unit})
    modes, random = modes_of_symbol(symbol, 1e-4 * unit, 1e4 * unit, 1e-8), np.random.default_rng(0)
    s = 10 ** random.uniform(-4, 4, 500) * np.exp(1j * random.uniform(-np.pi / 2, np.pi / 2, 500)) / unit
    assert np.abs(modes(s) / symbol(s) - 1).max() < 2e-8


@pytest.mark.parametrize("timing", [{"steps": 10}, {"tolerance": 1e-3}])
@pytest.mark.parametrize(
    ("laplace", "reason"),
    [
        ("-sqrt(s)", "would create energy"),
        ("s - 2*s/(s + 1)", "would create energy"),
        ("s/(s - 1.1)", "would create energy"),
        ("1/sqrt(s)", "would create energy"),
        ("s*exp(-s)", "would create energy|must be finite"),
        ("s^1.5", "acts like an order above 1"),
        ("s^0.5 + 0.1*exp(-s)*s^0.5", "fits it only to"),
        ("sqrt(s)*cosh(sqrt(1e3*s))/sinh(sqrt(1e3*s))", "must be finite.*tanh"),
        ("abs(s)", '"abs" is no analytic function'),
        (lambda s: np.abs(s) ** 0.5, "fits it only to"),
        ("s^0.5*(1 + x)", 'must be a constant, but it depends on "x"'),
        ("2", "does not depend on s"),
        (lambda s, k: s, "Give it one for s"),
    ],
)
def test_an_inadmissible_symbol_is_refused_with_the_reason(laplace, reason, timing):
    with pytest.raises(fp.InputError, match=rf"(?s)fields.u.memory\[0\].laplace: .*({reason})"):
        fp.solve(slab_problem(memory=[{"laplace": laplace}], left=1), end=1, **timing)


@pytest.mark.parametrize("timing", [{"step": 0.05}, {"tolerance": 1e-5}])
def test_a_run_is_extended_but_not_with_another_symbol(timing, tmp_path):
    memory, symbol = LAWS["Prabhakar"]
    fp.solve(slab_problem(memory=memory, left=1), end=1, output=tmp_path, **timing)
    options = {"end": 3, "output": tmp_path, "resume": True} | timing
    with pytest.raises(fp.InputError, match=r"fields\.u\.memory"):
        fp.solve(slab_problem(memory=[{"laplace": "s^0.8"}], left=1), **options)
    found = fp.solve(slab_problem(memory=memory, left=1), **options).frame()["u"]
    assert np.abs(found - slab(3, symbol, left=1)).max() < 5e-5


@pytest.mark.parametrize(
    ("law", "memory", "start", "truth"),
    [
        (
            "multirate",
            "{ order = 1 }, { order = 0, weight = 'a', tempering = 'b' }, "
            "{ order = 0, weight = 0.1, tempering = 0.1 }",
            (1, 2),
            (2, 4),
        ),
        (
            "Caputo-Fabrizio",
            "{ order = 0, weight = 'b/(1 - a)', tempering = 'a/(1 - a)' }",
            (0.5, 2),
            (0.7, 1),
        ),
        ("Atangana-Baleanu", "{ laplace = 'b*s^a/((1 - a)*s^a + a)' }", (0.4, 2), (0.6, 1)),
        ("Prabhakar", "{ laplace = 's^a*(1 + b*s^-0.5)^0.9' }", (0.7, 1), (0.8, 2)),
    ],
)
def test_the_parameters_of_a_law_are_fitted(law, memory, start, truth, tmp_path):
    symbol, times = LAWS[law][1], np.geomspace(0.03, 10, 12)
    readings = [invert(lambda s: symbol(s) / s / (symbol(s) + 1), t) for t in times]
    np.savetxt(
        tmp_path / "decay.txt", np.c_[times, readings + 2e-5 * np.random.default_rng(0).normal(size=12)]
    )
    (tmp_path / "case.toml").write_text(f"""
        mesh = {{ shape = "interval", cells = 1 }}
        parameters = {{ a = {start[0]}, b = {start[1]} }}
        fields.u = {{ memory = [{memory}], diffusivity = 0, initial = 1, reaction = "-u" }}
        time = {{ end = 10, tolerance = 1e-5 }}
        fit.parameters = {{ a = [{truth[0] * 0.45}, {truth[0] * 1.2}], b = [0.3, 9] }}
        fit.data = [{{ file = "decay.txt", series = "u:total" }}]
    """)
    found = fp.fit(fp.load_case(tmp_path / "case.toml")).parameters
    assert [found[name].value for name in "ab"] == pytest.approx(truth, rel=3e-3)
