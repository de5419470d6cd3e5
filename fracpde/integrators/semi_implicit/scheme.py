"""One step of the semi-implicit scheme of Zeng, Turner, Burrage and Karniadakis.

With E the extrapolation from the last two steps, each field solves

    M K(∂t)(u − u0) + A u + κ M u = load + M E(f + κu).

The convolution quadrature makes K(∂t)(u − u0) = ω_0 u + past, so the matrix ω_0 M + A + κ M is constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fracpde.arrays import Array
from fracpde.backends.threads import ThreadPool
from fracpde.backends.vectors import combine
from fracpde.integrators.interface import StepRequest, StepResult
from fracpde.integrators.semi_implicit.extrapolation import Extrapolation, RecentSteps
from fracpde.integrators.semi_implicit.operator import FieldOperator, Kappa
from fracpde.integrators.semi_implicit.stability.stiffness import ReactionStiffness
from fracpde.integrators.semi_implicit.start_up import Phase
from fracpde.integrators.semi_implicit.varying import CoefficientBounds, Splitting, split
from fracpde.system.constrained_matrix import ConstrainedMatrix, factorise_all
from fracpde.system.equation import System
from fracpde.system.right_side import ReactionValues
from fracpde.system.step import Step


@dataclass(slots=True)
class Proposal(StepResult):
    """A computed step, with all that becomes the integrator's state if it is accepted."""

    reactions: list[ReactionValues]
    stiffness: ReactionStiffness
    bounds: Sequence[CoefficientBounds]
    next_phase: Phase
    extrapolation_ratio: float | None
    """How far the step continued the last change of f + κu, or None if it was implicit."""
    remembered: Array | None = None
    """The state that the history takes, if it is not the one shown."""
    warning: str | None = None
    """What the user must be told if the step is accepted."""

    @property
    def is_implicit(self) -> bool:
        return self.extrapolation_ratio is None


@dataclass(frozen=True)
class Scheme:
    """The discrete equations of all fields, and the earlier steps that they draw on."""

    system: System
    fields: Sequence[FieldOperator]
    recent: RecentSteps
    extrapolation: Extrapolation
    pool: ThreadPool

    def step(
        self,
        number: int,
        request: StepRequest,
        ratio: float,
        kappas: Sequence[Kappa],
        bounds: Sequence[CoefficientBounds],
    ) -> tuple[Step, list[CoefficientBounds]]:
        """Take one solve for each field. `ratio` is 1 for the paper's q = 2, and 0 for q = 1."""
        size, t = request.size, request.data_time
        splittings = split(self.system, bounds, partial(self.recent.extrapolate, ratio), t)
        bounds = [splitting.bounds for splitting in splittings]
        matrices = self.matrices(kappas, bounds)
        extrapolate = self.extrapolation.for_step(number, size, ratio)
        new, old, _ = self.recent.states
        state = np.empty_like(new)

        def solve(
            i: int, varying: Splitting, load: Array | None, prescribed: Array | None
        ) -> tuple[Array, tuple[Array, ...]]:
            explicit = extrapolate(i, kappas[i])  # E(f + κu)
            rhs = self.fields[i].known_part(load, explicit)  # load + M (E(f + κu) − past)
            remainders = varying.subtract_explicit_part(rhs)
            if matrices[i].solver.wants_guess:
                combine(1 + ratio, new[i], -ratio, old[i], state[i])
            residuals = self.fields[i].solve(matrices[i], rhs, prescribed, new[i], state[i])
            return residuals, varying.products(remainders, state[i])

        # The user's functions are called here, on one thread.
        tasks = [
            partial(solve, i, splittings[i], equation.load_at(t), equation.constraints.at(t))
            for i, equation in enumerate(self.system.equations)
        ]
        residuals, products = zip(*self.pool.run(tasks), strict=True)
        return Step(number, request.time, state, residuals, products, t), bounds

    def prepare(self, kappas: Sequence[Kappa], bounds: Sequence[CoefficientBounds]) -> None:
        """Factorise the first matrices, those of large fields side by side."""
        parts = zip(self.fields, kappas, bounds, strict=True)
        tasks = [partial(field.constant_matrix, kappa, bound) for field, kappa, bound in parts]
        factorise_all(tasks, len(self.fields[0].equation.initial), self.pool)

    def matrices(
        self, kappas: Sequence[Kappa], bounds: Sequence[CoefficientBounds]
    ) -> list[ConstrainedMatrix]:
        """Return the factorised matrix of each field."""
        parts = zip(self.fields, kappas, bounds, strict=True)
        return [field.constant_matrix(kappa, bound) for field, kappa, bound in parts]
