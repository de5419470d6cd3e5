"""What a tolerance is relative to: not a datum, not another unknown, and not the time before a switch."""

import numpy as np
import pytest
from scipy.linalg import expm

import fracpde as fp


@pytest.mark.parametrize("projection", [False, True])
@pytest.mark.parametrize("order", [1, 0.6])
def test_a_datum_changes_no_flux(order, projection):
    def inflow(datum, tolerance):
        lake = {"left": fp.Dirichlet(f"{datum} + 0.1*sin(2*pi*t)")}
        head = fp.Field(order=order, capacity=2e-3, diffusivity=300, initial=datum, boundary=lake)
        problem = fp.Problem(fp.interval(2000, 60), {"h": head})
        options = {"end": 5, "times": [5], "tolerance": tolerance, "method": {"projection": projection}}
        return fp.solve(problem, **options).series["h:inflow:left"][-1]

    assert inflow(1800, 1e-4) == pytest.approx(inflow(0, 1e-6), rel=2e-4)


def test_a_temperature_in_kelvin_relaxes_as_accurately_as_one_in_degrees():
    ode = fp.solve_ode(lambda t, y: np.sin(5 * t) - (y - 310), [310.0], order=1, end=9, times=[3, 9])
    t = ode.t
    assert ode.y[0] - 310 == pytest.approx(
        (np.sin(5 * t) - 5 * np.cos(5 * t) + 5 * np.exp(-t)) / 26, abs=4e-5
    )


@pytest.mark.parametrize("size", [64, 65, 300])
def test_a_small_unknown_is_covered_in_a_system_of_any_size(size):
    rates, y0 = np.r_[20.0, np.full(size - 1, 0.01)], np.r_[1e-9, np.ones(size - 1)]
    ode = fp.solve_ode(lambda t, y: -rates * y, y0, order=1, end=16, times=[0.5])
    assert ode.y[0, 0] == pytest.approx(1e-9 * np.exp(-10), rel=3e-4, abs=0)


def test_errors_below_an_absolute_tolerance_do_not_count():
    def decay(**options):
        return fp.solve_ode(None, [1.0, 1.0], linear=[-1, -20], order=1, end=1, times=[1], **options)

    strict, loose = decay(), decay(absolute_tolerance=[0, 1e-5])
    assert loose.steps < 0.7 * strict.steps
    assert loose.y[:, 0] == pytest.approx(np.exp([-1, -20]), abs=3e-5)
    with pytest.raises(fp.InputError, match="one for each of the 2 components"):
        decay(absolute_tolerance=[0, 0, 0])


def test_an_absolute_tolerance_is_given_by_name():
    field = fp.Field(order=1, diffusivity=1, initial=1, reaction="-20*c")
    problem = fp.Problem(fp.interval(1, 4), {"c": field})
    strict, loose = (fp.solve(problem, end=1, absolute_tolerance=each) for each in (None, {"c": 1e-5}))
    assert loose.steps < 0.7 * strict.steps
    assert loose["c"][:, 0] == pytest.approx(np.exp(-20 * loose.times), abs=3e-5)
    with pytest.raises(fp.InputError, match=r"time.absolute_tolerance.u: there is no such field"):
        fp.solve(problem, end=1, absolute_tolerance={"u": 1e-5})
    with pytest.raises(fp.InputError, match=r"time.absolute_tolerance: it does not go with a fixed step"):
        fp.solve(problem, end=1, steps=10, absolute_tolerance=1e-5)


def pumped(order, rate, times, **options):
    well = {"w": fp.Well(at=[0], rate=rate)}
    head = fp.Field(
        order=order, capacity=1e-4, diffusivity=10, boundary={"right": fp.Dirichlet(0)}, wells=well
    )
    problem = fp.Problem(fp.interval(1000, 100, growth=1.08), {"h": head}, spherical=True)
    return fp.solve(problem, end=102, times=times, probes={"w": [0]}, **options)


@pytest.mark.parametrize("order", [1, 0.6])
@pytest.mark.parametrize("delay", [0.1, 1e-4])
def test_frames_and_rows_after_a_switch_are_within_the_tolerance(order, delay):
    """The recovery is the difference of two drawdowns under a pump that stays on."""
    series = pumped(order, "-100*(t < 100)", [100 + delay]).series
    t, h = (series[key][series["t"] > 100] for key in ("t", "h@w"))
    steady = pumped(order, -100, np.union1d(t, t - 100), tolerance=1e-9)
    exact = np.subtract(*(np.interp(x, steady.times, steady["h"][:, 0]) for x in (t, t - 100)))
    assert t[0] <= 100 + delay
    assert h == pytest.approx(exact, rel=3e-4)


def test_a_frame_that_rounding_cannot_tell_from_a_switch_says_so():
    with pytest.warns(fp.FracpdeWarning, match="follows a jump of the data so closely"):
        assert pumped(1, "-100*(t < 100)", [100.0000001]).error_estimate["h"] > 0.1


def test_the_traces_ahead_of_a_front_cost_few_steps():
    laplacian = 40 * (np.eye(200, k=1) + np.eye(200, k=-1) - 2 * np.eye(200))
    y0 = 1.0 * (np.arange(200) < 20)
    ode = fp.solve_ode(None, y0, linear=laplacian, order=1, end=1, times=[1])
    assert ode.y[:, 0] == pytest.approx(expm(laplacian) @ y0, rel=3e-4, abs=1e-9)
    assert ode.steps < 400
