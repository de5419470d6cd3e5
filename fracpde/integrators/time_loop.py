"""The one time loop, for every integrator and every kind of system."""

from collections.abc import Iterator, Sequence

import numpy as np

from fracpde.integrators.interface import Integrator, Recorder, StepController
from fracpde.system.step import Step


def integrate(
    integrator: Integrator, controller: StepController, end: float, recorders: Sequence[Recorder] = ()
) -> Iterator[Step]:
    """Advance to `end`, and yield each accepted step once it is recorded."""
    step = integrator.current
    while not has_reached(step, end):
        with np.errstate(all="ignore"):  # The integrator reports values that are not finite.
            result = integrator.step(controller.next_step(step.time))
            if not controller.accepts(result):
                continue
            step = integrator.accept(result)
        for record in recorders:
            record(step)
        yield step


def has_reached(step: Step, end: float) -> bool:
    return step.time >= end * (1 - 1e-15)
