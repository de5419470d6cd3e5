"""The one stepper, for ODEs and PDEs, fixed and changing steps.

A step is first proposed, which changes nothing, and then accepted.
"""

from collections import deque
from collections.abc import Sequence
from functools import partial

import numpy as np

from fracpde.arrays import Array
from fracpde.backends.threads import ThreadPool
from fracpde.errors import warn
from fracpde.integrators.constrained import ConstrainedMatrix
from fracpde.integrators.discontinuities import change_of_data
from fracpde.integrators.interface import Ceilings, Stride, Trial, not_finite
from fracpde.integrators.semi_implicit.extrapolation import Explicit
from fracpde.integrators.semi_implicit.implicit import ImplicitSolver, Stages
from fracpde.integrators.semi_implicit.operator import Field, Kappa, Reacted
from fracpde.integrators.semi_implicit.penalty import next_ceilings
from fracpde.integrators.semi_implicit.starting_values import given_opening, opening_length, opening_stages
from fracpde.integrators.semi_implicit.stiffness import (
    Verdict,
    Watch,
    restore_verdict,
    save_verdict,
    strength_of,
)
from fracpde.memory.modes import BLOCK
from fracpde.model.method import Method
from fracpde.saving import Saved, restore_parts, save_parts
from fracpde.system import Step, System

_JUMP_NUDGE = 0.01


class Stepper:
    def __init__(
        self,
        system: System,
        fields: Sequence[Field],
        method: Method,
        watch: Watch,
        implicit: ImplicitSolver,
        team: ThreadPool,
        first_step: float,
    ) -> None:
        self.system, self.fields, self.watch = system, fields, watch
        self._method, self._implicit, self._team = method, implicit, team
        self._names = [field.equation.name for field in fields]
        self._is_corrected = method.start_kind == "corrected"
        self._has_varying = any(field.equation.varying for field in fields)
        initial = np.array([field.equation.initial for field in fields])
        self.current = Step(0, 0.0, initial, *self._no_forces())
        # The last three states, newest first, and the steps between them.
        self.states = deque([initial] * 3, maxlen=3)
        self.sizes = deque([first_step] * 2, maxlen=2)
        self.explicit = Explicit(fields, method, initial, first_step if self._is_corrected else 0.0)

        expected = self._with_prescribed(initial, first_step)
        self.verdict = watch.first(expected, first_step, first_step)
        self._ceilings: Ceilings = [
            tuple(operator.upper_bound(expected, first_step) for operator in field.equation.varying)
            for field in fields
        ]
        self._opening = given_opening(method, system, first_step)
        self._opening_length = 0 if self._is_corrected else opening_length(method)
        self._implicit_until = 2 if self._is_corrected else 0
        self._was_implicit = False
        self._can_iterate = True
        self.implicit_steps = 0
        self._parts = {f"field{i}": field for i, field in enumerate(fields)}

    def prepare(self) -> None:
        """Factorise what the next step will need, so that this counts as setting up."""
        if not (self._method.scheme == "implicit" or self.verdict.is_stiff):
            self.constant_matrices(self.sizes[0], self.verdict, self._ceilings)

    def propose(self, stride: Stride, may_shorten: bool = False) -> Trial:
        number = self.current.number + 1
        verdict = self.watch.for_step(self.verdict, stride.size, self.current.time)
        if number <= self._opening_length:
            return self._judge(stride, self._opening_step(stride, verdict), verdict, self._ceilings, True)
        trial = None
        if self._method.scheme == "implicit" or (
            self._can_iterate and (number <= self._implicit_until or verdict.is_stiff or stride.jumps)
        ):
            trial = self._try_implicitly(stride, verdict, may_shorten)
        if trial is None:
            step, ceilings = self._semi_implicit_step(stride, verdict)
            trial = self._judge(stride, step, verdict, ceilings, False)
            if trial.restarts and self._can_iterate:
                again = self._try_implicitly(stride, trial.verdict, may_shorten)
                trial = again._replace(restarts=True) if again else trial
        return trial

    def accept(self, trial: Trial) -> None:
        stride, step = trial.stride, trial.step
        remembered = self._emphasise_jumps(trial) if stride.jumps and trial.is_implicit else step.state
        for field, u in zip(self.fields, remembered, strict=True):
            field.remember(u, stride.size)
        self.explicit.append(step.state, trial.reacted, stride.data_time)
        self.states.appendleft(step.state)
        self.sizes.appendleft(stride.size)
        self.current, self.verdict, self._ceilings = step, trial.verdict, trial.ceilings
        self._was_implicit = trial.is_implicit
        self.implicit_steps += trial.is_implicit
        if trial.restarts:
            self._implicit_until = step.number + 1

    @property
    def is_cruising(self) -> bool:
        """Whether plain semi-implicit steps are to come, and the watch has no need to look for a while."""
        is_past_start = self.current.number > max(self._implicit_until, self._opening_length)
        is_calm = self.verdict.interval >= BLOCK and not self.verdict.is_stiff
        return is_past_start and is_calm and not self._was_implicit

    def accept_plain(self, stride: Stride, step: Step, reacted: list[Reacted]) -> None:
        """Accept a step that was taken elsewhere while cruising."""
        self.accept(Trial(stride, step, reacted, self.verdict, self._ceilings, False, False))

    def defects(self, trial: Trial) -> list[Reacted]:
        """By how much extrapolation missed f + κu, for a trial that is not yet accepted."""
        kappas, reach = self.watch.kappas(trial.verdict), self._reach(trial.stride)
        return self.explicit.defects(trial.step.state, trial.reacted, reach, kappas)

    def constant_matrices(self, size: float, verdict: Verdict, ceilings: Ceilings) -> list[ConstrainedMatrix]:
        parts = zip(self.fields, self.watch.kappas(verdict), ceilings, strict=True)
        return [field.constant_matrix(size, kappa, ceiling) for field, kappa, ceiling in parts]

    def _semi_implicit_step(self, stride: Stride, verdict: Verdict) -> tuple[Step, Ceilings]:
        """K(u − u0) + A u = load + f − E(f) − κ E(u), with one solve for each field."""
        number, reach, t = self.current.number + 1, self._reach(stride), stride.data_time
        ceilings, coefficients, expected = self._ceilings, self._ceilings, self.states[0]
        if self._has_varying:
            expected = self._with_prescribed(expected + reach * (expected - self.states[1]), t)
            coefficients = [
                tuple(operator.coefficients(expected, t) for operator in field.equation.varying)
                for field in self.fields
            ]
            ceilings = [
                next_ceilings(field.equation.varying, held, now, expected, t)
                for field, held, now in zip(self.fields, ceilings, coefficients, strict=True)
            ]
        kappas = self.watch.kappas(verdict)
        matrices = self.constant_matrices(stride.size, verdict, ceilings)
        estimate = self.explicit.estimator(number, self.states, stride.size, reach)
        state = np.empty_like(expected)

        def solve(
            i: int, kappa: Kappa, load: Array | None, values: Array | None
        ) -> tuple[Array, tuple[Array, ...]]:
            field, u = self.fields[i], state[i]
            rhs = field.right_side(stride.size, load, estimate(i, kappa))
            varying = list(zip(field.equation.varying, coefficients[i], ceilings[i], strict=True))
            lagging = [operator.apply(now - ceiling, expected[i]) for operator, now, ceiling in varying]
            for part in lagging:
                rhs -= part
            if matrices[i].solver.wants_guess:
                u[:] = self.states[0][i] + reach * (self.states[0][i] - self.states[1][i])
            forces = matrices[i].solve(rhs, values, u)
            pairs = zip(lagging, varying, strict=True)
            return forces, tuple(part + operator.apply(ceiling, u) for part, (operator, _, ceiling) in pairs)

        # The user's functions are called here, on one thread.
        tasks = [
            partial(solve, i, kappas[i], field.load_at(t), field.prescribed_at(t))
            for i, field in enumerate(self.fields)
        ]
        forces, varying = zip(*self._team.run(tasks), strict=True)
        return Step(number, stride.time, state, forces, varying, t), ceilings

    def _reach(self, stride: Stride) -> float:
        """After implicit steps comes one of first order, so that the penalty terms telescope."""
        telescopes = self._was_implicit and self._is_corrected
        if self._method.penalty_order == 1 or (
            telescopes and not self.watch.forgets_errors(self.verdict, stride.size)
        ):
            return 0.0
        return stride.size / self.sizes[0]

    def _try_implicitly(self, stride: Stride, verdict: Verdict, may_shorten: bool) -> Trial | None:
        stages = self._implicit.stages(stride.size, stride.data_time)
        guess = self.states[0]
        if self.current.number > self._implicit_until and not stride.jumps:
            guess = guess + stride.size / self.sizes[0] * (guess - self.states[1])
        guess = self._with_prescribed(guess, stride.data_time)
        solution = self._iterate(stages, guess[:, None], stride.size, verdict)
        if solution is None and self.current.number > self._implicit_until:
            guess = self._with_prescribed(self.states[0], stride.data_time)
            solution = self._iterate(stages, guess[:, None], stride.size, verdict)
        if solution is not None:
            step = self._with_forces(stride, stages, solution[:, 0])
            return self._judge(stride, step, verdict, self._ceilings, True)
        if may_shorten or self._method.scheme == "implicit":
            raise self._implicit.no_convergence(stride.time)
        self._can_iterate = False
        warn(
            f"An implicit step at t = {stride.time:g} did not converge, so the run goes on with "
            "semi-implicit steps alone, which may be inaccurate here. Take a smaller step or a tolerance, "
            "and smooth any jump of a reaction in the fields."
        )
        return None

    def _emphasise_jumps(self, trial: Trial) -> Array:
        """The new state plus each jump's share of the response, found by solving with smaller jumps."""
        stride, state = trial.stride, trial.step.state
        stages, guess = self._implicit.stages(stride.size, stride.data_time), state.copy()
        for jump in stride.jumps:
            ahead = (jump.time - self.current.time) / self.sizes[0]
            rhs, values = change_of_data(
                jump, self.fields, self.states[0] + ahead * (self.states[0] - self.states[1])
            )
            stages.known[:, 0] -= _JUMP_NUDGE * jump.share * rhs
            guess -= _JUMP_NUDGE * jump.share * values
        nudged = self._iterate(stages, guess[:, None], stride.size, trial.verdict)
        return state if nudged is None else state + (state - nudged[:, 0]) / _JUMP_NUDGE

    def _iterate(self, stages: Stages, guess: Array, size: float, verdict: Verdict) -> Array | None:
        matrices = partial(self.constant_matrices, size, verdict, self._ceilings)
        return self._implicit.solve(stages, guess, matrices, verdict.is_stiff)

    def _opening_step(self, stride: Stride, verdict: Verdict) -> Step:
        """The paper's start: u_1 ... u_m are given, or solved for together."""
        if self._opening is None:
            stages = opening_stages(self.fields, self._opening_length, stride.size)
            guess = np.stack([self._with_prescribed(self.states[0], t) for t in stages.times], axis=1)
            solution = self._iterate(stages, guess, stride.size, verdict)
            if solution is None:
                raise self._implicit.no_convergence(stride.time)
            self._opening = np.ascontiguousarray(solution.transpose(1, 0, 2))
        if self.current.number == 0:
            self.explicit.open_with(self._opening, stride.size)
            for i, field in enumerate(self.fields):
                field.open_with(self._opening[:, i])
        stages = self._implicit.stages(stride.size, stride.time)
        return self._with_forces(stride, stages, self._opening[self.current.number])

    def _with_forces(self, stride: Stride, stages: Stages, state: Array) -> Step:
        forces, varying = self._no_forces()
        if any(len(part) for part in forces):
            residual = self._implicit.residual(stages, state[:, None])
            forces = tuple(-residual[i, 0, field.equation.prescribed] for i, field in enumerate(self.fields))
        if self._has_varying:
            varying = tuple(
                tuple(field.vary(state, i, stride.data_time)) for i, field in enumerate(self.fields)
            )
        return Step(self.current.number + 1, stride.time, state, forces, varying, stride.data_time)

    def _judge(
        self, stride: Stride, step: Step, verdict: Verdict, ceilings: Ceilings, is_implicit: bool
    ) -> Trial:
        if not np.vdot(step.state, step.state).real < np.inf:
            raise not_finite(self._names, step.state, step.time, self._method.has_automatic_kappa)
        reacted = [field.react(step.state, stride.data_time) for field in self.fields]
        if not (strength := strength_of(reacted)) < np.inf:
            names = [f"the reaction of {name}" for name in self._names]
            raise not_finite(names, reacted, step.time, self._method.has_automatic_kappa)
        if stride.jumps:
            verdict = verdict._replace(due=step.number)
        after = self.watch.after(verdict, step.number, step.state, stride.data_time, strength)
        restarts = bool(stride.jumps) or (not is_implicit and self.watch.is_surprise(verdict, after))
        return Trial(stride, step, reacted, after, ceilings, is_implicit, restarts)

    def _with_prescribed(self, state: Array, t: float) -> Array:
        state = state.copy()
        for field, u in zip(self.fields, state, strict=True):
            field.prescribe(u, t)
        return state

    def _no_forces(self) -> tuple[tuple[Array, ...], tuple[tuple[Array, ...], ...]]:
        equations = self.system.equations
        return (
            tuple(np.zeros(len(equation.prescribed)) for equation in equations),
            tuple(tuple(np.zeros_like(equation.initial) for _ in equation.varying) for equation in equations),
        )

    def save(self) -> dict[str, Array]:
        counts = (
            self.current.number,
            self._implicit_until,
            self._was_implicit,
            self._can_iterate,
            self.implicit_steps,
        )
        saved = save_parts(self._parts) | save_verdict(self.verdict)
        saved |= {
            "counts": np.array(counts, dtype=np.int64),
            "times": np.array([self.current.time, self.explicit.time, self.explicit.time_before]),
            "states": np.array(self.states),
            "sizes": np.array(self.sizes),
        }
        saved |= {
            f"ceiling{i}.{k}": part for i, parts in enumerate(self._ceilings) for k, part in enumerate(parts)
        }
        return saved if self._opening is None else saved | {"opening": self._opening}

    def restore(self, saved: Saved) -> None:
        restore_parts(self._parts, saved)
        counts = saved["counts"].tolist()
        number, self._implicit_until, was_implicit, can_iterate, self.implicit_steps = counts
        self._was_implicit, self._can_iterate = bool(was_implicit), bool(can_iterate)
        time, data_time, data_time_before = saved["times"].tolist()
        self.states.extend(saved["states"])
        self.sizes.extend(saved["sizes"].tolist())
        self.current = Step(number, time, self.states[0], *self._no_forces(), data_time)
        self.verdict = restore_verdict(saved)
        self._ceilings = [
            tuple(saved[f"ceiling{i}.{k}"] for k in range(len(parts)))
            for i, parts in enumerate(self._ceilings)
        ]
        if "opening" in saved:
            self._opening = saved["opening"]
            self.explicit.open_with(self._opening, self.sizes[0])
        self.explicit.resume(number, self.states, data_time, data_time_before)
