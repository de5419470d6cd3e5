from dataclasses import replace

import numpy as np
import pytest
from fit_samples import write_table
from mesh_problems import PROBLEMS, SINK, film, release
from runs import CASE, assert_same_results, write_case

import fracpde as fp
from fracpde.simulation import Simulation
from fracpde.studies.fitting.experiment import Experiment

PATCH = """
mesh = { shape = "rectangle", cells = 4, tolerance = 0.05, boundaries.patch = "y == 0 and x < 0.3" }
fields.u = { order = 0.7, diffusivity = 1, boundary.patch = { value = 1 } }
time = { end = 0.1, step = 0.005 }
output = { every = 0.05, probes.p = [0.5, 0.2] }
"""


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("layer within a cell", 1e-3),
        ("front within a cell", 1e-2),
        ("corner", 2e-3),
        ("partly held side, degree 2", 1e-2),
        ("film in 2D", 1e-6),
        ("cube", 3e-2),
    ],
)
def test_the_tolerance_is_met(name, tolerance):
    known = PROBLEMS[name]().but(tolerance=tolerance)
    solution = known.solve()
    assert max(solution.mesh_error.values()) <= tolerance
    assert max(known.true_errors(solution).values()) < 1.5 * tolerance


def test_tetrahedra_from_a_file_follow_a_film():
    mesh = replace(box := fp.box(1, 3), cell_data={"number": np.arange(len(box.cells))})
    known = film(mesh, 0.05).but(tolerance=1e-3)
    assert max(known.true_errors(known.solve()).values()) < 1e-9


def test_the_mesh_follows_a_jump_within_a_coefficient():
    known = film(fp.interval(1, 10), 0.06).but(tolerance=1e-2, regions=None)
    known.keys["diffusivity"] = "where(0.4 < x < 0.46, 0.01, 1)"
    assert max(known.true_errors(known.solve()).values()) < 1e-9


def test_interfaces_and_periodic_sides_are_kept():
    """The mean over y of a periodic source gives a parabola on each side of the partition."""
    interface = fp.Interface(between=["a", "b"], partition=2)
    source = {"a": "1 + sin(2*pi*y)", "b": 0}
    u = fp.Field(steady=True, diffusivity=1, source=source, interfaces=[interface], boundary={"right": SINK})
    regions = {"a": "x < 0.45", "b": "x > 0.45"}
    mesh = replace(square := fp.rectangle(1, 3), point_data={"x0": square.points[:, 0]})
    sides = {"boundaries": {"low": "y == 0", "high": "y == 1"}, "periodic": [("low", "high")]}
    problem = fp.Problem(mesh, {"u": u}, regions=regions, tolerance=5e-3, **sides)
    solution = fp.solve(problem)
    assert len(solution.mesh_check["unknowns"]) > 1
    total = 0.45 * 0.55**2 / 2 + 0.45 * (0.45 * 0.55 / 2) + 0.45**3 / 3
    assert solution.series["u:total"][-1] == pytest.approx(total, rel=5e-3)


def test_other_cells_are_refined_uniformly_and_say_so():
    with pytest.warns(fp.FracpdeWarning, match="quad are refined uniformly"):
        assert PROBLEMS["quadrilaterals"]().but(tolerance=0.02).solve().unknowns == 21**2


def test_a_quantity_that_grows_without_limit_is_given_up_and_named():
    known = PROBLEMS["corner"]().but({"quantities": {"slope": {"max": "hypot(u_x, u_y)"}}}, tolerance=0.1)
    with pytest.warns(fp.FracpdeWarning, match="in slope does not converge"):
        assert known.solve().unknowns < 10_000


def test_a_tolerance_beyond_the_memory_ends_with_the_best_result(monkeypatch):
    monkeypatch.setattr("fracpde.support.limits.machine_memory", lambda: 1e6)
    known = release(fp.interval(1, 10), 0.01).but({"steps": 400}, tolerance=1e-9)
    with pytest.warns(fp.FracpdeWarning, match="1e-09 was not reached, since a finer mesh would not fit"):
        solution = known.solve()
    assert solution.mesh_error["u"] == pytest.approx(known.true_errors(solution)["u"], rel=0.5)
    assert solution.mesh_error["u"] < 1e-3


def test_a_refined_run_resumes_and_its_mesh_can_be_used_again(tmp_path, monkeypatch):
    path = write_case(tmp_path, PATCH)
    whole = fp.solve(fp.load_case(path), output=tmp_path / "whole")
    assert whole.mesh.boundary_measures()["patch"] == pytest.approx(0.3)
    advance = Simulation.advance

    def interrupted(self, steps=None):
        if self.request.output and len(self.request.problem.mesh.points) == whole.unknowns:
            advance(self, 7)
            raise KeyboardInterrupt
        advance(self, steps)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Simulation, "advance", interrupted)
        fp.solve(fp.load_case(path), output=tmp_path / "cut", checkpoint_seconds=0)
    with pytest.raises(fp.InputError, match=r"mesh\.cells was 4"):
        fp.solve(fp.load_case(path, ["mesh.cells=5"]), output=tmp_path / "cut", resume=True)
    resumed = fp.solve(fp.load_case(path), output=tmp_path / "cut", resume=True)
    assert resumed.mesh_check["unknowns"] == [whole.unknowns]
    assert_same_results(tmp_path / "cut", tmp_path / "whole")
    saved = {"mesh.file": f"whole/{whole.mesh_check['file']}", "mesh.tolerance": None}
    assert fp.solve(fp.load_case(path, saved))["u"] == pytest.approx(whole["u"], abs=1e-12)


def test_a_finer_run_that_fails_gives_way_to_the_last_good_one(tmp_path, monkeypatch):
    advance = Simulation.advance

    def failing(self, steps=None):
        if self.request.output and len(self.request.problem.mesh.points) > 21:
            raise MemoryError
        advance(self, steps)

    monkeypatch.setattr(Simulation, "advance", failing)
    with pytest.warns(fp.FracpdeWarning, match="was not reached, since the run on a finer mesh failed"):
        fp.solve(fp.load_case(write_case(tmp_path, CASE), ["mesh.tolerance=1e-5"]), output=tmp_path / "out")
    solution = fp.read_solution(tmp_path / "out")
    assert (solution.status, solution.unknowns, solution.mesh_error["u"] > 1e-5) == ("done", 21, True)


def test_bad_tolerances_and_iterate_are_refused():
    known = release(fp.interval(), 0.01)
    for tolerance in (0, 1, True, "fine"):
        with pytest.raises(fp.InputError, match=r"mesh\.tolerance"):
            known.but(tolerance=tolerance).problem()
    with pytest.raises(fp.InputError, match=r"mesh\.tolerance: it does not go with iterate"):
        next(fp.iterate(known.but(tolerance=0.1).problem(), end=1))


@pytest.mark.parametrize("unknown", ["D", "L"])
def test_a_fit_refines_between_its_searches(tmp_path, monkeypatch, unknown):
    """Early release gives 2 sqrt(D t / π) / L. On the stated mesh, a tenth of the drug leaves at once."""
    times = np.array([0.2, 0.4, 0.6, 0.8, 1])
    write_table(
        tmp_path / "left.csv",
        time=times,
        left=1 - np.sqrt(1e-3 * times / np.pi) + 1e-4 * (-1) ** np.arange(5),
    )
    text = f"""
        mesh = {{ shape = "interval", edges = [0, "L"], cells = 5, tolerance = 1e-3 }}
        parameters = {{ D = 1e-3, L = 2 }}
        fields.u = {{ order = 1, diffusivity = "D", initial = 1, boundary.right = {{ value = 0 }} }}
        time = {{ end = 1, steps = 100 }}
        output.quantities.left = {{ mean = "u" }}
        method.threads = 1
        fit.parameters.{unknown} = [1e-5, 10]
        fit.data = [{{ file = "left.csv", series = "left" }}]
    """
    sizes, run = [], Experiment.run
    monkeypatch.setattr(
        Experiment,
        "run",
        lambda self, case, *rest: (sizes.append(len(case.problem.mesh.cells)), run(self, case, *rest))[1],
    )
    case = fp.load_case(write_case(tmp_path, text), {f"parameters.{unknown}": {"D": 3e-3, "L": 1.3}[unknown]})
    assert fp.fit(case).values[unknown] == pytest.approx({"D": 1e-3, "L": 2}[unknown], rel=5e-3)
    assert 1 <= np.count_nonzero(np.diff(sizes)) <= 5 < len(sizes) / 2
