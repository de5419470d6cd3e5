"""Samples that are taken from a bath."""

import numpy as np
import pytest

import fracpde as fp

SAMPLES = {"times": [2, 4, 6, 8, 10], "share": 0.2}


def sampled(withdrawals=SAMPLES, order=1, **keys):
    drug = {
        "order": 0.7,
        "memory_acts_on": "flux",
        "diffusivity": {"core": 1, "coat": 0.1},
        "initial": {"core": 1, "coat": 0},
        "interfaces": [fp.Interface(("core", "coat"), 0.5)],
        "boundary": {"right": fp.Contact("bath", 2)},
    }
    return fp.Problem(
        fp.interval(4, 20),
        {"drug": drug | keys},
        spherical=True,
        degree=2,
        regions={"core": "x < 3.8", "coat": "x > 3.8"},
        compartments={"bath": fp.Compartment(volume=1000, order=order, withdrawals=withdrawals)},
    )


@pytest.mark.parametrize(
    "stepping",
    [
        {"steps": 238},
        {"steps": 300},
        {"tolerance": 1e-3},
        {"tolerance": 1e-4, "method": {"projection": True}},
    ],
)
def test_what_is_withdrawn_stays_withdrawn(stepping):
    # The figures come from Laplace inversion, one interval between samples after the other.
    series = fp.solve(sampled(), end=11.9, **stepping).series
    left = (series["drug:total"] + 1000 * series["bath"]) / series["drug:total"][0]
    assert series["bath"][-1] == pytest.approx(0.06053, abs=5e-6) and left[-1] == pytest.approx(
        0.717, abs=5e-4
    )
    np.testing.assert_allclose(left + series["bath:withdrawn"] / series["drug:total"][0], 1, rtol=1e-10)


@pytest.mark.parametrize("stepping", [{"steps": 10}, {"steps": 7}, {"tolerance": 1e-3}])
def test_the_jumps_are_exact_and_a_row_at_their_time_shows_the_sample(stepping, tmp_path):
    (tmp_path / "samples.csv").write_text("time,volume\n0,0\n0.3,1\n0.5,4\n0.8,2\n")
    bath = {"volume": 4, "order": 1, "initial": 1, "reaction": 0}
    bath["withdrawals"] = {"volume": {"table": str(tmp_path / "samples.csv")}}
    stated = fp.Problem(fp.interval(1, 2), {"u": {"order": 1, "diffusivity": 1}}, compartments={"bath": bath})
    series = fp.solve(stated, end=1, **stepping).series
    exact = np.array([1, 0.75, 0, 0])[np.searchsorted([0.3, 0.5, 0.8], series["t"] - 1e-12)]
    np.testing.assert_allclose(series["bath"], exact, atol=1e-12)
    np.testing.assert_allclose(series["bath:withdrawn"], 4 * (1 - exact), atol=1e-12)


@pytest.mark.parametrize("stepping", [{"step": 0.25}, {"tolerance": 1e-3}])
def test_a_run_that_ends_on_a_withdrawal_resumes_with_it(stepping, tmp_path):
    stated = sampled(decay=0.1)
    whole = fp.solve(stated, end=5, **stepping).series
    for end in (2, 4.25, 5):
        resumed = fp.solve(stated, end=end, output=tmp_path, resume=True, **stepping).series
    for column in whole:
        assert resumed[column][-1] == pytest.approx(
            whole[column][-1], rel=1e-12 if "step" in stepping else 1e-4
        )


def test_a_tablet_with_memory_in_its_storage_warns_of_the_mass_that_it_makes():
    with pytest.warns(UserWarning, match='memory_acts_on = "flux"'):
        fp.solve(sampled(memory_acts_on="storage"), end=11.9, steps=20)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"order": 0.7}, 'would return what was taken. Give it order = 1.*memory_acts_on = "flux"'),
        ({"withdrawals": {"times": [2], "volume": 1001}}, "volume: it is 1001"),
        ({"withdrawals": {"times": [2, 1], "share": 0.1}}, "times: 1 is not later"),
        ({"withdrawals": {"times": [2, 3], "share": [0.1] * 3}}, "3 values for 2 times"),
        ({"withdrawals": {"share": 0.1}}, "times: it is missing"),
        ({"withdrawals": {"times": [2.1, 2.3], "share": 0.1}}, "same step.*step of 0.1 or less"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(fp.InputError, match=message):
        fp.solve(sampled(**keys), end=4, steps=4)
