"""The semi-implicit integrator: it decides which kind of step to take, and keeps the state between steps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError, warn_of_inaccuracy
from fracpde.integrators.discontinuities import SIDE, next_jump
from fracpde.integrators.interface import UNDERSHOOT_ADVICE, StepRequest, StepResult, Work
from fracpde.integrators.semi_implicit.checks import GrowthCheck, SplittingErrorCheck
from fracpde.integrators.semi_implicit.implicit.equations import ImplicitSolver, NonlinearSystem
from fracpde.integrators.semi_implicit.implicit.source_correction import corrected_for_sources
from fracpde.integrators.semi_implicit.implicit.step import implicit_step, state_for_history
from fracpde.integrators.semi_implicit.scheme import Proposal, Scheme
from fracpde.integrators.semi_implicit.stability.stiffness import ReactionStiffness, StiffnessDetector
from fracpde.integrators.semi_implicit.start_up import Phase
from fracpde.integrators.semi_implicit.varying import CoefficientBounds, first_bounds
from fracpde.model.options.method import Method
from fracpde.support.saving import Places, Savable, Saved, prefixed, restore_parts, save_parts
from fracpde.system.components import inner
from fracpde.system.constrained_matrix import MatrixStore
from fracpde.system.right_side import ReactionValues
from fracpde.system.step import Step


class SemiImplicitIntegrator:
    """An `Integrator`. `jumps` are the times at which the data jump."""

    def __init__(
        self,
        scheme: Scheme,
        store: MatrixStore,
        solver: ImplicitSolver,
        detector: StiffnessDetector,
        method: Method,
        end: float,
        jumps: Sequence[float],
    ) -> None:
        self._scheme, self._store, self._solver, self._detector = scheme, store, solver, detector
        self._method, self._jumps = method, jumps
        system, initial, step = scheme.system, scheme.recent.states[0], scheme.recent.step
        self.current = Step.of_state(system, 0, 0.0, initial, 0.0)
        expected = system.with_prescribed(initial, step)
        self._stiffness = detector.first(expected, step)
        self._bounds: Sequence[CoefficientBounds] = first_bounds(system, expected, step)
        self._phase = Phase.FIRST
        self._implicit_steps = self._earlier_factorisations = self._solves = 0
        self._growth = GrowthCheck(scheme, detector)
        self._splitting = SplittingErrorCheck(scheme, detector, end)
        self._parts: dict[str, Savable] = {f"field{i}": field for i, field in enumerate(scheme.fields)}
        self._parts |= {"splitting": self._splitting, "implicit": solver}

    @property
    def work(self) -> Work:
        factorisations = (
            self._earlier_factorisations + self._store.factorisations + self._solver.factorisations
        )
        return Work(factorisations, self._implicit_steps, self._solves + self._solver.solves)

    @property
    def places(self) -> Places:
        nodes = np.arange(self._scheme.system.nodes)
        places: dict = {"states": [nodes], "implicit.point": [nodes]}
        for i, (field, bounds) in enumerate(zip(self._scheme.fields, self._bounds, strict=True)):
            places |= bounds.places(i, nodes)
            places |= prefixed(f"field{i}", field.places)
        return places

    def prepare(self) -> None:
        if not (self._method.scheme == "implicit" or self._stiffness.is_stiff):
            kappas = self._detector.kappas(self._stiffness)
            self._scheme.prepare(kappas, self._bounds)

    def step(self, request: StepRequest) -> StepResult:
        stiffness = self._stiffness
        if self._phase is Phase.WITHOUT_ITERATION:
            return self._semi_implicit_step(request, stiffness, Phase.WITHOUT_ITERATION)
        is_implicit = self._method.scheme == "implicit" or self._phase.must_be_implicit
        if is_implicit or stiffness.is_stiff or request.jumps or request.source_correction:
            next_phase = Phase.SECOND if request.jumps else self._phase.after_implicit_step()
            if request.source_correction and next_phase.is_past_start:
                next_phase = Phase.THIRD
            implicit = self._implicit_step(request, stiffness, next_phase)
            return implicit or self._in_its_place(self._semi_implicit_step(request, stiffness, Phase.REGULAR))
        proposal = self._semi_implicit_step(request, stiffness, Phase.REGULAR)
        if self._detector.has_jumped(stiffness, proposal.stiffness):
            implicit = self._implicit_step(request, proposal.stiffness, Phase.SECOND)
            return implicit or self._in_its_place(proposal)
        return proposal

    def accept(self, result: StepResult) -> Step:
        assert isinstance(result, Proposal)
        if result.warning:
            warn_of_inaccuracy(result.warning)
        self._growth.inspect(result, self._stiffness.jacobian)
        self._splitting.inspect(result)
        scheme, request, step = self._scheme, result.request, result.step
        if request.data_average:
            step = step._replace(data_average=request.data_average)
        remembered = step.state if result.remembered is None else result.remembered
        if request.jumps and result.is_implicit:
            solve = partial(self._solve, result.stiffness)
            remembered = state_for_history(
                scheme, self._solver, solve, self.current.time, request, remembered
            )
        for field, u in zip(scheme.fields, remembered, strict=True):
            field.append(u)
        scheme.extrapolation.append(step.state, result.reactions, request.data_time)
        scheme.recent.append(step.state)
        self.current, self._phase = step, result.next_phase
        self._stiffness, self._bounds = result.stiffness, result.bounds
        self._implicit_steps += result.is_implicit
        return step

    def interpolate(self, t: float) -> Array:
        (new, old, older), size = self._scheme.recent.states, self._scheme.recent.step
        back = self.current.time - t
        if next_jump(self._jumps, t * (1 - SIDE)) < self.current.data_time:
            return old + (size - back) / size * (old - older)  # The data jump later in this step.
        if back <= 1e-9 * size:
            return new
        slope = (new - old) / size
        if self.current.number <= 2:  # A parabola through rough initial data would overshoot.
            return new - back * slope
        second_difference = (slope - (old - older) / size) / (2 * size)
        return new - back * (slope + (size - back) * second_difference)

    def save(self) -> dict[str, Array]:
        recent, extrapolation = self._scheme.recent, self._scheme.extrapolation
        saved = save_parts(self._parts) | self._stiffness.save()
        for i, bounds in enumerate(self._bounds):
            saved |= bounds.save(i)
        return saved | {
            "counts": np.array(
                [self.current.number, self._phase.value, self._implicit_steps], dtype=np.int64
            ),
            "factorisations": np.array(self.work.factorisations),
            "solves": np.array(self.work.solves),
            "times": np.array([self.current.time, extrapolation.time, extrapolation.time_before]),
            "states": np.array(recent.states),
        }

    def restore(self, saved: Saved) -> None:
        scheme = self._scheme
        restore_parts(self._parts, saved)
        number, phase, self._implicit_steps = saved["counts"].tolist()
        time, data_time, data_time_before = saved["times"].tolist()
        scheme.recent.states.extend(saved["states"])
        self.current = Step.of_state(scheme.system, number, time, scheme.recent.states[0], data_time)
        self._phase, self._stiffness = Phase(phase), ReactionStiffness.restored(saved)
        self._earlier_factorisations = int(saved["factorisations"])
        self._solves = int(saved.get("solves", 0))
        self._bounds = [
            CoefficientBounds.restored(saved, i, equation.varying, self.current)
            for i, equation in enumerate(scheme.system.equations)
        ]
        scheme.extrapolation.resume(number, data_time, data_time_before)

    def _semi_implicit_step(
        self, request: StepRequest, stiffness: ReactionStiffness, next_phase: Phase
    ) -> Proposal:
        ratio = 1.0
        if self._method.penalty_order == 1 or (
            self._phase.follows_implicit_step
            and self._method.start_kind == "corrected"
            and not self._detector.damps_errors(self._stiffness)
        ):
            ratio = 0.0
        kappas = self._detector.kappas(stiffness)
        step, bounds = self._scheme.step(self.current.number + 1, request, ratio, kappas, self._bounds)
        self._solves += len(kappas)
        return self._proposal(request, step, stiffness, bounds, next_phase, ratio)

    def _implicit_step(
        self, request: StepRequest, stiffness: ReactionStiffness, next_phase: Phase
    ) -> Proposal | None:
        solve, number = partial(self._solve, stiffness), self.current.number + 1
        step = implicit_step(self._scheme, self._solver, solve, number, request, self._phase)
        if step is None:
            if self._method.scheme == "implicit":
                raise self._solver.no_convergence(request.time)
            return None
        remembered = None
        if request.source_correction:
            step, remembered = corrected_for_sources(self._scheme, self._solver, solve, request, step)
        proposal = self._proposal(request, step, stiffness, self._bounds, next_phase, None)
        proposal.remembered = remembered
        return proposal

    def _in_its_place(self, proposal: Proposal) -> Proposal:
        """Return a semi-implicit step as the substitute for an implicit one that has failed."""
        warning = (
            f"An implicit step at t = {proposal.request.time:g} did not converge, so the run goes on with "
            "semi-implicit steps alone, which may be inaccurate here. Take a smaller step or a tolerance, "
            "and smooth any jump of a reaction in the fields."
        )
        return replace(proposal, next_phase=Phase.WITHOUT_ITERATION, warning=warning)

    def _solve(self, stiffness: ReactionStiffness, equations: NonlinearSystem, guess: Array) -> Array | None:
        matrices = partial(self._scheme.matrices, self._detector.kappas(stiffness), self._bounds)
        return self._solver.solve(equations, guess, matrices, stiffness.is_stiff)

    def _proposal(
        self,
        request: StepRequest,
        step: Step,
        stiffness: ReactionStiffness,
        bounds: Sequence[CoefficientBounds],
        next_phase: Phase,
        ratio: float | None,
    ) -> Proposal:
        """Evaluate the reactions at the new state, check that all is finite, and update the stiffness."""
        if not np.vdot(step.state, step.state).real < np.inf:
            raise self._not_finite("", step.state, step.time)
        reactions = self._scheme.extrapolation.reactions(step.state, request.data_time)
        strength = sum((inner(part, part) for parts in reactions for part in parts), 0.0)
        if not strength < np.inf:
            raise self._not_finite("the reaction of ", reactions, step.time)
        if request.jumps or request.source_correction:
            stiffness = stiffness._replace(due=step.number)
        stiffness = self._detector.update(stiffness, step.number, step.state, request.data_time, strength)
        return Proposal(request, step, 0.0, None, reactions, stiffness, bounds, next_phase, ratio)

    def _not_finite(self, what: str, values: Array | Sequence[ReactionValues], t: float) -> ComputationError:
        pairs = zip(self._scheme.system.equations, values, strict=True)
        names = (what + equation.name for equation, part in pairs if not np.vdot(part, part).real < np.inf)
        advice = "a smaller step" if self._method.has_automatic_kappa else 'kappa = "auto" or a smaller step'
        return ComputationError(
            f"The solution stopped being finite at t = {t:g} ({next(names, 'a field')}). It may truly "
            f"blow up, or a reaction may be undefined there, as sqrt(u) is below 0. Try {advice}; "
            f"a tolerance locates a blow-up. {UNDERSHOOT_ADVICE}"
        )
