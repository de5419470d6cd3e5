"""Reactions that a front's undershoot takes out of their range."""

import numpy as np
import pytest
from spatial_samples import solve

import fracpde as fp

BAR = fp.interval(1, 40)
WET = {"left": fp.Dirichlet(1)}


@pytest.mark.parametrize(
    ("reaction", "power"),
    [("-8*u/(1e-4 + u)", 2), (lambda u: -8 * u / (1.3e-4 + u), 2), ("-48*sqrt(u)", 4)],
)
@pytest.mark.parametrize("timing", [{"steps": 100}, {"steps": None, "run": {"tolerance": 1e-2}}])
def test_a_dead_core_has_its_steady_profile(reaction, power, timing):
    solution = solve(BAR, 100, order=0.7, diffusivity=1, reaction=reaction, boundary=WET, **timing)
    exact = np.maximum(1 - 2 * solution.points[:, 0], 0) ** power
    assert np.abs(solution["u"][-1] - exact).max() < 2e-3


def test_what_one_field_loses_the_other_gains():
    uptake = "8*u/(1e-4 + u)"
    fields = {
        "u": fp.Field(order=1, diffusivity=1, reaction=f"-{uptake}", initial="where(x < 0.5, 1, 0)"),
        "v": fp.Field(order=1, diffusivity=0, reaction=uptake),
    }
    series = fp.solve(fp.Problem(BAR, fields), end=0.3, steps=100, method={"scheme": "implicit"}).series
    assert series["u:total"] + series["v:total"] == pytest.approx(0.5, abs=1e-6)
    assert series["u:total"][-1] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("reaction", "initial", "end", "exact"),
    [
        ("-1/(1 + u)", 0, 0.49875, -0.95),  # The pole attracts.
        ("u*(1 + u)", -3, np.log(2), -1.5),  # A zero is no pole.
    ],
)
def test_a_field_that_is_truly_negative_is_followed(reaction, initial, end, exact):
    solution = solve(fp.interval(1, 2), end, 2000, order=1, diffusivity=1, reaction=reaction, initial=initial)
    assert solution["u"][-1] == pytest.approx(exact, abs=1e-3)


@pytest.mark.filterwarnings("ignore::fracpde.FracpdeWarning")
def test_a_field_driven_far_below_zero_ends_the_run():
    with pytest.raises(fp.ComputationError, match="stopped being finite"):
        solve(BAR, 2, 50, order=1, diffusivity=1, reaction="-1 - sqrt(u)", initial=0.5)


@pytest.mark.filterwarnings("ignore::fracpde.errors.FracpdeWarning")
@pytest.mark.parametrize("pace", [{"steps": 200}, {"tolerance": 1e-3}])
def test_a_false_blow_up_names_the_remedy_that_cures_it(pace):
    """The true solution lies between 0 and 1, in a layer that is thinner than a cell."""
    fields = {"u": fp.Field(order=0.6, diffusivity=0.1, reaction="-1e4*u^2", boundary=WET)}
    with pytest.raises(fp.ComputationError, match='mass = "lumped"'):
        fp.solve(fp.Problem(BAR, fields, mass="consistent"), end=1, **pace)
    for mass in ("lumped", None):
        u = fp.solve(fp.Problem(BAR, fields, mass=mass), end=1, **pace)["u"]
        assert u.min() > -1e-6 and u.max() <= 1
