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


def test_bratu_s_problem_has_its_lower_solution_and_from_a_guess_its_upper_one():
    for guess, bracket in ((0, (0, 4)), ("4*sin(pi*x)", (5, 20))):
        theta = brentq(lambda theta: theta - np.sqrt(2) * np.cosh(theta / 4), *bracket)
        solution = fp.solve(problem(degree=2, reaction="exp(u)", initial=guess, boundary=ENDS))
        assert solution["u"].max() == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-4)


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
        ({"source": 1}, "no unique solution"),
        ({"diffusivity": "1 + u^2", "initial": 1}, "no unique solution"),
        ({"reaction": "10*exp(u)", "boundary": ENDS}, "no steady state was found"),
        ({"source": "t", "boundary": ENDS}, "fields.u.source: it depends on t"),
        ({"steady": None, "order": 1}, "time.end"),
    ],
)
def test_a_problem_without_one_solution_says_so(keys, complaint):
    with pytest.raises(fp.FracpdeError, match=complaint):
        fp.solve(problem(10, **keys))
