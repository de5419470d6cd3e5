"""Problems without time, against closed forms."""

import numpy as np
import pytest
from runs import invoke, write_case
from scipy.optimize import brentq

import fracpde as fp

ENDS = {"left": fp.Dirichlet(0), "right": fp.Dirichlet(0)}
CASE = """
mesh = { shape = "interval", cells = 20 }
fields.u = { steady = true, diffusivity = 1, source = "pi^2*sin(pi*x)", boundary.default.value = 0 }
output.probes.middle = [0.5]
"""


def problem(cells=40, degree=1, **keys):
    field = {"steady": True, "diffusivity": 1} | keys
    return fp.Problem(fp.interval(1.0, cells), {"u": field}, degree=degree)


def test_a_case_without_time_runs_resumes_plots_and_is_verified(tmp_path):
    path, folder = write_case(tmp_path, CASE), tmp_path / "results" / "case"
    assert "Solved the steady problem: 21 unknowns, 1 factorisation" in invoke("run", path).output
    assert invoke("run", path, "--resume").exit_code == 0
    solution = fp.read_solution(folder)
    assert solution.times.tolist() == solution.series["t"].tolist() == [0]
    assert solution.series["u@middle"] == pytest.approx([1], rel=1e-3)
    assert solution.series["u:inflow:left"] == pytest.approx([-np.pi], rel=1e-3)
    assert invoke("plot", folder).output == f"Wrote {folder / 'pictures' / 'u.png'}\n"
    verification = fp.verify(fp.load_case(path))
    assert verification.refine == "space"
    assert verification.space["u"].end.l2 == pytest.approx(np.pi**2 / 20**2 / np.sqrt(240), rel=0.2)


@pytest.mark.parametrize("guess", [0, "3.8*sin(pi*x)"])
def test_bratu_s_problem_has_its_stable_solution_even_from_beside_the_unstable_one(guess):
    theta = brentq(lambda theta: theta - np.sqrt(2) * np.cosh(theta / 4), 0, 4)
    solution = fp.solve(problem(degree=2, reaction="exp(u)", initial=guess, boundary=ENDS))
    assert solution["u"].max() == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "level"),
    [
        ({"source": 0.01, "reaction": "u*(1 - u)"}, (1 + 1.04**0.5) / 2),
        ({"source": 1e-2, "reaction": "1e-9*u*(1 - 1e-9*u)", "diffusivity": 1e-9}, 5e8 * (1 + 1.04**0.5)),
        ({"boundary": {"right": {"flux": "0.01 + u*(1 - u)"}}}, (1 + 1.04**0.5) / 2),
        ({"reaction": "u*(1 - u)*(u - 0.3)", "initial": 0.29}, 0),
        ({"reaction": "u*(1 - u)*(u - 0.3)", "initial": 0.31}, 1),
        ({"reaction": "u*(1 - u)", "diffusivity": 1e-3, "boundary": {"left": fp.Dirichlet(1)}}, 1),
        ({"initial": "2*x"}, 1),
        ({"initial": "2*x", "diffusivity": "1 + u^2"}, 1),
    ],
)
def test_the_answer_is_the_state_that_time_reaches(keys, level):
    assert fp.solve(problem(**keys))["u"] == pytest.approx(level, rel=1e-8, abs=1e-10)


def test_an_unstable_state_is_returned_with_a_warning_if_the_run_starts_on_it():
    with pytest.warns(fp.FracpdeWarning, match="unstable: a disturbance grows at the rate 0.21"):
        solution = fp.solve(problem(reaction="u*(1 - u)*(u - 0.3)", initial=0.3))
    assert solution["u"] == pytest.approx(0.3)


def test_growth_that_a_flow_washes_out_is_stable():
    inlet = {"left": fp.Dirichlet(1)}
    solution = fp.solve(problem(200, diffusivity=0.02, velocity=[1], reaction="5*u", boundary=inlet))
    assert solution["u"][0, 100] == pytest.approx(np.exp(12.5 * (1 - 0.6**0.5)), rel=2e-3)


def test_a_uniform_state_that_diffusion_makes_unstable_gives_way_to_a_pattern():
    fields = {
        "u": fp.Field(steady=True, diffusivity=1, reaction="200*(0.1 - u + u^2*v)", initial="1 + 0.01*x"),
        "v": fp.Field(steady=True, diffusivity=40, reaction="200*(0.9 - u^2*v)", initial=0.9),
    }
    solution = fp.solve(fp.Problem(fp.interval(1, 40), fields))
    assert np.ptp(solution["u"]) > 2
    assert solution.series["u:total"] == pytest.approx([1])  # The sum of both equations demands it.


def binding(rate, mesh, region=None, **mobile):
    free, bound = (f"-({rate})", rate) if region is None else ({region: f"-({rate})"}, {region: rate})
    c = fp.Field(**{"steady": True, "diffusivity": 1, "reaction": free} | mobile)
    b = fp.Field(steady=True, diffusivity=0, reaction=bound)
    return fp.Problem(mesh, {"c": c, "b": b}, regions=region and {region: "x < 1"})


@pytest.mark.parametrize("mesh", [fp.interval(2e-3, 40), fp.rectangle([2e-3, 1], [20, 2])])
def test_deep_traps_take_nothing_at_rest(mesh):
    ends = {"left": fp.Dirichlet(1e20), "right": fp.Dirichlet(0)}
    solution = fp.solve(binding("1e-16*c*(5e25 - b) - b", mesh, diffusivity=2e-9, boundary=ends))
    c = 1e20 * (1 - solution.points[:, 0] / 2e-3)
    assert solution["b"][0] == pytest.approx(5e25 * c / (c + 1e16), rel=1e-8, abs=1e15)
    inflows = [solution.series[f"c:inflow:{side}"][0] for side in ends]
    assert inflows == pytest.approx([1e14, -1e14], rel=1e-7)


@pytest.mark.parametrize("time", [{}, {"end": 1, "steps": 2}])
def test_a_field_keeps_its_initial_value_where_it_has_no_equation(time):
    ends = {"left": fp.Dirichlet(1), "right": fp.Dirichlet(0)}
    solution = fp.solve(binding("c*(5 - b) - b", fp.interval(2, 8), "w", boundary=ends), **time)
    c = 1 - (x := solution.points[:, 0]) / 2
    assert solution["b"][-1] == pytest.approx(5 * c / (1 + c) * (x <= 1), abs=1e-8)


@pytest.mark.parametrize(("rate", "bound"), [("3*c - b", 2.25), ("1e6*c*(2 - b) - b", 2 - 2e-6)])
def test_a_closed_system_keeps_its_total(rate, bound):
    solution = fp.solve(binding(rate, fp.interval(1, 40), initial="6*(x < 0.5)"))
    assert solution["b"] == pytest.approx(bound, rel=1e-8)
    assert solution["c"] == pytest.approx(3 - bound, rel=1e-8)


def test_a_closed_system_with_a_capacity_is_refused_since_that_would_weigh_its_total():
    with pytest.raises(fp.InputError, match="closed, so its state at rest depends on the capacity"):
        fp.solve(problem(initial="x", capacity="1 + x"))


def test_an_end_that_depends_on_the_course_in_time_is_not_trusted():
    fields = {
        "s": fp.Field(steady=True, diffusivity=1, reaction="-2*s*i", initial=1),
        "i": fp.Field(steady=True, diffusivity=1, reaction="2*s*i - i", initial=0.01),
    }
    with pytest.warns(fp.FracpdeWarning, match="depends on their whole course in time"):
        fp.solve(fp.Problem(fp.interval(1, 2), fields))


@pytest.mark.parametrize("river", [fp.Dirichlet(101), {"transfer": 1e9, "ambient": 101}])
def test_an_aquifer_whose_base_is_above_zero_needs_no_initial_value(river):
    head = fp.Field(steady=True, diffusivity="8*(h - 95)", source=1e-3, boundary={"left": river})
    solution = fp.solve(fp.Problem(fp.interval(400, 20), {"h": head}))
    assert solution["h"][0, -1] == pytest.approx(95 + 56**0.5, rel=1e-9)


@pytest.mark.parametrize("clay", ["40 < x < 44", "abs(abs(x - 41) - 20) < 1"])
@pytest.mark.parametrize("gravel", [1e-2, "1e-2*(1 + 1e-30*head)"])
def test_a_datum_changes_no_flow_through_clay_in_gravel(clay, gravel):
    ends = {"left": fp.Dirichlet(1800.1), "right": fp.Dirichlet(1800)}
    head = fp.Field(steady=True, diffusivity={"clay": 1e-12, "default": gravel}, boundary=ends)
    solute = fp.Field(steady=True, diffusivity=0, carried_by="head", boundary={"left": {"incoming": 2}})
    mesh = fp.interval(100, 1000)
    series = fp.solve(fp.Problem(mesh, {"head": head, "c": solute}, regions={"clay": clay})).series
    inflows = [series[f"{name}:inflow:{side}"][0] / 2.5e-14 for name in ("head", "c") for side in ends]
    assert inflows == pytest.approx([1, -1, 2, -2], rel=1e-6)


@pytest.mark.parametrize("river", [{"transfer": 1e-13, "ambient": 1800.1}, {"flux": "1e-13*(1800.1 - u)"}])
def test_a_datum_changes_no_flow_through_a_tight_river_bed(river):
    ends = {"left": river, "right": fp.Dirichlet(1800)}
    series = fp.solve(problem(100, diffusivity=1e-2, boundary=ends)).series
    assert series["u:inflow:right"] / 1e-14 == pytest.approx([-1], rel=1e-6)


def test_an_unconfined_aquifer_has_dupuit_s_parabola():
    ends = {"left": fp.Dirichlet(3), "right": fp.Dirichlet(1)}
    solution = fp.solve(problem(diffusivity="u", boundary=ends))
    assert solution.frame()["u"] == pytest.approx(np.sqrt(9 - 8 * solution.points[:, 0]), rel=1e-9)


@pytest.mark.parametrize("time", [{"steps": 20}, {"tolerance": 1e-6}])
def test_with_an_end_steady_fields_follow_their_data(time):
    ends = {"left": fp.Dirichlet("cos(t)"), "right": fp.Dirichlet(0)}
    solution = fp.solve(problem(4, boundary=ends), end=2, **time)
    expected = np.outer(np.cos(solution.times), 1 - solution.points[:, 0])
    assert solution["u"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({}, "no unique solution"),
        ({"source": 1}, "no steady state was found"),
        ({"reaction": "10*exp(u)", "boundary": ENDS}, "no steady state was found"),
        ({"reaction": "20*u", "source": 1, "boundary": ENDS}, "is unstable"),
        ({"diffusivity": "u - 95", "initial": 1}, "taken at the `initial` values of u"),
        ({"source": "t", "boundary": ENDS}, "fields.u.source: it depends on t"),
        ({"steady": None, "order": 1}, "time.end"),
    ],
)
def test_a_problem_without_one_solution_says_so(keys, complaint):
    with pytest.raises(fp.FracpdeError, match=complaint):
        fp.solve(problem(10, **keys))
