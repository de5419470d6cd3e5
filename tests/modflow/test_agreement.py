"""Transport on MODFLOW's cells, against MODFLOW's own transport and against closed forms."""

import modflow_sites as sites
import mpmath
import numpy as np
import pytest
from modflow_sites import POROSITY, plume

import fracpde as fp

KEYS = {
    "window": {"dispersivity": [15, 15]},
    "unconfined": {"dispersivity": [15, 15]},
    # The exchange has the rate ζ/θ_im, and the weight ζ/θ_m.
    "immobile": {"order": None, "memory": [{"order": 1}, {"laplace": "s*2e-3/(s + 2.5e-3)"}]},
    "sorbing": {"capacity": None, "storage": "0.25*c + 1.5*4*0.05*c/(1 + 0.05*c)"},
    "decaying": {"reaction": "-0.25*2e-3*c"},
}
central = pytest.mark.filterwarnings("ignore:.*the cell Peclet number reaches 1\\.[01]")
needs_program = pytest.mark.skipif(not sites.HAS_PROGRAM, reason="mf6 is not installed")


def difference(mesh, name, times, values):
    solution = fp.solve(plume(mesh, stabilise=False, **KEYS.get(name, {})), times=times, tolerance=1e-3)
    return np.abs(solution["c"][1:] - values).max() / values.max()


@central
@pytest.mark.parametrize("name", sites.TRANSPORTS)
def test_it_agrees_with_the_stored_transport_of_modflow(site, name):
    stored = np.load(sites.STORE / "transport.npz")[name].astype(float)
    assert (
        difference(site(sites.TRANSPORTS[name][0].__name__), name, stored[:, 0].round(3), stored[:, 1:])
        < 0.002
    )


@needs_program
def test_it_agrees_with_the_installed_modflow(tmp_path):
    times, values = sites.reference("quadtree", tmp_path, steps=300)
    assert difference(fp.read_modflow(tmp_path), "quadtree", times, values) < 0.005


def test_a_column_with_memory_is_not_delayed_by_the_cell_of_clay_below_it(site):
    flux, length, weight, x = 5 / 64, 2.0, 0.05, 40.0
    field = {
        "memory": [{"order": 1}, {"order": 0.5, "weight": weight}],
        "capacity": {"layer1": 0.25, "layer2": 0.5},
    }
    field |= {"carried_by": "modflow", "dispersivity": [length, 0.2], "boundary": {"inlet": fp.Dirichlet(1)}}
    problem = fp.Problem(site("clay"), {"c": field}, regions={"inlet": "layer == 1 and column == 1"})
    series = fp.solve(problem, end=600, probes={"well": [0.5 + x, 0.5, -1]}).series

    def transform(s):
        root = mpmath.sqrt(1 + 4 * length * 0.25 * (s + weight * mpmath.sqrt(s)) / flux)
        return mpmath.exp(x * (1 - root) / (2 * length)) / s

    times = [80, 130, 200, 300, 600]
    exact = [float(mpmath.invertlaplace(transform, t)) for t in times]
    assert np.interp(times, series["t"], series["c@well"]) == pytest.approx(exact, abs=2e-3)


def gaussian(points, start, velocity, lengths, widths, t):
    """A pulse in a plane, whose widths and dispersivities are along the flow and across it."""
    speed = np.hypot(*velocity)
    along, across = (
        np.array([velocity, [-velocity[1], velocity[0]]]) / speed @ (points - start - velocity * t).T
    )
    variances = np.square(widths) + 2 * np.array(lengths) * speed * t
    return (
        np.prod(widths)
        / np.sqrt(variances.prod())
        * np.exp(-(along**2 / variances[0] + across**2 / variances[1]) / 2)
    )


def assert_is_the_pulse(found, exact, points):
    """Central weights skew a pulse that is three cells wide by a few percent, but keep its covariance."""
    assert np.abs(found - exact).max() < 0.03 * exact.max()
    assert np.cov(points.T, aweights=found.clip(0)) == pytest.approx(
        np.cov(points.T, aweights=exact), rel=0.01
    )


@pytest.mark.parametrize("stabilise", [False, True])
def test_an_oblique_plume_on_a_turned_grid_has_its_closed_form(site, stabilise):
    mesh, turn = site("oblique"), np.array([[3**0.5, -1], [1, 3**0.5]]) / 2
    start, velocity = [5000, 3000] + turn @ [70, 110], turn @ [5 / 64, -5 / 128] / POROSITY
    first, last = (gaussian(mesh.points[:, :2], start, velocity, [5, 1], [12, 12], t) for t in (0, 150))
    problem = plume(mesh, packages={}, initial=first, dispersivity=[5, 1], stabilise=stabilise)
    found = fp.solve(problem, end=150, times=[150], tolerance=1e-3)["c"][-1]
    assert_is_the_pulse(found, last, mesh.points[:, :2])


def sloping_pulse(mesh, t):
    """The layers fall by 0.1, which lengthens the path by half a percent alone."""
    x, _, z = mesh.points.T
    points = np.c_[x, z + 0.1 * (x - 2)]
    return gaussian(points, [60, -3.75], np.array([5 / 64 / POROSITY, 0]), [5, 0.005], [12, 0.8], t)


def test_a_plume_in_sloping_layers_follows_them(site):
    mesh = site("sloping")
    problem = plume(mesh, packages={}, initial=sloping_pulse(mesh, 0), dispersivity=[5, 0.5, 0.005])
    exact = sloping_pulse(mesh, 150)
    assert_is_the_pulse(fp.solve(problem, end=150, tolerance=1e-3)["c"][-1], exact, mesh.points[:, ::2])


@needs_program
def test_in_sloping_layers_it_is_xt3d_that_leaves_the_closed_form(tmp_path):
    model = sites.finished(sites.sloping, tmp_path)
    mesh, errors = fp.read_modflow(tmp_path), {}
    for xt3d in (False, True):
        options = {"initial": sloping_pulse(mesh, 0), "lengths": (5, 0.5, 0.005), "xt3d": xt3d}
        times, values = sites.transport(model, tmp_path / str(xt3d), 120, periods=[150], **options)
        exact = sloping_pulse(mesh, times[-1])
        errors[xt3d] = np.abs(values[-1] - exact).max() / exact.max()
    assert errors[False] < 0.03 and errors[True] > 0.15


def test_a_front_without_dispersion_stays_bounded_and_sharp(site):
    problem = plume(site("clay"), packages={"CHD": fp.Incoming(1)}, dispersivity=0)
    solution = fp.solve(problem, end=200, tolerance=1e-3)
    sand = solution["c"][:, :150]
    assert sand.min() > -1e-3 and sand.max() < 1 + 1e-3
    assert np.interp(-0.5, -sand[-1], np.arange(150) + 0.5) == pytest.approx(200 * 5 / 64 / POROSITY, abs=0.5)
    assert ((sand[-1] > 0.05) & (sand[-1] < 0.95)).sum() <= 8
    assert solution.peclet == {"c": np.inf}


@pytest.mark.filterwarnings("ignore:c reaches -")
def test_the_default_removes_the_undershoot_of_the_cross_terms(site):
    plain, default = (
        fp.solve(plume(site("quadtree"), dispersivity=[15, 1.5, 0.15], stabilise=each), tolerance=1e-3)["c"]
        for each in (False, None)
    )
    assert plain.min() < -0.03 * plain.max()
    assert default.min() > -1e-4 * default.max()
    assert default.max() == pytest.approx(plain.max(), rel=0.07)
