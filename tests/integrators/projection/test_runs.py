"""Projected runs that are iterated, resumed and repeated with other parameters."""

from contextlib import closing
from itertools import islice

import numpy as np
import pytest
from slab import STEP_DATA, slab, slab_problem

import fracpde as fp
from fracpde.backends.serial.backend import SerialBackend
from fracpde.backends.vectors import add_combination, dots
from fracpde.fem.discretise import discretise
from fracpde.integrators.warm_start import WarmStart
from fracpde.methods import start_run
from fracpde.model.options.schedule import Schedule

PROBLEM = slab_problem(order=0.6, initial=STEP_DATA, source="where(t > 0.5, 1, 0)")
OPTIONS = {"tolerance": 1e-5, "every": 0.25, "method": {"projection": True}}


def exact(t):
    late = slab(t - 0.5, lambda s: s**0.6, source=1) if t > 0.5 else 0
    return slab(t, lambda s: s**0.6, initial=STEP_DATA) + late


def test_iterate_yields_the_fields_on_the_mesh():
    snapshots = list(fp.iterate(PROBLEM, end=0.4, **OPTIONS))
    assert np.array_equal(snapshots[0]["u"], STEP_DATA)
    for snapshot in snapshots[-20::4]:
        assert snapshot["u"] == pytest.approx(exact(snapshot.time), abs=1e-5)


def test_a_stopped_run_resumes_to_the_bit(tmp_path):
    with closing(fp.iterate(PROBLEM, end=1.0, output=tmp_path, **OPTIONS)) as steps:
        assert len(list(islice(steps, 60))) == 60
    resumed = fp.solve(PROBLEM, end=1.0, output=tmp_path, resume=True, **OPTIONS)
    unbroken = fp.solve(PROBLEM, end=1.0, **OPTIONS)
    assert resumed.basis_size == unbroken.basis_size > 0
    assert np.array_equal(resumed["u"], unbroken["u"])
    assert np.array_equal(resumed.series["u:inflow:left"], unbroken.series["u:inflow:left"])


@pytest.mark.parametrize(("first_end", "projection"), [(0.5, True), (0.75, True), (0.75, False)])
def test_a_finished_run_goes_on_to_a_later_end(first_end, projection, tmp_path):
    fp.solve(PROBLEM, end=first_end, output=tmp_path, **OPTIONS)
    options = OPTIONS | {"method": {"projection": projection}}
    solution = fp.solve(PROBLEM, end=3.0, output=tmp_path, resume=True, **options)
    assert bool(solution.basis_size) == projection
    assert solution.times == pytest.approx(np.arange(13) / 4)
    assert (np.diff(solution.series["t"]) > 0).all()
    assert solution["u"][1:] == pytest.approx(np.array([exact(t) for t in solution.times[1:]]), abs=1e-5)


def test_an_earlier_end_is_refused(tmp_path):
    fp.solve(PROBLEM, end=1.0, output=tmp_path, **OPTIONS)
    with pytest.raises(fp.InputError, match=r"time\.end"):
        fp.solve(PROBLEM, end=0.5, output=tmp_path, resume=True, **OPTIONS)


def run_with(start, order, diffusivity, initial=STEP_DATA):
    """Return the run and the error at the end."""
    system = discretise(slab_problem(order=order, diffusivity=diffusivity, initial=initial)).system
    parts = (system, Schedule(1.0, tolerance=1e-5), fp.Method(projection=True), SerialBackend("auto"))
    with start_run(*parts, outputs=np.array([1.0]), warm_start=start) as run:
        *_, last = run.steps()
    truth = slab(1.0, lambda s: s**order, diffusivity=diffusivity, initial=initial)
    return run, np.abs(last.state[0] - truth).max() / np.abs(truth).max()


def test_a_basis_serves_other_parameters_and_grows_where_it_must():
    first = run_with(WarmStart(), 0.8, 0.1)[0]
    frozen, error = run_with(WarmStart().with_basis_of(first.warm_start, frozen=True), 0.79, 0.101)
    assert (frozen.work.factorisations, frozen.work.solves) == (0, 0)
    assert error < 1e-5
    start = WarmStart().with_basis_of(first.warm_start)
    changed, error = run_with(start, 0.5, 1e-3, STEP_DATA[::-1] * np.linspace(0, 1, 201) ** 2)
    assert error < 1e-5
    assert changed.basis_size > first.basis_size == len(start.bases.bases[0])


@pytest.mark.parametrize(("count", "size"), [(4, 30_000), (7, 30_003), (13, 32_770)])
def test_the_compiled_products_with_a_basis_are_numpy_s(count, size):
    random = np.random.default_rng(0)
    vectors, rows, factors = random.random((count, size)), random.random((3, size)), random.random((3, count))
    assert dots(rows, vectors) == pytest.approx(rows @ vectors.T, rel=1e-12)
    expected = rows + factors @ vectors
    add_combination(factors, vectors, rows)
    assert np.abs(rows - expected).max() < 1e-13
