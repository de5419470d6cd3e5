"""What an integrator hands back to space."""

from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.system.equation import System
from fracpde.system.projected import Combination
from fracpde.timedata.functional import TimeAverage


class Step(NamedTuple):
    """An accepted step. Its arrays are valid until the next one is taken."""

    number: int
    time: float
    state: Array
    constraint_residuals: tuple[Array, ...]
    """For each field, the left side minus the right side in the prescribed rows: what flows in there."""
    varying_products: tuple[tuple[Array, ...], ...]
    """For each field and each of its varying operators, the vector that stood for A_k u."""
    data_time: float = 0.0
    """When the data were read: `time`, or just before it if they jump there."""
    earlier_states: Array | None = None
    """If several steps of an ODE system were taken at once, the states after all but this last one."""
    data_average: TimeAverage | None = None
    """For sources that change within the step, the mean that stands for their values at `data_time`."""
    remainder: Array | None = None
    """Of a steady solution, the digits that `state` is too coarse to hold. The residuals include them."""

    @classmethod
    def of_state(cls, system: System, number: int, time: float, state: Array, data_time: float) -> "Step":
        """Return a step whose residuals and products are zero, as at the start or after a restore."""
        equations = system.equations
        residuals = tuple(np.zeros(len(equation.prescribed)) for equation in equations)
        products = tuple(tuple(np.zeros_like(state[0]) for _ in equation.varying) for equation in equations)
        return cls(number, time, state, residuals, products, data_time)


class ProjectedStep(Step):
    """A step of a projected model. Its state is computed from `combination` when it is first read."""

    combination: Combination

    @classmethod
    def of(cls, reduced: Step, residuals: tuple[Array, ...], combination: Combination) -> "ProjectedStep":
        products = ((),) * len(residuals)
        step = cls(reduced.number, reduced.time, np.empty(0), residuals, products, reduced.data_time)
        step.combination = combination
        return step

    @property
    def state(self) -> Array:
        return self.combination.state

    def _replace(self, **changes: object) -> Step:  # type: ignore[override]
        return Step(*self)._replace(**{"state": self.state, **changes})  # type: ignore[arg-type]
