"""Shows the integration of a projected model as if it ran on the mesh."""

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.interface import AdaptiveIntegrator, StepRequest, StepResult, Work
from fracpde.integrators.projection.reduced import ReducedModel
from fracpde.integrators.projection.search import CheckedBases
from fracpde.support.saving import Places, Saved
from fracpde.system.equation import System
from fracpde.system.projected import Combination
from fracpde.system.step import ProjectedStep, Step


class ProjectedIntegrator:
    """Implements `AdaptiveIntegrator` through the one that integrates the reduced model.

    The work that it reports is that on the mesh.
    """

    def __init__(
        self, system: System, model: ReducedModel, inner: AdaptiveIntegrator, bases: CheckedBases, work: Work
    ) -> None:
        self._model, self._inner, self._bases, self._work = model, inner, bases, work
        self.current = Step.of_state(system, 0, 0.0, system.initial_state(), 0.0)
        self.largest_errors = np.zeros_like(bases.errors)
        self.unresolved_output: float | None = None
        self.places: Places = {}

    @property
    def work(self) -> Work:
        return self._work._replace(implicit_steps=self.current.number)

    def prepare(self) -> None:
        self._inner.prepare()

    def step(self, request: StepRequest) -> StepResult:
        """The result is that of the reduced model, which the controller judges."""
        return self._inner.step(request)

    def accept(self, result: StepResult) -> Step:
        self.current = self._lifted(self._inner.accept(result))
        self.largest_errors = self._inner.largest_errors / self._bases.varied_share + self._bases.errors
        self.unresolved_output = self._inner.unresolved_output
        return self.current

    def interpolate(self, t: float) -> Array:
        if t >= self.current.time:
            return self.current.state
        return self._model.lift(self._model.coefficients(self._inner.interpolate(t)[0]))

    def step_at(self, t: float) -> Step:
        return self.current if t >= self.current.time else self._lifted(self._inner.step_at(t))

    def series_times(self) -> list[float]:
        return self._inner.series_times()

    def save(self) -> dict[str, Array]:
        """Only the time is saved. The basis is as large as a history, and `resume.py` needs neither."""
        return {"projected_until": np.array([self.current.time, self.current.data_time])}

    def restore(self, saved: Saved) -> None:
        raise TypeError("A projected run is resumed by repeating its steps.")

    def _lifted(self, step: Step) -> Step:
        model = self._model
        residuals = model.constraint_residuals(step.constraint_residuals[0])
        return ProjectedStep.of(step, residuals, Combination(model, model.coefficients(step.state[0])))
