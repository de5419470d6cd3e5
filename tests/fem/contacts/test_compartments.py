import numpy as np
import pytest
import runs
from coated_body import CoatedBody, balance_defect, inflow
from scipy.integrate import solve_ivp

import fracpde as fp

CASE = """
[mesh]
shape = "rectangle"
cells = 6
regions = { core = "y < 0.5", shell = "y > 0.5" }
periodic = [["left", "right"]]

[parameters]
clearance = 0.3

[fields.u]
order = 0.7
diffusivity = 1
initial = { core = "1 + sin(2*pi*x)", shell = 0 }
cross_diffusivity = { v = "-0.1*u" }
interfaces = [{ between = ["core", "shell"], partition = 0.5, permeability = 3.0 }]
boundary.top = { compartment = "bath", partition = 2.0 }

[fields.v]
order = 0.9
diffusivity = 1
boundary.bottom = { flux = "u^2 - v" }

[compartments.bath]
volume = 4.0
order = 0.7
reaction = "-clearance*bath"

[time]
end = 1
steps = 20

[output]
every = 0.5
"""


def solve(fields, compartments, mesh=None, end=0.2, steps=8, **options):
    problem = fp.Problem(mesh or fp.rectangle(1, 4), fields, compartments=compartments, **options)
    return fp.solve(problem, end=end, steps=steps)


@pytest.mark.parametrize("options", [{}, {"degree": 2}, {"mass": "lumped", "axisymmetric": True}])
@pytest.mark.parametrize("permeability", [None, 2.0, "(1 + t)/(1 + bath)"])
def test_what_leaves_the_body_enters_the_bath(permeability, options):
    boundary = {"top": fp.Contact("bath", 2, permeability), "right": fp.Dirichlet(1)}
    fields = {
        "w": fp.Field(order=1, diffusivity=1, initial=2, boundary={"top": fp.Contact("bath", 1, 0.7)}),
        "u": fp.Field(order=1, diffusivity=1, capacity=3, initial="x", boundary=boundary),
    }
    bath = fp.Compartment(volume=4, order=1, initial=0.5, reaction="1 - 0.3*bath^2")
    series = solve(fields, {"bath": bath}, **options).series
    assert series["bath"][0] == 0.5
    assert balance_defect(series, 3 * series["u:total"], inflow(series)) < 1e-8
    assert balance_defect(series, series["w:total"], inflow(series, "w")) < 1e-8
    gains = 4 * (1 - 0.3 * series["bath"] ** 2) - series["u:inflow:top"] - series["w:inflow:top"]
    assert balance_defect(series, 4 * series["bath"], gains) < 1e-8


@pytest.mark.parametrize("keys", [{}, {"drift": [30, 0]}, {"storage": "u + u^2"}, {"diffusivity": "1 + u"}])
def test_a_membrane_between_two_baths_keeps_the_mass_at_a_fractional_order(keys):
    boundary = {
        "left": fp.Contact("donor", 0.5, 10 if "storage" in keys else None),
        "right": fp.Contact("receiver", 0.25, 3),
    }
    field = fp.Field(**{"order": 0.6, "diffusivity": 1, "boundary": boundary} | keys)
    baths = {"donor": {"volume": 2, "order": 0.6, "initial": 1}, "receiver": {"volume": 5, "order": 0.6}}
    series = solve(
        {"u": field}, baths, fp.interval(1, 10), end=0.002 if "drift" in keys else 1, steps=20
    ).series
    held = series.get("u:stored", series["u:total"])
    np.testing.assert_allclose(held + 2 * series["donor"] + 5 * series["receiver"], 2, rtol=1e-9)
    assert series["receiver"][-1] > 1e-3


def test_a_chain_of_compartments_that_a_field_reads_agrees_with_scipy():
    compartments = {
        "gut": fp.Compartment(volume=1, order=1, reaction="(t < 0.5) - 2*gut"),
        "plasma": fp.Compartment(volume=7, order=1, reaction="2*gut/7 - plasma/(1 + plasma)"),
    }
    field = fp.Field(order=1, diffusivity=1, initial=1, reaction="-10*plasma*u")
    solution = fp.solve(
        fp.Problem(fp.interval(2, 4), {"u": field}, compartments=compartments), end=2, tolerance=1e-6
    )

    def rates(t, y):
        return [(t < 0.5) - 2 * y[0], 2 * y[0] / 7 - y[1] / (1 + y[1]), -10 * y[1] * y[2]]

    exact = solve_ivp(rates, (0, 2), [0, 0, 2], rtol=1e-12, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(
        [solution.series[key][-1] for key in ("gut", "plasma", "u:total")], exact, rtol=1e-6
    )


def test_a_compartment_far_below_its_field_meets_the_tolerance_on_its_own_scale():
    field = fp.Field(order=1, diffusivity=1, initial=1e6)
    plasma = fp.Compartment(volume=1, order=1, initial=1e-6, reaction="1e-3*plasma*(1 - plasma/1e-3)*1e4")
    solution = fp.solve(
        fp.Problem(fp.interval(1, 4), {"u": field}, compartments={"plasma": plasma}), end=20, tolerance=1e-5
    )
    t = solution.series["t"]
    np.testing.assert_allclose(solution.series["plasma"], 1e-3 / (1 + 999 * np.exp(-10 * t)), rtol=1e-4)
    assert set(solution.error_estimate) == {"u", "plasma"}


@pytest.mark.parametrize("stepping", ["time.steps=20", "time.tolerance=1e-2"])
def test_a_case_with_every_kind_of_contact_resumes_and_notices_a_change(stepping, tmp_path):
    path = runs.write_case(tmp_path, CASE)
    case = fp.load_case(path, [stepping])
    fp.solve(case, output=tmp_path / "whole")
    for snapshot in fp.iterate(case, output=tmp_path / "parts"):
        if snapshot.number == 7:
            break
    changes = {
        "compartments.bath.volume": 5,
        "fields.u.boundary.top.partition": 3,
        "fields.u.cross_diffusivity.v": 0.1,
    }
    changes |= {"fields.u.interfaces": [{"between": ["core", "shell"], "partition": 0.5, "permeability": 4}]}
    for key, value in changes.items():
        with pytest.raises(fp.InputError, match=key.split(".")[2]):
            fp.solve(fp.load_case(path, {key: value}), output=tmp_path / "parts", resume=True)
    fp.solve(case, output=tmp_path / "parts", resume=True)
    runs.assert_same_results(tmp_path / "parts", tmp_path / "whole")


BATH = {"volume": 1, "order": 1}
TOUCHING = {"boundary": {"top": {"compartment": "bath"}}}


@pytest.mark.parametrize(
    ("field", "bath", "message"),
    [
        ({"boundary": {"top": {"compartment": "baths"}}}, BATH, 'no compartment "baths".*"bath"'),
        ({"boundary": {"top": {"value": 1, "partition": 2}}}, BATH, "partition: it goes with compartment"),
        ({"boundary": {"top": {"value": "bath"}}}, BATH, "top.value: a dependence on"),
        ({"diffusivity": "bath"}, BATH, 'diffusivity: "bath" is a compartment'),
        (TOUCHING | {"storage": "u + u^3"}, BATH, "does not go with a nonlinear `storage`"),
        (TOUCHING, {"order": 1}, "bath.volume"),
        (TOUCHING, {"volume": 1}, "compartments.bath.*order.*memory"),
        (TOUCHING, BATH | {"volume": 0}, "volume: 0 is not positive"),
        (TOUCHING, BATH | {"order": 1.5}, "at most 1"),
        (TOUCHING, BATH | {"reaction": "u"}, 'cannot depend on the field "u"'),
        (TOUCHING, BATH | {"reaction": "x"}, "cannot depend on the position"),
        (TOUCHING, BATH | {"reaction": {"core": 1}}, "has no regions"),
    ],
)
def test_a_bad_compartment_is_refused(field, bath, message):
    with pytest.raises(fp.InputError, match=message):
        solve({"u": {"order": 1, "diffusivity": 1} | field}, {"bath": bath})


@pytest.mark.parametrize("projection", [False, True])
@pytest.mark.parametrize("permeability", [None, 5.0])
def test_a_dilute_bath_is_accurate_in_few_steps_and_keeps_the_mass(permeability, projection):
    bath = {"volume": 1e6, "order": 0.7, "clearance": 0, "partition": 2.0, "permeability": permeability}
    body = CoatedBody(spherical=True, bath=bath)
    solution = fp.solve(body.problem(32, 2), end=0.5, tolerance=1e-4, method=fp.Method(projection=projection))
    series = solution.series
    assert series["bath"][-1] == pytest.approx(body.exact(solution.mesh, 0.5)[-1], rel=1e-4)
    np.testing.assert_allclose(series["u:total"] + 1e6 * series["bath"], np.pi / 6, rtol=1e-9)
    assert solution.solves < 100 and bool(solution.basis_size) == projection


def test_a_fit_finds_partition_and_clearance_from_the_bath(tmp_path):
    bath = {"volume": 3.0, "order": 0.7, "clearance": 0.8, "partition": 2.0, "permeability": None}
    body, times = CoatedBody(permeability=3.0, bath=bath), np.geomspace(0.1, 20, 15)
    random, mesh = np.random.default_rng(0), body.problem(2).mesh
    rows = [(t, body.exact(mesh, t)[-1] + random.normal(0, 1e-4)) for t in times]
    np.savetxt(tmp_path / "bath.csv", rows, delimiter=",", header="time,c", comments="")
    text = """
        mesh = { shape = "interval", cells = 16, degree = 2, regions = { a = "x < 0.5", b = "x > 0.5" } }
        parameters = { K = 1, k = 0.5 }
        compartments.bath = { volume = 3, order = 0.7, reaction = "-k*bath" }
        time = { end = 20, tolerance = 1e-3 }
        fit.parameters = { K = [0.1, 5], k = [0.1, 5] }
        fit.data = [{ file = "bath.csv", series = "bath", sigma = 1e-4 }]
        [fields.u]
        order = 0.7
        diffusivity = { a = 1, b = 0.3 }
        initial = { a = 1, b = 0 }
        interfaces = [{ between = ["a", "b"], partition = "K", permeability = 3 }]
        boundary.right = { compartment = "bath", partition = 2 }
    """
    found = fp.fit(fp.load_case(runs.write_case(tmp_path, text))).parameters
    for name, truth in {"K": 0.5, "k": 0.8}.items():
        assert abs(found[name].value - truth) < 3 * found[name].standard_error < 0.05 * truth
