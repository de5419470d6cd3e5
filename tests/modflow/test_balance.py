"""A uniform concentration stays uniform, and the columns account for all the mass."""

import numpy as np
import pytest
from modflow_sites import POROSITY, plume
from scipy.integrate import trapezoid

import fracpde as fp

CHANGING = ["layers", "unconfined", "drying", "rewetting"]


def inflows(series):
    return {column[9:]: values for column, values in series.items() if column.startswith("c:inflow:")}


@pytest.mark.parametrize("name", [*CHANGING, "quadtree", "hexagons", "advanced"])
def test_a_uniform_concentration_stays_uniform(site, name):
    packages = {key: fp.Incoming(7) for key, each in site(name).budget.packages.items() if each.injects}
    memory = [{"order": 1}, {"order": 0.5, "weight": 0.1}]
    solution = fp.solve(
        plume(site(name), order=None, memory=memory, initial=7, packages=packages), tolerance=1e-2
    )
    assert np.abs(solution["c"] - 7).max() < 1e-5
    water = [values for key, values in inflows(solution.series).items() if key != "water_table"]
    assert np.abs(sum(water)).max() < 1e-5 * np.abs(water).max()


@pytest.mark.parametrize("name", CHANGING)
def test_the_mass_closes_as_the_water_table_moves_and_cells_dry(site, name):
    solution = fp.solve(plume(site(name), initial="5*(layer == 1)", decay=1e-3), tolerance=1e-3)
    series, stored = solution.series, solution.series["c:stored"]
    gains = {key: trapezoid(values, series["t"]) for key, values in inflows(series).items()}
    assert sum(gains.values()) == pytest.approx(stored[-1] - stored[0], abs=2e-3 * stored.max())
    assert ("water_table" in gains) == (name != "layers")
    assert solution["c"].min() > -1e-3


def test_the_stored_models_do_dry_and_rewet(site):
    for mesh in map(site, ("drying", "rewetting")):
        dry = [(mesh.budget.flow(k, mesh.grid).saturation == 0).sum() for k in range(4)]
        assert dry[0] == dry[-1] == 0 < dry[1]


def test_each_record_is_split_by_its_sign_and_may_bring_an_auxiliary_value(site):
    """One cell takes 3 m³/d at 50, and gives 1 m³/d."""
    probes = {"cell": {"cell": [1, 4, 3]}}
    series = fp.solve(
        plume(site("layers"), packages={"inject": {"auxiliary": "Conc"}}), end=50, probes=probes
    ).series
    assert series["c:inflow:INJECT"] == pytest.approx(150 - series["c@cell"])
    assert list(inflows(series)) == ["INJECT", "PUMP", "RIV", "RCH", "CHD", "imbalance"]


def test_advanced_packages_and_the_mover_are_boundaries(site):
    series = fp.solve(plume(site("advanced"), initial=1, packages={"uzf": fp.Incoming(2)}), end=1e-6).series
    start = {key: values[0] for key, values in inflows(series).items()}
    assert start["MAW"] == pytest.approx(-25)
    assert start["UZF"] > 0 > start["DITCH"]
    mesh = site("advanced")
    drained = [
        each.rates.sum() for each in mesh.budget.flow(0, mesh.grid).exchanges if each.package == "DITCH"
    ]
    assert len(drained) == 2 and start["DITCH"] == pytest.approx(sum(drained))


def test_evaporation_leaves_the_solute_behind(site):
    packages = {key: fp.Incoming(1) for key in ("GHB", "creek", "UZF")} | {"EVT": {"evaporation": True}}
    solution = fp.solve(plume(site("advanced"), initial=1, packages=packages), tolerance=1e-3)
    assert not solution.series["c:inflow:EVT"].any()
    assert solution["c"].min() > 1 - 1e-4 and solution["c"].max() > 1.02


@pytest.mark.parametrize("stepping", [{"tolerance": 1e-4}, {"steps": 120}], ids=str)
def test_held_cells_and_a_point_source_have_their_columns(site, stepping):
    keys = {"boundary": {"spill": fp.Dirichlet("1 - exp(-t/50)")}, "packages": {"GHB": fp.Dirichlet(0)}}
    field = {"order": 1, "capacity": POROSITY, "carried_by": "modflow", "dispersivity": [15, 4], **keys}
    field["wells"] = {"tank": fp.Well([100, 10, 4], 0.5)}
    problem = fp.Problem(
        site("unconfined"), {"c": field}, regions={"spill": "layer == 1 and row == 3 and column == 3"}
    )
    series = fp.solve(problem, probes={"spill": [37, 37, 12]}, **stepping).series
    gains = {key: trapezoid(values, series["t"]) for key, values in inflows(series).items()}
    assert series["c@spill"] == pytest.approx(1 - np.exp(-series["t"] / 50), abs=1e-3)
    assert gains["tank"] == pytest.approx(300) and gains["spill"] > 0 > gains["GHB"]
    assert sum(gains.values()) == pytest.approx(series["c:stored"][-1], rel=0.02)


def test_a_chain_of_species_keeps_its_sum(site):
    tracer = {
        "order": 0.8,
        "capacity": POROSITY,
        "carried_by": "modflow",
        "dispersivity": [15, 4],
        "stabilise": False,
    }
    source = {"packages": {"RCH": fp.Incoming(1)}}
    fields = {"all": tracer | source, "parent": tracer | source | {"reaction": "-0.01*parent/(1 + parent)"}}
    fields["daughter"] = tracer | {"reaction": "0.01*parent/(1 + parent)"}
    solution = fp.solve(fp.Problem(site("hexagons"), fields), tolerance=1e-3)
    assert solution["daughter"].max() > solution["parent"].max() > 0
    assert solution["parent"] + solution["daughter"] == pytest.approx(
        solution["all"], abs=1e-4 * solution["all"].max()
    )


def test_the_steady_age_of_the_water_that_leaves_is_the_volume_over_the_flow(site):
    mesh = site("hexagons")
    age = {"steady": True, "carried_by": "modflow", "dispersivity": [15, 4], "source": POROSITY}
    series = fp.solve(fp.Problem(mesh, {"c": age})).series
    assert -sum(inflows(series).values()) == pytest.approx(POROSITY * 98 * 150 * 3**0.5 * 20, rel=1e-5)


def test_what_a_field_with_memory_holds_is_what_has_entered(site):
    memory = [{"order": 1}, {"order": 0.5, "weight": 0.1}]
    series = fp.solve(plume(site("hexagons"), order=None, memory=memory), tolerance=1e-3).series
    assert series["c:held"][-1] == pytest.approx(
        trapezoid(sum(inflows(series).values()), series["t"]), rel=1e-3
    )
    assert series["c:held"][-1] > 2 * series["c:stored"][-1]
