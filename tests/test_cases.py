"""The case studies run without a warning, and each obeys a law that the solver does not know."""

import runpy
import subprocess
import sys
from functools import cache
from math import gamma
from pathlib import Path

import mpmath
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.special import jn_zeros

import fracpde as fp

ROOT = Path(__file__).resolve().parents[1]
CASES, MESHES = ROOT / "cases", ROOT / "meshes"


@cache
def solved(name, *overrides):
    case = fp.load_case(CASES / f"{name}.toml", overrides)
    solution = fp.solve(case)
    assert not solution.warnings
    return case, solution


def at(series, column, times):
    return np.interp(times, series["t"], series[column])


def slope(times, values):
    return np.polyfit(np.log(times), np.log(values), 1)[0]


def inflow(series, field):
    return sum(values for column, values in series.items() if column.startswith(f"{field}:inflow:"))


def test_the_first_case_runs_from_the_command_line_without_numba(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "fracpde", "run", CASES / "tissue.toml"]
    run = subprocess.run([*command, "--output", tmp_path], capture_output=True, text=True, check=True)
    assert "numba" not in run.stderr
    solution = fp.read_solution(tmp_path)
    assert not solution.warnings
    assert solution.factorisations == 2
    for field in solution.fields:
        assert solution[field].min() >= 0 and solution[field].max() <= 1
    # The tumour fills the far tissue, but not that round an arteriole, where kill outweighs growth.
    drug, tumour = solution["drug"][-1], solution["tumour"][-1]
    assert tumour.max() > 0.95
    assert tumour[drug == 1].max() < 0.2


def test_a_sparse_untreated_tumour_grows_by_the_mittag_leffler_law():
    sparse = "parameters.kill=0", "fields.tumour.initial=1e-9", "time.end=2"
    exact = 1e-9 * sum((1.2 * 2**0.8) ** k / gamma(0.8 * k + 1) for k in range(60))
    coarse, fine = (
        np.abs(solved("tissue", *sparse, f"time.step={step}")[1]["tumour"][-1] / exact - 1).max()
        for step in (0.025, 0.0125)
    )
    assert fine < 1e-3
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_the_tracer_arrives_in_each_bed_with_its_water():
    case, solution = solved("aquifer")
    series = solution.series
    for bed in ("top", "middle", "bottom"):
        travel = 1.5 * 0.3 / (case.document["parameters"][bed] * case.document["parameters"]["gradient"])
        peak = series["t"][series[f"tracer@{bed}"].argmax()]
        assert peak - 10 == pytest.approx(travel, rel=0.12)  # The pulse peaks at the inlet on day 10.


def test_the_tracer_that_came_in_is_in_the_water_or_on_the_clay():
    case, solution = solved("aquifer", "time.end=50", "output.every=0.25")
    mesh, series = solution.mesh, solution.series

    def integral(region):
        """Exact for quadratic triangles: a third of the area at each mid node."""
        cells = mesh.cells[mesh.regions[region]]
        areas = np.abs(np.linalg.det(np.diff(mesh.points[cells[:, :3], :2], axis=1))) / 2
        return solution["tracer"][:, cells[:, 3:]].mean(axis=2) @ areas

    on_clay = 0.1 * fp.fractional_integral(integral("clay"), 0.5, case.schedule.step)
    stored = 0.3 * integral("sand") + 0.45 * (integral("clay") + on_clay)
    entered = cumulative_trapezoid(inflow(series, "tracer"), series["t"], initial=0)
    np.testing.assert_allclose(stored, entered, atol=4e-4 * entered.max())


def test_the_pump_recovers_the_plume_and_with_memory_it_has_a_power_law_tail():
    """Late on, the stagnant pores give up  exchange · t^−½ / Γ(½)  of the first mass in unit time."""
    ordinary = solved("remediation", "parameters.exchange=0")[1].series
    mass = ordinary["solute:stored"][0]
    assert -np.trapezoid(ordinary["solute:inflow:pump"], ordinary["t"]) == pytest.approx(mass, rel=2e-3)
    case, solution = solved("remediation")
    pumped, pumping = -solution.series["solute:inflow:pump"][-1], case.document["parameters"]["pumping"]
    assert solution["solute"][0].max() == pytest.approx(1, abs=1e-3)
    assert pumped / pumping == pytest.approx(0.020, abs=0.0005)
    last = ordinary["t"][-ordinary["solute:inflow:pump"] > 1e-3 * pumping].max()
    assert last / 365 == pytest.approx(3.3, abs=0.05)
    assert pumped == pytest.approx(0.05 * mass / np.sqrt(np.pi * 7300), rel=0.03)
    assert pumped > -1000 * ordinary["solute:inflow:pump"][-1]
    left = -np.trapezoid(inflow(solution.series, "solute"), solution.series["t"])
    assert -solution.series["solute:held"][-1] == pytest.approx(left, rel=2e-4)
    assert left / mass == pytest.approx(5.2, abs=0.05)


def test_the_tablet_starts_to_release_as_a_half_space_does():
    case, solution = solved("tablet")
    mesh, times = case.problem.mesh.describe(), np.geomspace(1e-3, 1e-2, 9)
    released = 1 - at(solution.series, "drug:total", times) / mesh["measure"]
    half_space = mesh["boundaries"]["surface"] / mesh["measure"] * 0.3**0.5 * times**0.35 / gamma(1.35)
    assert slope(times, released) == pytest.approx(0.343, abs=0.0005)
    np.testing.assert_allclose(released, half_space, rtol=0.03)
    later = 1 - at(solution.series, "drug:total", [1, 24]) / mesh["measure"]
    assert later == pytest.approx([0.43, 0.86], abs=0.005)
    assert np.all(np.diff(solution.series["drug:total"]) < 0)


def test_what_the_coated_tablet_and_its_bath_have_lost_has_been_cleared():
    series = solved("coated_tablet", "time.step=0.5")[1].series
    dose, in_bath = series["drug:total"][0], 500 * series["bath"]
    assert dose == pytest.approx(np.pi * (16 * 1.6 + 1.1 * (48 + 1.1**2) / 3), rel=1e-6)
    cleared = 0.02 * fp.fractional_integral(in_bath, 0.8, 0.5)
    np.testing.assert_allclose(series["drug:total"] + in_bath + cleared, dose, rtol=1e-3)


def test_the_bath_peaks_and_then_holds_back_the_release():
    series = solved("coated_tablet")[1].series
    dose = series["drug:total"][0]
    assert 500 * series["bath"].max() / dose == pytest.approx(0.49, abs=0.005)
    assert series["t"][series["bath"].argmax()] == pytest.approx(35, abs=2)
    assert at(series, "drug:total", 200) / dose == pytest.approx(0.15, abs=0.005)


def test_the_dissolution_test_accounts_for_its_dose():
    series = solved("dissolution")[1].series
    shares = np.array([series["drug:total"], 1000 * series["bath"], series["bath:withdrawn"]])
    shares /= 4 / 3 * np.pi * 3.8**3
    np.testing.assert_allclose(shares.sum(axis=0), 1, rtol=1e-9)
    assert shares[:, -1] == pytest.approx([0.15, 0.37, 0.48], abs=0.005)


def test_the_cells_gather_and_keep_their_number():
    solution = solved("chemotaxis", "mesh.cells=16", "time.end=60")[1]
    assert solution["cells"][-1].max() > 0.9 and solution["cells"][-1].min() < 0.1
    np.testing.assert_allclose(solution.series["cells:total"], solution.series["cells:total"][0], rtol=1e-9)


def test_a_small_wave_of_cells_grows_as_the_linearised_equations_predict():
    wave = "fields.cells.initial=0.3 + 1e-4*sin(3*k*x + 1)", "mesh.cells=[40, 1]", "time.step=0.05"
    solution = solved("chemotaxis", *wave, "time.end=10", "output.times=[10]")[1]
    square = (3 * 2 * np.pi / 28) ** 2

    def amplitude(s):
        return 1e-4 * s**-0.1 / (s**0.9 + square - 10 * 0.21 * square / (s + 1 + square))

    expected = float(mpmath.invertlaplace(amplitude, 10))
    assert np.ptp(solution["cells"][-1]) / 2 == pytest.approx(expected, rel=5e-3) and expected > 2e-4


def test_the_pattern_has_a_wavelength_that_turing_s_analysis_finds_unstable():
    case, solution = solved("pattern", "time.end=30", "time.step=0.1")
    values = solution["activator"][-1]
    assert values.max() > 2.5 and values.min() < 0.3
    # The mean square wavenumber is ∫|∇u|² / ∫(u − mean)², here on the flat quarters of the cells.
    quarters = solution.mesh.cells[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3)
    edges, rises = np.diff(solution.points[quarters], axis=1), np.diff(values[quarters], axis=1)
    metric = edges @ edges.transpose(0, 2, 1)
    areas = np.sqrt(np.linalg.det(metric))
    gradients = np.einsum("ca,cab,cb->c", rises, np.linalg.inv(metric), rises)
    deviations = values[quarters] - np.average(values[quarters].mean(axis=1), weights=areas)
    square = areas @ gradients / (areas @ np.mean(deviations**2, axis=1))

    jacobian = np.array([[0.8, 1.0], [-1.8, -1.0]])  # of the reactions, at the uniform state (1, 0.9)
    diffusivities = np.diag([field["diffusivity"] for field in case.document["fields"].values()])

    def growth(squares):
        return np.linalg.eigvals(jacobian - np.multiply.outer(squares, diffusivities)).real.max(axis=-1)

    squares = np.linspace(0, 400, 4001)
    unstable, fastest = squares[growth(squares) > 0], squares[growth(squares).argmax()]
    wavelengths = 2 * np.pi / np.sqrt([unstable.max(), unstable.min(), fastest, square])
    assert wavelengths == pytest.approx([0.53, 1.86, 0.96, 0.91], abs=0.005)


def test_the_column_s_breakthrough_agrees_with_its_laplace_transform():
    _, solution = solved("column")

    def step_response(s):
        """With Danckwerts' conditions at both ends, and the Peclet number 60."""
        root = mpmath.sqrt(1 + 4 * 5 * (s + 0.2 * s**0.6) / 10**2)
        ends = (1 + root) ** 2 * mpmath.exp(30 * root) - (1 - root) ** 2 * mpmath.exp(-30 * root)
        return 4 * root * mpmath.exp(30) / ends / s

    with mpmath.workdps(30):
        for time in (2.5, 3.5, 5, 10, 100, 1e4):
            front, back = (mpmath.invertlaplace(step_response, t) for t in (time, time - 0.5))
            assert at(solution.series, "solute@outlet", time) == pytest.approx(float(front - back), rel=2e-4)
    assert solution.steps < 300


def test_the_column_s_tail_is_a_power_law_and_the_pulse_comes_out():
    series = solved("column")[1].series
    times = np.geomspace(1e3, 1e4, 9)
    assert slope(times, at(series, "solute@outlet", times)) == pytest.approx(-1.603, abs=0.0005)
    still_held = 0.2 * 3 * 1e4**-0.6 / gamma(0.4)  # the integral of the tail beyond the end
    assert np.trapezoid(series["solute@outlet"], series["t"]) / 0.5 == pytest.approx(1 - still_held, abs=2e-4)


def test_the_fit_recovers_order_and_diffusivity_within_its_error_bars():
    found = fp.fit(CASES / "dish.toml").parameters
    for name, truth in {"alpha": 0.7, "D": 1.5}.items():
        assert abs(found[name].value - truth) < 2 * found[name].standard_error < 0.06 * truth
    assert (found["alpha"].value, found["alpha"].standard_error) == pytest.approx((0.692, 0.007), abs=0.0005)
    assert (found["D"].value, found["D"].standard_error) == pytest.approx((1.53, 0.04), abs=0.005)


def test_the_synthetic_readings_are_those_that_the_gallery_makes():
    made = runpy.run_path(str(CASES / "gallery.py"))["dish_readings"]().splitlines()
    stored = (CASES / "dish-synthetic.csv").read_text(encoding="utf-8").splitlines()
    assert stored[:2] == made[:2]
    assert np.loadtxt(stored[2:], delimiter=",") == pytest.approx(
        np.loadtxt(made[2:], delimiter=","), abs=5e-4
    )


def test_the_refined_tablet_releases_by_the_series():
    series = solved("early_release")[1].series
    released = 1 - at(series, "drug:total", [0.5, 1, 4, 24]) / (np.pi * 5**2 * 2)
    t, zeros, waves = (
        3.6e-4 * np.array([[0.5], [1], [4], [24]]),
        jn_zeros(0, 1000),
        np.pi * np.arange(0.5, 1000),
    )
    cylinder = np.sum(4 / zeros**2 * np.exp(-((zeros / 5) ** 2) * t), axis=1)
    slab = np.sum(2 / waves**2 * np.exp(-((waves / 2) ** 2) * t), axis=1)
    assert released == pytest.approx(1 - cylinder * slab, rel=5e-3)


def test_the_gallery_draws_a_picture(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(CASES)
    monkeypatch.setattr(sys, "argv", ["gallery.py", "tissue", "--output", str(tmp_path)])
    runpy.run_path(str(CASES / "gallery.py"), run_name="__main__")
    assert (tmp_path / "tissue.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("case", sorted(CASES.glob("*.toml")), ids=lambda path: path.stem)
def test_each_case_is_in_the_gallery(case):
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert f"cases/{case.name}" in page and f"(images/{case.stem}.png)" in page
    assert (ROOT / "docs" / "images" / f"{case.stem}.png").is_file()


@pytest.mark.parametrize("mesh", sorted(MESHES.glob("*.msh")), ids=lambda path: path.stem)
def test_each_script_still_makes_its_mesh(mesh, tmp_path):
    gmsh = pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.open(str(mesh.with_suffix(".geo")))
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        gmsh.write(str(tmp_path / mesh.name))
    finally:
        gmsh.finalize()
    stored, made = (fp.read_mesh(file).describe() for file in (mesh, tmp_path / mesh.name))
    assert made["cell_type"] == stored["cell_type"]
    # Another release of Gmsh may place the nodes a little differently.
    assert made["nodes"] == pytest.approx(stored["nodes"], rel=0.1)
    for key in ("measure", "regions", "boundaries"):
        assert made[key] == pytest.approx(stored[key], rel=1e-4)
