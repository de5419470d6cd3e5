import numpy as np
import pytest
from mesh_problems import PROBLEMS, release, well
from runs import CASE, contents, invoke, report, write_case

import fracpde as fp
from fracpde.studies.refinement import estimate
from fracpde.studies.refinement.comparison import Comparison

pytestmark = pytest.mark.filterwarnings("ignore::fracpde.errors.FracpdeWarning")
COARSE = CASE.replace("cells = 20", "cells = 3")


def assert_within_a_factor_of_three(known, solution):
    for name, true in known.true_errors(solution).items():
        if true < 0.3:
            assert 1 / 3 < solution.mesh_error[name] / true < 3, name
        else:
            assert any("too coarse" in text for text in solution.warnings), name


@pytest.mark.parametrize("name", [name for name in PROBLEMS if "carried" not in name])
def test_the_estimate_is_within_a_factor_of_three_or_warns(name):
    known = PROBLEMS[name]()
    assert_within_a_factor_of_three(known, known.solve())


@pytest.mark.parametrize("mesh", [fp.interval(1, 41), fp.rectangle(1, 24, growth=0.98)])
def test_a_long_run_is_compared_with_a_coarser_mesh(mesh, monkeypatch):
    monkeypatch.setattr(estimate, "_FREE_SECONDS", 0)
    monkeypatch.setattr(estimate, "_FREE_MULTIPLE", 1)
    known = release(mesh, 0.01).but({"steps": 200})
    solution = known.solve(mesh_error="auto")
    assert solution.mesh_check["compared_with"] == "cells twice as long"
    assert_within_a_factor_of_three(known, solution)


def test_a_front_within_a_cell_is_recognised():
    assert any("makes a front" in text for text in PROBLEMS["front within a cell"]().solve().warnings)
    assert not PROBLEMS["Fisher's front"]().solve().warnings


def test_columns_without_a_limit_are_named_and_do_not_drive_the_refinement():
    run = {"steps": 20, "probes": {"on": [0.43, 0.52]}, "quantities": {"peak": {"max": "u"}}}
    solution = well(8).but(run, tolerance=0.2).solve()
    assert solution.mesh_error["u@on"] is solution.mesh_error["peak"] is None
    assert solution.unknowns < 1000
    assert any(text.startswith("u@on: this column cannot converge") for text in solution.warnings)
    held = {"left": fp.Dirichlet(1), "default": fp.Dirichlet(0)}
    problem = fp.Problem(fp.rectangle(1, 4), {"u": fp.Field(steady=True, diffusivity=1, boundary=held)})
    unbounded = fp.solve(problem, mesh_error=True).mesh_check["unbounded"]
    assert sorted(unbounded) == ["u:inflow:bottom", "u:inflow:left", "u:inflow:top"]


@pytest.mark.parametrize(("datum", "unit"), [(1e3, 1), (0, 1e-30)])
def test_neither_a_datum_nor_a_unit_changes_the_error(datum, unit):
    known = release(fp.interval(1, 10), 0.01).but({"steps": 40})
    plain = known.solve().mesh_error
    known.keys.update(initial=datum + unit, boundary={"right": fp.Dirichlet(datum)})
    assert known.solve().mesh_error == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": 3, "boundary": {"default": fp.Dirichlet(3)}},
        {"initial": "sin(pi*x)", "source": "pi^2*sin(pi*x)", "boundary": {"default": fp.Dirichlet(0)}},
        {"initial": "exp(-((x - 0.5)/0.07)^2)", "capacity": 1e3, "boundary": {"default": fp.Dirichlet(0)}},
        {"initial": "cos(pi*x)"},
    ],
)
def test_what_does_not_change_draws_no_warning(keys):
    problem = fp.Problem(fp.interval(), {"u": fp.Field(order=1, diffusivity=1, **keys)})
    lost = {"lost": {"cumulative": "u:inflow:left"}}
    solution = fp.solve(problem, end=1, steps=40, probes={"far": [0.02]}, quantities=lost, mesh_error=True)
    assert max(solution.mesh_error.values()) < 0.05


def test_quantities_and_events_have_errors_also_in_verify():
    known = release(fp.interval(1, 10), 0.01)
    problem, run = known.problem(), {"end": 0.04, "times": [0.01]}
    events = {"tenth": {"series": "left", "below": 0.9}}
    solution = fp.solve(problem, quantities={"left": {"mean": "u"}}, events=events, mesh_error=True, **run)
    true = abs(solution.events["tenth"] / (np.pi / 400) - 1)
    assert solution.mesh_error["tenth"] == pytest.approx(true, rel=0.3)
    true = known.true_errors(known.solve())["u:total"]
    assert solution.mesh_error["left"] == pytest.approx(true, rel=0.3)
    assert fp.verify(problem, **run).columns["u:total"]["space"] == pytest.approx(true, rel=0.5)


def test_the_command_leads_with_the_larger_error_and_counts_the_run_alone(tmp_path):
    case = write_case(tmp_path, COARSE.replace("step = 0.02", "tolerance = 1e-3"))
    result = invoke("run", case, "-o", tmp_path / "out")
    assert 0 < result.stdout.index("The mesh left") < result.stdout.index("The steps left")
    assert "too coarse" in result.stderr
    found, plain = report(tmp_path / "out"), fp.solve(fp.load_case(case))
    assert plain.mesh_error is None
    assert found["mesh_error"].keys() == {"u", *plain.series} - {"t"}
    assert (found["steps"], found["solves"]) == (plain.steps, plain.solves)
    before = contents(tmp_path / "out")
    assert "The mesh left" in invoke("run", case, "-o", tmp_path / "out", "--resume").stdout
    assert contents(tmp_path / "out") == before
    invoke("plot", tmp_path / "out", "--mesh")
    assert (tmp_path / "out" / "pictures" / "mesh.png").stat().st_size > 5000


@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt, 130), (MemoryError, 0)])
def test_a_check_that_fails_loses_nothing_and_can_be_asked_for(tmp_path, monkeypatch, failure, status):
    def fail(*_):
        assert report(tmp_path / "out")["status"] == "done"
        raise failure

    command = "run", write_case(tmp_path), "-o", tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(Comparison, "_run", fail)
        result = invoke(*command)
    assert result.exit_code == status
    assert "The run is complete" in result.stderr or "was not estimated" in result.stdout
    assert fp.read_solution(tmp_path / "out").mesh_error is None
    invoke(*command, "--resume", "--set", "output.mesh_error=true")
    assert fp.read_solution(tmp_path / "out").mesh_error["u"] > 0
