"""The translations and laws of docs/theory.md agree with the models as their own literature writes them."""

import re
from math import gamma
from pathlib import Path

import mpmath
import numpy as np
import pytest

import fracpde as fp

PAGE = (Path(__file__).parents[1] / "docs/theory.md").read_text(encoding="utf-8")


def series(mesh, fields, **options):
    return fp.solve(fp.Problem(mesh, fields), **options).series


def test_the_case_for_cxtfit_is_the_two_region_model(tmp_path):
    (tmp_path / "case.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1], encoding="utf-8")
    times = [0.8, 1.5, 3.9, 5]
    found = fp.solve(fp.load_case(tmp_path / "case.toml"), times=times).series

    def step_response(s):
        immobile = 0.9 / (0.2 * s + 0.9)
        return mpmath.exp(35 * (1 - mpmath.sqrt(1 + 4 * (0.8 * s + 0.9 * (1 - immobile)) / 70))) / s

    def step(t):
        return float(mpmath.invertlaplace(step_response, t)) if t > 0 else 0

    exact = [step(t) - step(t - 3) for t in times]
    np.testing.assert_allclose(np.interp(times, found["t"], found["c@outlet"]), exact, atol=2e-4)


def test_the_mobile_immobile_law_equals_two_fields_that_exchange():
    mobile, immobile, zeta = 0.2, 0.15, 0.4
    common = {"capacity": mobile, "velocity": 0.3, "diffusivity": 0.02, "boundary": {"left": fp.Incoming(1)}}
    law = [fp.Term(1), fp.Term(0, weight=zeta / mobile, tempering=zeta / immobile)]
    pair = {
        "c": fp.Field(order=1, reaction=f"{zeta}*(im - c)", **common),
        "im": fp.Field(order=1, capacity=immobile, diffusivity=0, reaction=f"{zeta}*(c - im)"),
    }
    one, two = (
        fp.solve(fp.Problem(fp.interval(1, 40), fields), end=1)["c"][-1]
        for fields in ({"c": fp.Field(memory=law, **common)}, pair)
    )
    np.testing.assert_allclose(one, two, atol=2e-4)


def test_a_diffusivity_in_days_is_that_in_hours_times_a_power_of_24():
    def left(diffusivity, end):
        u = fp.Field(order=0.7, diffusivity=diffusivity, initial=1, boundary={"left": fp.Dirichlet(0)})
        return series(fp.interval(1, 20), {"u": u}, end=end, steps=50)["u:total"][-1]

    assert left(0.1 * 9.25, 1) == pytest.approx(left(0.1, 24), rel=1e-4)


def test_a_plume_spreads_and_a_slab_empties_by_the_stated_powers():
    plume = fp.Field(order=0.6, diffusivity=1, initial="exp(-(x - 20)^2)")
    solution = fp.solve(fp.Problem(fp.interval(40, 200), {"u": plume}), end=2, times=[1])
    variances = [np.average((solution.points[:, 0] - 20) ** 2, weights=u) for u in solution["u"]]
    np.testing.assert_allclose(variances, 0.5 + 2 * solution.times**0.6 / gamma(1.6), rtol=1e-3)

    slab = fp.Field(order=0.6, diffusivity=1, initial=1, boundary={"left": fp.Dirichlet(0)})
    times = [1e-4, 1e-3, 1e3, 1e4]
    found = series(fp.interval(1, 60, growth=1.1), {"u": slab}, end=1e4, times=times)
    left = np.interp(times, found["t"], found["u:total"])
    assert np.log10((1 - left[1]) / (1 - left[0])) == pytest.approx(0.3, abs=0.003)
    assert np.log10(left[3] / left[2]) == pytest.approx(-0.6, abs=0.003)


@pytest.mark.parametrize(
    ("package", "recharge", "head"), [("RIV", 1, 5.5), ("RIV", -1, 4.5), ("DRN", 1, 3.5)]
)
def test_rivers_and_drains_balance_the_recharge(package, recharge, head):
    reaction = re.search(rf'\| {package} \| `reaction = "(.*?)"', PAGE)[1]
    field = fp.Field(steady=True, diffusivity=1, source=recharge, reaction=reaction, initial=6)
    given = {"C": 2, "stage": 5, "bottom": 4, "elevation": 3}
    solution = fp.solve(fp.Problem(fp.interval(1, 4), {"head": field}, parameters=given))
    np.testing.assert_allclose(solution["head"], head, rtol=1e-6)
