"""Flow and transport against closed forms in Laplace space, at an ordinary and at a fractional order."""

import numpy as np
import pytest
from scipy.special import airy, kv
from slab import invert

import fracpde as fp

TIMES = [{"steps": 300}, {"tolerance": 1e-5}]
pytestmark = [pytest.mark.parametrize("order", [1, 0.6]), pytest.mark.parametrize("time", TIMES, ids=str)]


def assert_converges(errors, most, degree=1):
    """The mesh is halved from each error to the next. The nodes of degree 2 may gain an order."""
    assert degree + 0.85 < np.log2(errors[0] / errors[1]) < 2 * degree + 0.25, errors
    assert errors[1] < most


def head(**keys):
    return {"steady": True, "diffusivity": 1} | keys


@pytest.mark.parametrize(("degree", "cells", "most"), [(1, 40, 1e-3), (2, 12, 1e-4)])
def test_a_layered_column_with_an_inlet_of_the_third_kind(order, time, degree, cells, most):
    flux, capacity, dispersion = 1 / (0.5 / 2 + 0.5 / 0.5), np.array([0.3, 0.6]), np.array([0.05, 0.1]) * 0.8

    def transform(s, x):
        roots = flux + np.outer(np.sqrt(flux**2 + 4 * dispersion * capacity * s**order), [1, -1])
        roots /= 2 * dispersion[:, None]
        origins = np.array([[0.5, 0], [1, 0.5]])

        def waves(layer, at, power=0):
            row = np.zeros((*np.shape(at), 2, 2), complex)
            phases = roots[layer] * (np.asarray(at)[..., None] - origins[layer])
            row[..., layer, :] = (dispersion[layer] * roots[layer]) ** power * np.exp(phases)
            return row.reshape(*np.shape(at), 4)

        inlet = flux * waves(0, 0) - waves(0, 0, 1)
        joint = [waves(0, 0.5, power) - waves(1, 0.5, power) for power in (0, 1)]
        weights = np.linalg.solve([inlet, *joint, waves(1, 1, 1)], [flux / s, 0, 0, 0])
        return np.where(x < 0.5, waves(0, x.clip(0, 0.5)) @ weights, waves(1, x.clip(0.5, 1)) @ weights)

    fields = {
        "head": head(diffusivity={"a": 2, "b": 0.5}, boundary={"left": {"value": 1}, "right": {"value": 0}}),
        "c": {
            "order": order,
            "capacity": {"a": 0.3, "b": 0.6},
            "carried_by": "head",
            "dispersivity": {"a": 0.05, "b": 0.1},
            "boundary": {"left": fp.Incoming(1)},
        },
    }
    errors = []
    for count in (cells, 2 * cells):
        regions = {"a": "x < 0.5", "b": "x > 0.5"}
        problem = fp.Problem(fp.interval(1.0, count), fields, regions=regions, degree=degree)
        solution = fp.solve(problem, end=0.3, **time)
        x = solution.points[:, 0]
        errors.append(np.abs(solution["c"][-1] - invert(lambda s, x=x: transform(s, x), 0.3)).max())
    assert solution.fluxes()["head"] == pytest.approx(np.tile([flux, 0, 0], (len(x), 1)))
    assert_converges(errors, most, degree)


def test_the_plume_of_a_point_source_in_a_flow_oblique_to_the_mesh(order, time):
    direction, along, across, source = np.array([0.8, 0.6]), 0.1, 0.03, np.array([1.0, 0.75])
    points = source + np.array([[0.5, 0.375], [0.5, 0.125], [0.25, 0.375], [0.75, 0.5]])
    ahead, aside = (points - source) @ direction, (points - source) @ [-0.6, 0.8]

    def transform(s):
        distance = np.sqrt(ahead**2 / along + aside**2 / across)
        decay = kv(0, distance * np.sqrt(s**order + 1 / (4 * along)))
        return np.exp(ahead / (2 * along)) * decay / (2 * np.pi * np.sqrt(along * across) * s)

    fields = {
        "head": head(boundary={"default": {"value": "-0.8*x - 0.6*y"}}),
        "c": {
            "order": order,
            "carried_by": "head",
            "dispersivity": [along, across],
            "wells": {"leak": fp.Well(source, 1)},
        },
    }
    errors, exact = [], invert(transform, 0.6)
    for cells in ((40, 32), (80, 64)):
        problem = fp.Problem(fp.rectangle((2.5, 2), cells), fields)
        series = fp.solve(problem, end=0.6, probes=dict(zip("abcd", points, strict=True)), **time).series
        errors.append(np.abs([series[f"c@{name}"][-1] for name in "abcd"] - exact).max() / exact.max())
    assert_converges(errors, 5e-3)


def around_a_well(r, order, rate, a, radius):
    """Return c at t = 0.2. With q = rate/(2πr) and a dispersion of a·q, its transform is an Airy function."""

    def transform(s):
        k = 2 * np.pi * 0.3 * s**order / (rate * a)

        def solution(r):
            value, slope = airy(k ** (1 / 3) * (r + 1 / (4 * a**2 * k)))[:2]
            return np.exp(r / (2 * a)) * np.array([value, value / 2 - a * k ** (1 / 3) * slope])

        return solution(r)[0] / (s * solution(radius)[1])

    return invert(transform, 0.2)


def test_radial_injection_from_a_point_in_a_plane(order, time):
    head_of_well = {"default": {"value": "-log(hypot(x - 1, y - 1))/(4*pi)"}}
    field = {"order": order, "capacity": 0.3, "carried_by": "head", "dispersivity": [0.05, 0.05]}
    fields = {
        "head": head(boundary=head_of_well, wells={"well": fp.Well([1, 1], 0.5)}),
        "c": field | {"wells": {"well": fp.Incoming(1)}},
    }
    errors = []
    for cells in (40, 80):
        solution = fp.solve(fp.Problem(fp.rectangle(2.0, cells), fields), end=0.2, **time)
        r = np.hypot(*(solution.points[:, :2] - 1).T)
        misses = (solution["c"][-1] - around_a_well(r, order, 0.5, 0.05, 0))[(r > 0.2) & (r < 0.7)]
        errors.append(np.sqrt(np.mean(misses**2)))
    assert_converges(errors, 3e-3)


def test_radial_injection_through_a_screen(order, time):
    rate, a, radius = 2.0, 0.05, 0.1
    fields = {
        "head": head(boundary={"left": {"flux": rate / (2 * np.pi * radius)}, "right": {"value": 0}}),
        "c": {
            "order": order,
            "capacity": 0.3,
            "carried_by": "head",
            "dispersivity": a,
            "boundary": {"left": fp.Incoming(1)},
        },
    }
    errors = []
    for cells in (60, 120):
        line = fp.interval(3.0, cells)
        mesh = fp.Mesh(line.points + np.array([radius, 0, 0]), "line", line.cells, boundaries=line.boundaries)
        solution = fp.solve(fp.Problem(mesh, fields, axisymmetric=True), end=0.2, **time)
        r = solution.points[: cells // 2, 0]
        errors.append(
            np.abs(solution["c"][-1][: cells // 2] - around_a_well(r, order, rate, a, radius)).max()
        )
    assert solution.series["c:inflow:left"][-1] == pytest.approx(rate)
    assert_converges(errors, 2e-3)


@pytest.mark.parametrize(("degree", "cells", "most"), [(1, 20, 3e-3), (2, 8, 1e-3)])
def test_drift_against_a_closed_wall(order, time, degree, cells, most):
    speed, diffusivity = 1.0, 0.2

    def transform(s, x):
        roots = (speed + np.array([1, -1]) * np.sqrt(speed**2 + 4 * diffusivity * s**order)) / (
            2 * diffusivity
        )
        at_walls = (speed - diffusivity * roots) * np.exp(roots * (np.array([[0], [1]]) - [1, 0]))
        return (1 + np.exp(roots * (x[:, None] - [1, 0])) @ np.linalg.solve(at_walls, [-speed] * 2)) / s

    field, errors = {"order": order, "drift": speed, "diffusivity": diffusivity, "initial": 1}, []
    for count in (cells, 2 * cells):
        solution = fp.solve(fp.Problem(fp.interval(1.0, count), {"c": field}, degree=degree), end=0.5, **time)
        exact = invert(lambda s, x=solution.points[:, 0]: transform(s, x), 0.5)
        errors.append(np.abs(solution["c"][-1] - exact).max() / exact.max())
    assert solution.series["c:total"] == pytest.approx(1, rel=1e-10)
    assert_converges(errors, most, degree)


def test_release_from_a_ball_on_a_graded_radius(order, time):
    def transform(s):
        root = s ** (order / 2)
        return (1 - 3 * (root / np.tanh(root) - 1) / root**2) / s

    field = {"order": order, "diffusivity": 1, "initial": 1, "boundary": {"right": {"value": 0}}}
    errors = []
    for cells in (10, 20):
        mesh = fp.interval(1.0, cells, growth=0.2 ** (1 / cells))
        total = fp.solve(fp.Problem(mesh, {"c": field}, spherical=True), end=0.05, **time).series["c:total"]
        errors.append(abs(total[-1] * 3 / (4 * np.pi) - invert(transform, 0.05)))
    assert_converges(errors, 1e-3)
