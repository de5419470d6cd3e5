import math
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from runs import CASE, contents, decay, frames, invoke, report, series, write_case
from scipy.special import erfcx

import fracpde as fp
from fracpde.request import make_request
from fracpde.simulation import Simulation


def exact(x, t):
    return np.sin(np.pi * x) * erfcx(np.pi**2 * np.sqrt(t))


@pytest.mark.parametrize("pace", [{"step": 0.01}, {"tolerance": 1e-5}])
def test_frames_come_at_exactly_the_requested_times(pace):
    solution = fp.solve(decay(200), end=1, times=[0.777, 0.305], **pace)
    assert solution.times.tolist() == [0, 0.305, 0.777, 1]
    # The nearest step is 4e-4 away from the exact value at t = 0.305.
    expected = exact(solution.points[:, 0], solution.times[:, None])
    np.testing.assert_allclose(solution["u"], expected, atol=1e-4)


def test_the_series_has_a_row_for_each_step():
    solution = fp.solve(decay(100), end=1, steps=100, probes={"middle": [0.5]})
    np.testing.assert_allclose(solution.series["t"], np.linspace(0, 1, 101), rtol=1e-15)
    assert solution.series["u@middle"][-1] == pytest.approx(exact(0.5, 1), rel=1e-3)
    assert solution.series["u:total"][-1] == pytest.approx(2 / np.pi * exact(0.5, 1), rel=1e-3)


def test_a_thinned_series_keeps_the_last_step():
    solution = fp.solve(decay(), end=25, steps=25, series_every=10)
    assert solution.series["t"].tolist() == [0, 10, 20, 25]


def test_a_folder_gives_back_every_bit_of_what_memory_holds(tmp_path):
    options = {"end": 1, "steps": 40, "probes": {"p": [0.3]}}
    in_memory = fp.solve(decay(), **options)
    for stored in (fp.solve(decay(), output=tmp_path, **options), fp.read_solution(tmp_path)):
        np.testing.assert_array_equal(stored.times, in_memory.times)
        np.testing.assert_array_equal(stored.points, in_memory.points)
        np.testing.assert_array_equal(stored["u"], in_memory["u"])
        np.testing.assert_array_equal(stored.frame(0.5)["u"], in_memory.frame(0.5)["u"])
        np.testing.assert_equal(stored.series, in_memory.series)


def test_a_solution_does_not_pass_off_a_later_run_as_its_own(tmp_path):
    first = fp.solve(decay(), end=1, steps=5, output=tmp_path)
    fp.solve(decay(order=0.9), end=1, steps=5, output=tmp_path, overwrite=True)
    for read in (lambda: first["u"], lambda: first.series, first.frame):
        with pytest.raises(fp.InputError, match="another run has overwritten"):
            read()


def test_the_report_tells_what_was_run(tmp_path):
    problem = decay(50, exact="sin(pi*x) * mittag_leffler(-pi**2 * t**0.5, 0.5)")
    with pytest.warns(fp.FracpdeWarning, match="does not divide"):
        solution = fp.solve(problem, end=1, step=0.03, output=tmp_path, method={"history": "direct"})
    found = report(tmp_path)
    expected = {"status": "done", "format": 3, "version": fp.__version__, "solver": "direct", "time": 1}
    expected |= {
        "steps": 34,
        "rejected": 0,
        "factorisations": 1,
        "unknowns": 51,
        "warnings": solution.warnings,
    }
    assert {key: found[key] for key in expected} == expected
    assert len(found["warnings"]) == 1
    assert found["case"] == {"time": {"end": 1, "step": 0.03}, "method": {"history": "direct"}}
    assert list(found["seconds"]) == ["setup", "stepping", "output"]
    largest = np.abs(solution["u"][-1] - exact(solution.points[:, 0], 1)).max()
    assert found["errors"]["u"]["max"] == solution.errors["u"]["max"] == pytest.approx(largest)


@pytest.mark.filterwarnings("ignore:method.scheme")
def test_the_report_counts_implicit_and_rejected_steps(tmp_path):
    problem = decay(reaction="-u**3", source="50 * tanh(200 * (t - 0.5))")
    solution = fp.solve(problem, end=1, tolerance=1e-4, method={"scheme": "implicit"}, output=tmp_path)
    assert report(tmp_path)["implicit_steps"] == solution.implicit_steps == solution.steps
    assert report(tmp_path)["rejected"] == solution.rejected > 0


def test_a_failed_run_keeps_its_frames_and_rows(tmp_path):
    problem = decay(source=lambda t: math.inf if t > 0.55 else 1.0)
    with pytest.raises(fp.ComputationError) as failure:
        fp.solve(problem, end=1, step=0.1, every=0.2, series_every=2, output=tmp_path)
    assert (report(tmp_path)["status"], report(tmp_path)["message"]) == ("failed", str(failure.value))
    assert list(frames(tmp_path)) == [0, 0.2, 0.4]
    np.testing.assert_allclose(series(tmp_path)[1][:, 0], [0, 0.2, 0.4, 0.5])


def test_keywords_win_over_a_loaded_case(tmp_path):
    case = fp.load_case(write_case(tmp_path))
    assert fp.solve(case).steps == 50
    assert fp.solve(case, end=2).steps == 100
    assert fp.solve(case, steps=20, times=[0.1]).times.tolist() == [0, 0.1, 1]
    assert "u@middle" in fp.solve(case, tolerance=1e-2).series
    counted = fp.load_case(write_case(tmp_path, CASE.replace("step = 0.02", "steps = 40")))
    assert fp.solve(counted, end=2).steps == 40
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"stpe": 0.1}, 'Did you mean "step"'),
        ({"end": None}, "time.end"),
        ({"probes": {"far": [3.0]}}, "output.probes.far"),
        ({"method": {"kappa": [1, 2, 3]}}, "kappa"),
        ({"method": {"shceme": "taylor"}}, 'Did you mean "scheme"'),
        ({"times": [2.0]}, "output.times"),
        ({"resume": True}, "one of the two"),
        ({"output": 3}, "no path"),
    ],
)
def test_bad_input_leaves_earlier_results_untouched(tmp_path, options, complaint):
    fp.solve(decay(), end=1, steps=3, output=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(fp.InputError, match=complaint):
        fp.solve(decay(), **{"end": 1, "steps": 3, "output": tmp_path, "overwrite": True} | options)
    assert contents(tmp_path) == before


def test_a_table_that_ends_too_early_is_refused_before_a_folder_is_made(tmp_path):
    (tmp_path / "inflow.csv").write_text("t,c\n0,0\n0.5,1\n")
    problem = decay(source=fp.read_table(tmp_path / "inflow.csv"))
    with pytest.raises(fp.InputError, match=r"0\.5"):
        fp.solve(problem, end=1, steps=10, output=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_frames_that_would_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr("fracpde.support.limits.machine_memory", lambda: 10**8)
    with pytest.raises(fp.InputError, match=r"50001 frames.* 0\.4\d* GB.*output folder"):
        fp.solve(decay(1000), end=1, steps=10, every=2e-5)


def test_iterating_gives_the_states_of_solving():
    snapshots = list(fp.iterate(decay(), end=1, steps=10))
    assert [snapshot.number for snapshot in snapshots] == list(range(11))
    solution = fp.solve(decay(), end=1, steps=10, every=0.1)
    np.testing.assert_array_equal([snapshot["u"] for snapshot in snapshots], solution["u"])


def test_a_run_works_outside_the_main_thread(tmp_path):
    thread = threading.Thread(target=lambda: fp.solve(decay(), end=1, steps=3, output=tmp_path))
    thread.start()
    thread.join()
    assert report(tmp_path)["status"] == "done"


def test_unknown_fields_and_times_are_named():
    solution = fp.solve(decay(), end=1, steps=4)
    with pytest.raises(fp.InputError, match='Did you mean "u"'):
        solution["U"]
    with pytest.raises(fp.InputError, match=r"nearest is at t = 0\.25"):
        solution.frame(0.3)


def test_ten_times_the_steps_and_frames_take_little_more_memory(tmp_path):
    """What Python and NumPy allocate is counted, without the libraries' own size to hide behind."""
    problem = fp.Problem(fp.interval(1.0, 4000), {"u": fp.Field(order=0.5, diffusivity=1, initial="x")})

    def peak(steps):
        tracemalloc.start()
        try:
            fp.solve(problem, end=steps, step=1, every=20, output=tmp_path / str(steps))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(20)  # Lazy imports would count too.
    assert peak(3000) < 1.2 * peak(300)


def test_a_longer_run_does_not_load_the_compiled_kernels_and_so_take_more_memory():
    problem = fp.Problem(fp.rectangle([1, 1], [50, 50]), {"u": fp.Field(order=1, diffusivity=1)})
    for steps in (100, 10**6):
        request = make_request(problem, {"end": 1, "steps": steps})
        with Simulation(request, keep_in_memory=False) as simulation:
            assert not simulation.share.backend.plan.compiled


def test_every_public_name_can_be_imported():
    assert all(getattr(fp, name) is not None for name in fp.__all__)
    assert set(fp.__all__) <= set(dir(fp))
    assert not hasattr(fp, "slove")


def test_a_small_case_imports_neither_vtk_nor_numba(tmp_path):
    script = (
        "import sys; from fracpde.cli.main import main; main(sys.argv[1:], standalone_mode=False); "
        "assert not {'numba', 'vtkmodules', 'pyvista', 'matplotlib'} & set(sys.modules)"
    )
    invoke("init", "-o", tmp_path / "case.toml")
    subprocess.run([sys.executable, "-c", script, "run", "case.toml"], cwd=tmp_path, check=True)
