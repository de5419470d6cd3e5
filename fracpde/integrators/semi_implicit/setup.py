"""Puts the semi-implicit integrator together, and refuses options that do not go with the problem."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from fracpde.backends.interface import Backend
from fracpde.backends.threads import ThreadPool
from fracpde.errors import InputError
from fracpde.integrators.constrained import MatrixStore
from fracpde.integrators.fixed_step.controller import FixedStepController
from fracpde.integrators.interface import Integrator
from fracpde.integrators.nonlinear.residual import RightSide
from fracpde.integrators.semi_implicit.batched import BatchedIntegrator, can_batch
from fracpde.integrators.semi_implicit.extrapolation import Extrapolation, RecentSteps
from fracpde.integrators.semi_implicit.flux_correction import has_implicit_terms, with_explicit_corrections
from fracpde.integrators.semi_implicit.implicit.equations import ImplicitSolver
from fracpde.integrators.semi_implicit.integrator import SemiImplicitIntegrator
from fracpde.integrators.semi_implicit.operator import FieldOperator
from fracpde.integrators.semi_implicit.paper_variants import PaperEstimate
from fracpde.integrators.semi_implicit.scheme import Scheme
from fracpde.integrators.semi_implicit.stability.characteristic import LinearScheme, largest_stable_step
from fracpde.integrators.semi_implicit.stability.stiffness import OdeStiffnessDetector, StiffnessDetector
from fracpde.integrators.semi_implicit.variable_order import with_variable_orders
from fracpde.memory.convolution.corrections import check_exponents
from fracpde.memory.convolution.quadrature import Memory, UniformMemory
from fracpde.model.options.method import Method
from fracpde.model.options.schedule import Schedule
from fracpde.system.equation import OdeSystem, System
from fracpde.system.terms import nodes_of

_ITERATION_ACCURACY = 1e-11


def fixed_step_integrator(
    system: System,
    schedule: Schedule,
    method: Method,
    backend: Backend,
    pool: ThreadPool,
    controller: FixedStepController,
) -> Integrator:
    assert schedule.step and schedule.steps
    system, variable = with_variable_orders(system, method, schedule.step, schedule.steps)
    _check_options(system, method)
    if any(has_implicit_terms(equation) or not equation.memory for equation in system.equations):
        method = _implicit(method)
    scheme, store = _scheme(system, method, backend, pool, schedule.step, schedule.steps, variable)
    solver = ImplicitSolver(scheme.system, scheme.fields, method, backend, _ITERATION_ACCURACY)
    kind = OdeStiffnessDetector if isinstance(system, OdeSystem) else StiffnessDetector
    detector = kind(scheme.system, scheme.fields, method)
    parts = (scheme, store, solver, detector, method, schedule.end, controller.jumps)
    if isinstance(system, OdeSystem) and can_batch(scheme.fields[0], method):
        batched = BatchedIntegrator(*parts)
        batched.batch_until(controller.next_event)
        return batched
    return SemiImplicitIntegrator(*parts)


def _scheme(
    system: System,
    method: Method,
    backend: Backend,
    pool: ThreadPool,
    step: float,
    steps: int,
    variable: Mapping[tuple[int, int], Memory],
) -> tuple[Scheme, MatrixStore]:
    recent = RecentSteps(system.initial_state(), step)
    system = with_explicit_corrections(system, recent)
    threads = max(1, pool.size // len(system.equations))
    store, fields = MatrixStore(partial(backend.factorise_for_corrections, threads=threads)), []
    for row, equation in enumerate(system.equations):
        memories: list[Memory] = []
        for number, term in enumerate(equation.memory):
            nodes, rate = nodes_of(term.support), equation.initial_rate
            rate = rate[nodes] if rate is not None and term.kernel.order > 1 else None
            memories.append(
                variable.get((row, number))
                or UniformMemory(term.kernel, equation.initial[nodes], rate, step, steps, method)
            )
        fields.append(FieldOperator(RightSide(system, row, backend), memories, store))
    right_sides = [field.right_side for field in fields]
    t = step if method.start_kind == "corrected" else 0.0
    if method.scheme == "taylor" or method.exponents.extrapolation or method.exponents.penalty:
        return Scheme(system, fields, recent, PaperEstimate(right_sides, recent, t, method), pool), store
    return Scheme(system, fields, recent, Extrapolation(right_sides, recent, t), pool), store


def _implicit(method: Method) -> Method:
    """Steady fields and general nonlinear terms cannot be extrapolated, so each step is implicit."""
    stated = {"scheme": method.scheme == "taylor", "iteration": method.iteration != "newton"}
    stated |= {"kappa": not method.has_automatic_kappa, "start": callable(method.start)}
    for key in filter(stated.get, stated):
        raise InputError(
            f"method.{key}: it does not go with this problem, whose steady fields or nonlinear terms need "
            "implicit steps by Newton's method. Leave it out."
        )
    return replace(method, scheme="implicit")


def _check_options(system: System, method: Method) -> None:
    kernels = [term.kernel for equation in system.equations for term in equation.memory]
    if method.exponents.derivative and any(kernel.is_tempered for kernel in kernels):
        raise InputError(
            "method.corrections: correction terms of the derivative do not go with tempering or laplace. "
            "Leave them out."
        )
    if (highest := max((kernel.order for kernel in kernels), default=1)) > 1:
        _check_wave(method, highest)
    check_exponents(method, min((kernel.order for kernel in kernels), default=1))


def _check_wave(method: Method, order: float) -> None:
    if min(method.exponents.derivative, default=np.inf) <= 1:
        raise InputError(
            f"method.corrections: an exponent of 1 or less does not go with the order {order:g}, whose "
            "solutions start like u0 + rate · t + t^order. Give only exponents above 1."
        )
    if method.weight_order > 2:
        one = np.ones((1, 1))
        test = LinearScheme(np.array([order]), -one, 0 * one, 0 * one, method.weights, method.weight_order, 2)
        if largest_stable_step(test) < np.inf:
            raise InputError(
                f"method.weight_order: {method.weight_order} does not go with the order {order:g}, at "
                "which these weights let some waves grow. Take a lower weight_order; 2 is always stable."
            )
