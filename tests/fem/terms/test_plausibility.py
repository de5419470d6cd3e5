"""Input that is valid, but hardly what was meant, draws a warning with the place and the remedy."""

import pytest
from spatial_samples import disc, unit

import fracpde as fp


def solve(mesh, end=1, **keys):
    field = fp.Field(**{"order": 1, "diffusivity": 1} | keys)
    return fp.solve(fp.Problem(mesh, {"u": field}), end=end, steps=10)


@pytest.mark.parametrize(
    ("key", "formula"),
    [
        ("diffusivity", "where(0.507 < x < 0.509, 0.001, 1)"),
        ("diffusivity", "where(0.507 < x < 0.5070001, 1e-9, 1 + (x > 0.23))"),
        ("diffusivity", "where(0.507 < x < 0.509, 0.001, 1)*(1 + u^2 + t)"),
        ("diffusivity", "where(0.505 < x < 0.59, 0.001, 1)"),
        ("capacity", "1 + 100*exp(-((x - 0.508)/1e-4)^2)"),
        ("reaction", "-1e3*u*(abs(x - 0.508) < 1e-3)*(t > 0.5)"),
    ],
)
@pytest.mark.parametrize("cell_type", ["line", "triangle"])
def test_a_coefficient_with_a_feature_inside_a_cell(cell_type, key, formula):
    if cell_type != "line" and "5070001" in formula:
        formula = formula.replace("5070001", "508")
    with pytest.warns(fp.FracpdeWarning, match=rf"fields.u.{key}: near (x = |\()0\.5.* Refine the mesh"):
        solve(unit(cell_type, 20, across=2), **{key: formula})


@pytest.mark.parametrize("condition", [fp.Dirichlet, fp.Robin])
def test_a_boundary_value_or_transfer_between_the_nodes(condition):
    with pytest.warns(fp.FracpdeWarning, match=r"boundary.left.(value|transfer): near \(0, 0.3"):
        solve(unit("triangle", 4), boundary={"left": condition("abs(y - 0.35) < 0.01")})


@pytest.mark.parametrize(
    "formula",
    ["where(0.5 < x < 0.55, 0.001, 1)", "where(0.31 < x < 0.62, 0.001, 1)", "1 + 0.9*sin(10*x)", "exp(8*x)"],
)
def test_resolved_coefficients_draw_none(formula):
    assert not solve(fp.interval(1, 20), diffusivity=formula).warnings


@pytest.mark.parametrize("key", ["initial", "source"])
@pytest.mark.parametrize("cells", [200, 201])
def test_a_test_of_the_position_for_equality(key, cells):
    with pytest.warns(
        fp.FracpdeWarning, match=f"fields.u.{key}: it tests a position for equality.* narrow range"
    ):
        solve(fp.interval(20, cells), **{key: "where(x == 10, 1000, 0)"})


def test_an_equality_may_select_a_side():
    flux = {"default": fp.Flux("x == 0")}
    assert solve(fp.rectangle(1, 4), boundary=flux).series["u:total"][-1] == pytest.approx(1)


def test_an_inlet_without_a_condition():
    with pytest.warns(
        fp.FracpdeWarning, match="boundary.left: the velocity enters here, at x = 0,.* incoming = 0"
    ):
        solve(fp.interval(1, 100), diffusivity=0.02, velocity=[1], initial=1)


@pytest.mark.parametrize(
    "boundary", [{"left": fp.Incoming(0)}, {"left": fp.Flux(0)}, {"default": fp.Dirichlet(0)}]
)
def test_any_entry_settles_an_inlet(boundary):
    assert not solve(fp.rectangle(1, 4), 0.2, velocity=[1, 0], initial=1, boundary=boundary).warnings


def test_a_flow_along_a_curved_wall_is_no_inlet():
    assert not solve(disc(2), velocity=["-y", "x"], initial="x").warnings


def test_a_pump_that_takes_more_than_there_is():
    with pytest.warns(fp.FracpdeWarning, match='wells.pump.rate: .* below zero.* rate = "-Q\\*u"') as caught:
        solve(fp.rectangle(1, 8), diffusivity=0.01, initial=1, wells={"pump": fp.Well([0.5, 0.5], -0.5)})
    assert len(caught) == 1


@pytest.mark.parametrize(("initial", "rate"), [(0, -0.5), (1, -0.01)])
def test_a_drawdown_from_zero_and_a_weak_pump_draw_none(initial, rate):
    assert not solve(fp.rectangle(1, 8), initial=initial, wells={"pump": fp.Well([0.5, 0.5], rate)}).warnings


def test_an_equality_may_fill_a_removable_singularity():
    assert not solve(fp.interval(3, 30), initial="where(x == 0, 1, sin(x)/x)").warnings
