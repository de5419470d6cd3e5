"""A MODFLOW model with the rest of the program: case files, probes, frames, resuming and the commands."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from modflow_sites import plume
from runs import invoke
from scipy.special import erfc

import fracpde as fp
from fracpde.modflow.transport import Transport

CASE = """
[mesh]
modflow = "unconfined"
regions = { west = "x < 60" }
[fields.c]
memory = [{ order = 1 }, { order = 0.5, weight = 0.02 }]
capacity = { west = 0.3, default = "0.2 + 0.01*layer" }
carried_by = "modflow"
dispersivity = [15, 4, 1]
packages.rch = { incoming = "100*(t < 250)*(40 < x < 80)" }
[output]
every = 200
probes = { well = { package = "WEL" }, cell = { cell = [2, 3, 8] } }
"""


@pytest.fixture
def case(copy, tmp_path):
    copy("unconfined")
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


@pytest.mark.parametrize("stepping", [{"tolerance": 1e-2, "end": 400}, {"step": 20.0, "end": 400}], ids=str)
@pytest.mark.filterwarnings("ignore:time.step. c ends at least")  # The steps are long, to be quick.
def test_a_run_that_is_left_within_a_flow_resumes_to_the_same_results(case, tmp_path, stepping):
    whole = fp.solve(fp.load_case(case), **stepping)
    for snapshot in (steps := fp.iterate(fp.load_case(case), output=tmp_path / "run", **stepping)):
        if snapshot.time > 230:
            steps.close()
    resumed = fp.solve(fp.load_case(case), output=tmp_path / "run", resume=True, **stepping)
    assert whole.times.tolist() == resumed.times.tolist() == [0, 200, 400]
    assert resumed["c"] == pytest.approx(whole["c"], abs=1e-9)
    for column, values in whole.series.items():
        assert resumed.series[column] == pytest.approx(values, abs=1e-7), column
    assert json.loads((tmp_path / "run" / "run.json").read_text())["peclet"] == whole.peclet


def test_other_flows_do_not_resume_a_run(flows, tmp_path):
    fp.solve(plume(fp.read_modflow(flows / "drying")), end=10, output=tmp_path)
    with pytest.raises(fp.InputError, match=r"mesh\.modflow"):
        fp.solve(plume(fp.read_modflow(flows / "rewetting")), end=20, output=tmp_path, resume=True)


@pytest.mark.parametrize("stepping", [{"tolerance": 1e-2}, {"steps": 45}], ids=str)
def test_each_flow_is_assembled_once(case, monkeypatch, stepping):
    numbers, assemble = [], Transport._assemble
    monkeypatch.setattr(Transport, "_assemble", lambda self, k: numbers.append(k) or assemble(self, k))
    solution = fp.solve(fp.load_case(case), **stepping)
    assert solution.times[-1] == 600
    assert numbers == list(range(6))


def test_only_a_steady_period_goes_on_beyond_the_end(site):
    assert fp.solve(plume(site("layers")), end=2000, tolerance=1e-2).times[-1] == 2000
    with pytest.raises(fp.InputError, match="ends at t = 600 in a transient period"):
        fp.solve(plume(site("unconfined")), end=601)


def test_probes_read_cells_screens_and_pumped_water(site):
    mesh = site("layers")
    cells = np.flatnonzero((mesh.cell_data["row"] == 5) & (mesh.cell_data["column"] == 9))
    at = mesh.points[cells[0], :2].tolist()
    probes = {"point": [*at, 10.0], "cell": {"cell": [3, 5, 9]}, "screen": {"at": at, "screen": [14, 8]}}
    solution = fp.solve(plume(mesh), probes=probes | {"pumped": {"package": "pump"}}, tolerance=1e-2)
    c, last = solution["c"][-1, cells], {name: values[-1] for name, values in solution.series.items()}
    weights = np.hypot(*mesh.budget.flow(1, mesh.grid).discharge[:2, cells]) * [2, 3, 1]
    expected = [c[1], c[2], np.average(c, weights=weights), (10 * c[0] + 30 * c[2]) / 40]
    assert [last[f"c@{name}"] for name in (*probes, "pumped")] == pytest.approx(expected)
    assert last["c:inflow:PUMP"] == pytest.approx(-40 * last["c@pumped"])


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("output.probes.w=[900, 1, 1]", r"no active cell lies at \(900, 1\)"),
        ("output.probes.w=[9, 1, 25]", "no active cell has the elevation 25 there. They reach from 0 to 20"),
        ("output.probes.w={cell=[1, 6, 1]}", r"Give \[layer, row, column\], from 1 up to \[2, 5, 10\]"),
        ("output.probes.w={package='RIV'}", "no package of this name or type"),
        ("fields.c.packages.GBH={incoming=1}", 'Did you mean "GHB"'),
        ("fields.c.packages.GHB={auxiliary='c'}", "no such auxiliary variable"),
        ("fields.c.packages.RCHA_0={incoming=1}", "another entry names the same package"),
        ("fields.c.packages.GHB=1", "Write { incoming"),
        ("fields.c.boundary.west={flux=1}", "stated in packages"),
        ("fields.c.velocity=[1, 0, 0]", "velocity: it does not go with a MODFLOW model"),
        ("fields.c.diffusivity='1 + c'", "cannot depend on c"),
        ("fields.c.capacity='layer - 1'", r"is 0 in cell \(1, "),
        ("mesh.refine=1", "Refine the flow model"),
        ("mesh.scale=2", "does not go with mesh.modflow"),
        ("mesh.boundaries.left='x < 1'", "has packages in their place"),
        ("mesh.modflow='nowhere'", "no such folder"),
    ],
)
def test_a_wrong_key_is_refused_with_its_cause(case, setting, message):
    with pytest.raises(fp.InputError, match=message):
        fp.solve(fp.load_case(case, [setting]))


def test_the_keys_of_modflow_need_its_mesh():
    with pytest.raises(
        fp.InputError, match="carried_by: it does not go with a mesh that is no MODFLOW model"
    ):
        fp.Problem(fp.interval(), {"c": fp.Field(order=1, diffusivity=1, carried_by="modflow")})


def test_an_order_that_varies_in_space_gives_each_cell_its_own_relaxation(site):
    mesh = site("advanced")
    fields = {"c": {"order": "0.4 + 0.05*column", "diffusivity": 0, "initial": 1, "reaction": "-c"}}
    with pytest.warns(fp.FracpdeWarning, match="no field moves with the flow"):
        found = fp.solve(fp.Problem(mesh, fields), end=1)["c"][-1]
    exact = [fp.mittag_leffler(-1.0, 0.4 + 0.05 * column) for column in mesh.cell_data["column"]]
    assert found == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize("name", ["layers", "quadtree", "hexagons"])
def test_vtk_reads_the_frames_as_cells_on_the_map(site, tmp_path, name):
    import pyvista

    mesh = site(name)
    solution = fp.solve(plume(mesh, initial="x"), end=1e-3, times=[], output=tmp_path)
    frame = pyvista.read(tmp_path / "solution_000000.vtu").compute_cell_sizes()
    volumes, owners = frame["Volume"], frame["cell:number"]
    assert np.bincount(owners, volumes) == pytest.approx(mesh.grid.volumes, rel=1e-6)
    assert frame["c"] == pytest.approx(mesh.points[owners, 0])
    assert np.abs(frame.cell_centers().points - mesh.points[owners]).max() < 6
    assert fp.read_solution(tmp_path)["c"][0] == pytest.approx(solution.points[:, 0])


def test_init_run_and_plot(copy, tmp_path, monkeypatch):
    copy("quadtree")
    monkeypatch.chdir(tmp_path)
    assert invoke("init", "quadtree/").exit_code == 0
    run = invoke("run", "case.toml")
    assert run.exit_code == 0 and "Peclet" in run.output and "warning" not in run.output.lower()
    assert invoke("plot", "results/case", "--layer", "2").exit_code == 0
    assert {path.name for path in (tmp_path / "results/case/pictures").glob("*.png")} == {
        "c-layer2.png",
        "series.png",
    }
    assert "Give 1 to 2" in invoke("plot", "results/case", "--layer", "3").output


def test_quantities_count_the_saturated_volume(site):
    quantities = {
        "mass": {"integral": "0.25*c"},
        "top": {"max": "z", "over": "layer1"},
        "volume": {"integral": 1},
    }
    series = fp.solve(plume(site("drying"), initial=1), quantities=quantities, end=200, tolerance=1e-2).series
    assert series["mass"] == pytest.approx(series["c:stored"])
    assert series["volume"][0] > series["volume"][-1] and series["top"] == pytest.approx(16)
    slopes = {axis: {"mean": f"c_{axis}"} for axis in ("x", "y", "z")}
    slopes = {f"along_{axis}": entry for axis, entry in slopes.items()}
    series = fp.solve(
        plume(site("quadtree"), initial="2*x - 3*y + z"), quantities=slopes, end=1e-3, tolerance=1e-2
    ).series
    assert [series[name][0] for name in slopes] == pytest.approx([2, -3, 1])


def test_decay_takes_the_same_share_of_what_is_mobile_and_trapped(site):
    keys = {
        "order": None,
        "memory": [{"order": 1}, {"order": 0.5, "weight": 0.1}],
        "initial": 1,
        "packages": {},
    }
    stable, decaying = (
        fp.solve(plume(site("unconfined"), decay=rate, **keys), end=250, tolerance=1e-3) for rate in (0, 4e-3)
    )
    assert decaying["c"] == pytest.approx(np.exp(-4e-3 * stable.times)[:, None] * stable["c"], abs=2e-3)


def test_a_fit_finds_the_porosity_and_predicts_the_cleanup(copy, tmp_path):
    copy("clay")
    (tmp_path / "case.toml").write_text("""
        mesh.modflow = "clay"
        parameters.n = 0.25
        fields.c = { order = 1, capacity = "n", carried_by = "modflow", dispersivity = [2, 1], initial = 1 }
        time = { end = 400, tolerance = 1e-3 }
        output = { probes.well.cell = [1, 1, 51], events.half = { series = "c@well", below = 0.5 } }
        [fit]
        parameters.n = [0.1, 0.5]
        predict = ["half"]
        data = [{ file = "c.csv", series = "c@well" }]
    """)
    t, x, v = np.arange(100.0, 300, 20), 50.5, 5 / 64 / 0.3
    # The resident concentration behind an inlet of clean water, to first order in dispersivity / x.
    np.savetxt(tmp_path / "c.csv", np.c_[t, erfc((v * t - x) / np.sqrt(8 * v * t)) / 2], delimiter=",")
    with warnings.catch_warnings(action="ignore"):  # Readings without noise make every error look large.
        found = fp.fit(tmp_path / "case.toml")
    assert found.parameters["n"].value == pytest.approx(0.3, rel=0.01)
    assert found.predictions["half"].value == pytest.approx(x / v, rel=0.01)
    assert list(found.numerical_errors) == ["steps"]


def test_the_site_of_the_gallery_is_clean_after_eight_years_and_fits_its_readings(flows):
    cases = Path(__file__).parents[2] / "cases"
    solution = fp.solve(fp.load_case(cases / "site.toml"))
    days, readings = np.loadtxt(cases / "site-synthetic.csv", delimiter=",", skiprows=1).T
    assert np.interp(days, solution.series["t"], solution.series["c@pump"]) == pytest.approx(
        readings, rel=0.15
    )
    assert solution.events["cleanup"] / 365.25 == pytest.approx(8.1, abs=0.05)
