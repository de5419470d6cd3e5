"""All of an integrator's state is saved, and none of it is touched by a step that is not accepted."""

from itertools import islice

import numpy as np
import pytest

import fracpde as fp
from fracpde.backends.serial.backend import SerialBackend
from fracpde.fem.discretise import discretise
from fracpde.integrators.interface import StepRequest
from fracpde.methods import start_run
from fracpde.model.options.schedule import Schedule

STEP, TOLERANCE = Schedule(1.0, steps=80), Schedule(1.0, tolerance=1e-2)
RUNS = {
    "default": ({}, STEP, {}),
    "tolerance": ({}, TOLERANCE, {}),
    "stiff": ({"reaction": "1e5*(v**2 - u)"}, STEP, {}),
    "stiff under a tolerance": ({"reaction": "1e5*(v**2 - u)"}, TOLERANCE, {}),
    "varying diffusivity": ({"diffusivity": "0.1 + t*u**2"}, STEP, {}),
    "jump": ({"source": "where(t > 0.41, 1, 0)"}, STEP, {}),
    "wave": ({"order": 1.5, "initial_rate": 1.0}, STEP, {}),
    "wave under a tolerance": ({"order": 1.5, "initial_rate": 1.0}, TOLERANCE, {}),
    "implicit": ({}, STEP, {"scheme": "implicit"}),
    "taylor with corrections": ({}, STEP, {"scheme": "taylor", "corrections": [0.6, 1.2]}),
    "contour": ({}, STEP, {"history": "talbot"}),
    "direct": ({}, STEP, {"history": "direct"}),
    "krylov": ({}, STEP, {"solver": "krylov"}),
}


def integrator(name, saved=None):
    change, schedule, method = RUNS[name]
    u = {"order": 0.6, "diffusivity": 0.1, "reaction": "v - u**3", "initial": "1 - x"} | change
    fields = {
        "u": fp.Field(**u, boundary={"left": fp.Dirichlet("cos(t)")}),
        "v": fp.Field(order=0.9, diffusivity=0.2, reaction=f"-({u['reaction']})", initial="x"),
    }
    system = discretise(fp.Problem(fp.interval(1.0, 12), fields)).system
    method = fp.Method(**method)
    return start_run(system, schedule, method, SerialBackend(method.solver), outputs=np.ones(1), saved=saved)


def steps_of(run):
    with run:
        for step in run.steps():
            yield np.r_[step.time, step.state.ravel(), step.constraint_residuals[0]]


@pytest.mark.parametrize("name", RUNS)
def test_a_restored_integrator_repeats_the_unbroken_one(name):
    unbroken = np.array(list(steps_of(integrator(name))))
    first, saves = integrator(name), {}
    for number, values in enumerate(steps_of(first), 1):
        assert np.array_equal(values, unbroken[number - 1]), "saving changed the run"
        if number in (1, 2, 11, 33, 64):
            saves[number] = first.save()
    for number, saved in saves.items():
        resumed = list(steps_of(integrator(name, saved)))
        np.testing.assert_allclose(resumed, unbroken[number:], rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("name", ["tolerance", "wave under a tolerance"])
def test_a_step_that_is_not_accepted_leaves_no_trace(name):
    with integrator(name) as run:
        list(islice(run.steps(), 15))
        before, t = run.save(), run.integrator.current.time
        run.integrator.step(StepRequest(0.1, t + 0.1, t + 0.1))
        after = run.save()
    # What it may leave is knowledge: factors, counts, and how fast Newton's iteration converges.
    kept = [key for key in before if not key.startswith(("integrator.matrices.", "integrator.newton."))]
    assert "integrator.state" in kept
    np.testing.assert_equal({key: after[key] for key in kept}, {key: before[key] for key in kept})
