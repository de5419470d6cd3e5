"""The flow of a head: uniform fields stay uniform, mass is kept, and the frames hold the flux."""

from math import gamma

import numpy as np
import pytest
from flow_samples import ENDS, aquifer, front, inflow
from matplotlib.figure import Figure
from scipy.integrate import simpson

import fracpde as fp

TIMES = [{"steps": 20}, {"tolerance": 1e-2}]
MESHES = {"square": fp.rectangle(1.0, 7), "box": fp.box(1.0, 5)}
HEADS = {
    "steady": {},
    "switched": {"boundary": {"left": fp.Dirichlet("1 + (t > 0.05)"), "right": fp.Robin(2, 0)}},
    "stored": {"steady": None, "order": 0.8, "capacity": 0.5},
}


@pytest.mark.parametrize("time", TIMES, ids=str)
@pytest.mark.parametrize(
    ("mesh", "degree", "head"),
    [("square", 1, "steady"), ("square", 1, "stored"), ("square", 2, "switched"), ("box", 1, "steady")],
)
def test_a_uniform_concentration_stays_uniform_and_each_well_has_its_column(mesh, degree, head, time):
    def uniform(level, order):
        keys = {"boundary": {"default": fp.Incoming(level)}, "wells": {"injector": fp.Incoming(level)}}
        return keys | {"order": order, "initial": level, "dispersivity": [0.1, 0.01], "diffusivity": 2}

    fields = {"a": uniform(1, 0.7), "b": uniform(3, 1) | {"diffusivity": 0 if degree == 1 else 2}}
    solution = fp.solve(aquifer(MESHES[mesh], fields, degree, **HEADS[head]), end=0.1, **time)
    for name, level in (("a", 1), ("b", 3)):
        assert np.abs(solution[name] / level - 1).max() < 1e-8
        assert solution.series[f"{name}:inflow:injector"][-1] == pytest.approx(0.3 * level)
        assert solution.series[f"{name}:inflow:pump"][-1] == pytest.approx(-0.2 * level)
        assert inflow(solution.series, name)[-1] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(("head", "time"), [("steady", {"tolerance": 1e-4}), ("stored", {"steps": 300})])
def test_the_inflows_add_up_to_what_is_stored(head, time):
    fields = {"c": {"wells": {"injector": fp.Incoming("sin(5*t)^2")}, "initial": "x*y"}}
    series = fp.solve(aquifer(fp.rectangle(1.0, 8), fields, **HEADS[head]), end=0.3, **time).series
    late = series["t"] > 0.05  # A head with storage starts with an infinite flow.
    gained = 0.3 * (series["c:total"][-1] - series["c:total"][late][0])
    assert simpson(inflow(series, "c")[late], x=series["t"][late]) == pytest.approx(gained, abs=3e-6)


@pytest.mark.parametrize("time", [{"steps": 200}, {"tolerance": 1e-4}], ids=str)
def test_an_injection_well_makes_the_injected_mass_and_no_peak(time):
    head = {"steady": True, "diffusivity": 1, "boundary": {"default": fp.Dirichlet(0)}}
    head["wells"] = {"well": fp.Well([0.5, 0.5], 0.1)}
    field = {"order": 0.9, "carried_by": "head", "dispersivity": [0.005, 0.0005]}
    field["wells"] = {"well": fp.Incoming(1)}
    solution = fp.solve(fp.Problem(fp.rectangle(1.0, 20), {"head": head, "c": field}), end=0.1, **time)
    assert solution.series["c:total"][-1] == pytest.approx(0.1 * 0.1**0.9 / gamma(1.9), rel=1e-4)
    assert -1e-6 < solution["c"].min() < solution["c"].max() < 1


def test_nothing_grows_round_a_well_on_quadratic_tetrahedra():
    keys = {"initial": 1, "dispersivity": [0.1, 0.01], "boundary": {"default": fp.Incoming(1)}}
    problem = aquifer(fp.box(1.0, 4), {"c": keys | {"wells": {"injector": fp.Incoming(1)}}}, degree=2)
    assert fp.solve(problem, end=5, steps=200)["c"] == pytest.approx(1, abs=1e-10)


def test_recharge_is_clean_and_water_that_leaks_away_takes_the_field_along():
    """With q = 1 + x/2 under recharge, q c stays that of the inlet. A leak leaves c as it is."""
    field = {"steady": True, "carried_by": "head", "diffusivity": 0, "boundary": {"left": fp.Incoming(1)}}
    for rate, exact in ((0.5, lambda x: 1 / (1 + x / 2)), (-0.5, np.ones_like)):
        head = HEAD | {"source": rate, "boundary": {"left": fp.Flux(1), "right": fp.Dirichlet(0)}}
        solution = fp.solve(fp.Problem(fp.interval(1.0, 100), {"head": head, "c": field}))
        assert solution["c"][0] == pytest.approx(exact(solution.points[:, 0]), abs=5e-3)
        assert solution.series["c:inflow:head.source"] == pytest.approx(min(rate, 0))


def test_flow_lines_leave_a_well_along_rays():
    head = {"steady": True, "diffusivity": 1, "wells": {"well": fp.Well([0.5, 0.5], 2 * np.pi)}}
    head["boundary"] = {"default": fp.Dirichlet("-log(hypot(x - 0.5, y - 0.5))")}
    field = {"order": 1, "carried_by": "head", "diffusivity": 10}
    solution = fp.solve(fp.Problem(fp.rectangle(1.0, 30), {"head": head, "c": field}), end=1, steps=20)
    plain, lined = (solution.plot("c", flow_lines=flag, ax=Figure().subplots()) for flag in (False, True))
    assert len(lined.collections) == len(plain.collections) + 1
    lines = lined.collections[-1].get_segments()
    starts, ends = (np.concatenate([line[part] - 0.5 for line in lines]) for part in np.s_[:-1, 1:])
    far = (np.hypot(*starts.T) > 0.15) & (starts != ends).any(axis=1)
    turns = np.angle(((ends - starts) @ [1, 1j])[far] / (starts @ [1, 1j])[far])
    assert far.sum() > 100 and np.abs(turns).max() < 0.1


def test_vtk_reads_the_flux_as_a_vector_that_follows_the_head(tmp_path):
    import pyvista

    head = {"steady": True, "diffusivity": [2, 3], "boundary": {"default": {"value": "(1 + t)*(x*y - x)"}}}
    fields = {"h": head, "c": {"order": 1, "carried_by": "h", "diffusivity": 5}}
    fp.solve(fp.Problem(fp.rectangle(1.0, 4), fields, degree=2), end=1, steps=20, output=tmp_path)
    solution, grid = fp.read_solution(tmp_path), pyvista.read(tmp_path / "solution_000020.vtu")
    x, y, _ = solution.points.T
    assert solution.fields == tuple(solution.frame()) == ("h", "c")
    assert grid.point_data["h:flux"] == pytest.approx(np.c_[4 * (1 - y), -6 * x, 0 * x], abs=1e-5)
    assert solution.fluxes(0)["h"] == pytest.approx(grid.point_data["h:flux"] / 2)


@pytest.mark.parametrize("time", [{"steps": 100}, {"tolerance": 1e-3}], ids=str)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, time):
    problem, options = front(50, order=0.9), {"end": 0.3, **time}
    for snapshot in (steps := fp.iterate(problem, output=tmp_path, **options)):
        if snapshot.number == 12:
            steps.close()
    resumed, whole = fp.solve(problem, output=tmp_path, resume=True, **options), fp.solve(problem, **options)
    assert np.array_equal(resumed["c"], whole["c"])
    assert np.array_equal(resumed["head"], whole["head"])


def test_with_a_steady_flow_each_field_is_factorised_once():
    fields = {"a": {"order": 0.7, "initial": "x"}, "b": {"order": 0.9, "initial": "y"}}
    assert fp.solve(aquifer(fp.rectangle(1.0, 10), fields), end=0.01, steps=40).factorisations == 3


HEAD = {"steady": True, "diffusivity": 1, "boundary": ENDS}


@pytest.mark.parametrize(
    ("head", "keys", "complaint"),
    [
        (HEAD, {"carried_by": "haed"}, r'fields.c.carried_by: there is no field "haed". Did you mean "head"'),
        (HEAD, {"carried_by": "c"}, "fields.c.carried_by: the carriers form a circle, c -> c. .* remove"),
        (HEAD | {"carried_by": "c"}, {}, "circle, head -> c -> head"),
        (HEAD | {"boundary": {}}, {}, "fields.head: the steady problem has no unique solution"),
        (HEAD, {"wells": {"w": fp.Incoming(1)}}, 'fields.c.wells.w: "head" has no well of this name'),
        (HEAD, {"dispersivity": -1}, "fields.c.dispersivity.* negative"),
        (HEAD, {"carried_by": None, "dispersivity": 1}, "fields.c.dispersivity: it needs a flow"),
    ],
)
def test_a_flow_that_makes_no_sense_is_refused(head, keys, complaint):
    field = {"order": 1, "carried_by": "head", "diffusivity": 1} | keys
    with pytest.raises(fp.InputError, match=complaint):
        fp.solve(fp.Problem(fp.interval(1.0, 4), {"head": head, "c": field}), end=1, steps=20)
