"""A fixed step that is too long for the physics subdivides itself.

That is so if its equations cannot be solved, if it lands on a false root, or if it takes a field out of the
range that the mesh alone would keep. The history of a fixed step cannot take shorter ones. So the run is
repeated under a tolerance, without recording, and goes on in that way. It still reports at the fixed steps.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import collect_warnings
from fracpde.integrators.attempt import attempt
from fracpde.integrators.interface import Stepper, StepRequest, StepResult, Task, TimeMethod, Work
from fracpde.integrators.radau.setup import radau_stepper
from fracpde.integrators.semi_implicit.scheme import Proposal
from fracpde.integrators.semi_implicit.setup import SEMI_IMPLICIT
from fracpde.integrators.time_loop import integrate
from fracpde.integrators.warm_start import WarmStart
from fracpde.model.options.schedule import Schedule
from fracpde.support.saving import Places, Saved, prefixed, restore_parts, save_parts
from fracpde.system.admissible_range import AdmissibleRange
from fracpde.system.derivatives.growth import Growth
from fracpde.system.step import Step
from fracpde.system.terms import FluxCorrection
from fracpde.system.transforms.lumping import lumped_nodes

# As shares of the range. With a limiter, a step may overshoot a little for a while, and that passes.
_LARGEST_EXCESS, _LARGEST_EXCESS_WITH_A_LIMITER = 2e-3, 0.05
_MARKER = "subdivided"


class SubdividingIntegrator:
    """An `Integrator` that takes the steps of a `fixed` one for as long as they can be trusted."""

    def __init__(self, task: Task, fixed: Stepper) -> None:
        self._task, self.fixed, self.current = task, fixed.integrator, fixed.integrator.current
        self._growth, self._may_subdivide = Growth.of(task.fields), True
        self._fine = self._new_stepper() if task.saved and f"integrator.{_MARKER}" in task.saved else None
        self._frames: dict[float, Array] = {}
        self._earlier_work = Work(0, 0, 0)
        equations = task.fields.equations
        has_limiter = any(isinstance(term, FluxCorrection) for each in equations for term in each.nonlinear)
        self._largest_excess = _LARGEST_EXCESS_WITH_A_LIMITER if has_limiter else _LARGEST_EXCESS
        # With a consistent mass, it is the mesh that undershoots.
        self._is_lumped = np.array([lumped_nodes(each.mass) for each in equations])
        self._has_bounds = (
            task.fields.is_on_mesh and task.fields.components.norms(1.0 * self._is_lumped).any()
        )

    @property
    def work(self) -> Work:
        if not self._fine:
            return self.fixed.work
        return Work(*map(sum, zip(self._earlier_work, self._fine.integrator.work, strict=True)))

    @property
    def places(self) -> Places:
        if not self._fine:
            return self.fixed.places
        return prefixed("fine", self._fine.integrator.places) | {
            "state": self._fine.integrator.places["state"]
        }

    def prepare(self) -> None:
        if not self._fine:
            self.fixed.prepare()

    def step(self, request: StepRequest) -> StepResult:
        if self._fine:
            return self._subdivided(self._fine, request)
        if not self._may_subdivide:
            return self.fixed.step(request)
        with attempt() as failures:
            result = self.fixed.step(request)
        if not failures and self._is_trusted(result):
            return result
        self._may_subdivide, self._earlier_work = False, self.fixed.work
        with attempt(), collect_warnings([], silently=True):
            subdivided = self._subdivided(fine := self._new_stepper(), request)
            self._fine = fine
            return subdivided
        # Shorter steps do no better. The fixed step's own error or warning names the cause.
        if failures:
            raise failures[0]
        if isinstance(result, Proposal) and not result.warning:
            result.warning = (
                f"The result may be wrong from t = {request.time:g} on: a reaction is too fast for the step, "
                "and shorter steps fail too. Take a tolerance in place of the step, to learn why."
            )
        return result

    def accept(self, result: StepResult) -> Step:
        self.current = result.step if self._fine else self.fixed.accept(result)
        return self.current

    def interpolate(self, t: float) -> Array:
        if not self._fine:
            return self.fixed.interpolate(t)
        times = sorted(self._frames)
        shares = [np.interp(t, times, row) for row in np.eye(len(times))]
        return np.tensordot(shares, [self._frames[time] for time in times], 1)

    def save(self) -> dict[str, Array]:
        if not self._fine:
            return self.fixed.save()
        now = self.current
        numbers = np.array([now.number, now.time, now.data_time, *self._earlier_work])
        own = {_MARKER: numbers, "state": now.state}
        return own | save_parts({"fine": self._fine.integrator, "control": self._fine.controller})

    def restore(self, saved: Saved) -> None:
        if not self._fine:
            self.fixed.restore(saved)
            self.current = self.fixed.current
            return
        restore_parts({"fine": self._fine.integrator, "control": self._fine.controller}, saved)
        number, time, data_time, *work = saved[_MARKER].tolist()
        self.current = Step.of_state(self._task.system, int(number), time, saved["state"], data_time)
        self._earlier_work = Work(*map(int, work))

    def _is_trusted(self, result: StepResult) -> bool:
        if not isinstance(result, Proposal):
            return True
        before, step, fields = self.current.state, result.step, self._task.fields
        if result.warning or (
            result.is_implicit
            and self._growth
            and self._growth.judge(before, step.state, result.request.size, step.data_time)[0]
        ):
            return False
        is_due = step.number.bit_count() == 1  # Such growth comes with the start, or else by a jump.
        if (
            is_due
            and self._growth
            and self._growth.outruns_diffusion(step.state, result.request.size, step.data_time)
        ):
            return False
        # The corrections for a source that changes within a step are linear, and an isotherm defeats them.
        if result.request.data_average and any(each.storage for each in fields.equations):
            return False
        if not self._has_bounds:
            return True
        values = fields.field_values(step.state)
        lumped = self._range.extremes(np.where(self._is_lumped, values, self._initial))
        if (lumped <= self._range.limits).all():
            return True
        goals = self._range.extremes(values)
        goals += np.where(goals > self._range.limits, goals.sum(axis=0), 0)  # This spares the next steps.
        return not self._range.excess(lumped, self._largest_excess, goals).any()

    @cached_property
    def _initial(self) -> Array:
        return self._task.fields.initial_state()

    @cached_property
    def _range(self) -> AdmissibleRange:
        task = self._task
        return AdmissibleRange(task.fields, task.backend, task.schedule.end, task.schedule.breakpoints)

    def _new_stepper(self) -> Stepper:
        task, stated = self._task, self._task.schedule
        schedule = Schedule(stated.end, breakpoints=stated.breakpoints)
        outputs = (
            np.array([stated.step]) if task.outputs is None else np.union1d(task.outputs, [stated.step or 0])
        )
        return radau_stepper(replace(task, schedule=schedule, outputs=outputs, warm_start=WarmStart()))

    def _subdivided(self, fine: Stepper, request: StepRequest) -> StepResult:
        assert fine.adaptive
        outputs = np.empty(0) if self._task.outputs is None else self._task.outputs
        inner = outputs[(outputs > self.current.time) & (outputs < request.time)]
        self._frames = {self.current.time: self.current.state}
        for t in (*inner.tolist(), request.time):
            _exhaust(integrate(fine.integrator, fine.controller, t))
            step = fine.adaptive.step_at(t)
            self._frames[t] = step.state
        return StepResult(
            request, step._replace(number=self.current.number + 1, time=request.time), 0.0, None
        )


def _exhaust(steps: Iterator[Step]) -> None:
    for _ in steps:
        pass


def _applies(task: Task) -> bool:
    """A stated κ or iteration is taken at its word."""
    is_linear = all(equation.is_linear for equation in task.fields.equations)
    reacts = any(
        each.reactions
        or each.varying
        or each.storage
        or not all(isinstance(term, FluxCorrection) for term in each.nonlinear)
        for each in task.fields.equations
    )
    return not is_linear and reacts and task.method.has_automatic_kappa and task.method.iteration == "newton"


def _build(task: Task) -> Stepper:
    fixed = SEMI_IMPLICIT.build(task)
    assert fixed
    return fixed._replace(integrator=SubdividingIntegrator(task, fixed))


SUBDIVIDING = TimeMethod(_applies, _build)
