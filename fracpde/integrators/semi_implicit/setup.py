"""Puts the semi-implicit integrator together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fracpde.integrators.fixed_step.controller import FixedStepController
from fracpde.integrators.interface import Stepper, Task, TimeMethod
from fracpde.integrators.semi_implicit.batched import BatchedIntegrator, can_batch
from fracpde.integrators.semi_implicit.extrapolation import Extrapolation, RecentSteps
from fracpde.integrators.semi_implicit.flux_correction import has_implicit_terms, with_explicit_corrections
from fracpde.integrators.semi_implicit.implicit.equations import ImplicitSolver
from fracpde.integrators.semi_implicit.integrator import SemiImplicitIntegrator
from fracpde.integrators.semi_implicit.migration import migrated
from fracpde.integrators.semi_implicit.operator import FieldOperator
from fracpde.integrators.semi_implicit.scheme import Scheme
from fracpde.integrators.semi_implicit.stability.stiffness import OdeStiffnessDetector, StiffnessDetector
from fracpde.integrators.semi_implicit.variable_order import with_variable_orders
from fracpde.memory.convolution.quadrature import Memory, UniformMemory
from fracpde.model import compatibility
from fracpde.model.options.method import Method, stated_keys
from fracpde.system.constrained_matrix import MatrixStore
from fracpde.system.right_side import RightSide
from fracpde.system.terms import nodes_of

_ITERATION_ACCURACY = 1e-11


class Variant(NamedTuple):
    """The classes of the parts that the paper's options replace."""

    memory: type[UniformMemory] = UniformMemory
    extrapolation: Callable[[Sequence[RightSide], RecentSteps, Method], Extrapolation] = (
        lambda right_sides, recent, method: Extrapolation(right_sides, recent, recent.step)
    )
    integrator: type[SemiImplicitIntegrator] = SemiImplicitIntegrator


def fixed_stepper(task: Task, variant: Variant) -> Stepper:
    schedule, method = task.schedule, task.method
    assert schedule.step and schedule.steps
    controller = FixedStepController(task.system, schedule, method, task.outputs)
    system, variable = with_variable_orders(controller.system, schedule.step, schedule.steps)
    if variable:
        compatibility.check(stated_keys(method), compatibility.VARIABLE_ORDER)
    if any(has_implicit_terms(equation) or not equation.memory for equation in system.equations):
        # Steady fields and general nonlinear terms cannot be extrapolated.
        compatibility.check(stated_keys(method), compatibility.IMPLICIT_TERMS)
        method = replace(method, scheme="implicit")
    scheme, store = _scheme(replace(task, system=system, method=method), variant, variable)
    solver = ImplicitSolver(scheme.system, scheme.fields, method, task.backend, _ITERATION_ACCURACY)
    kind = StiffnessDetector if system.is_on_mesh else OdeStiffnessDetector
    detector = kind(scheme.system, scheme.fields, method)
    parts = (scheme, store, solver, detector, method, schedule.end, controller.jumps)
    if not system.is_on_mesh and can_batch(scheme.fields[0], method):
        batched = BatchedIntegrator(*parts)
        batched.batch_until(controller.next_event)
        return Stepper(batched, controller, migrated)
    return Stepper(variant.integrator(*parts), controller, migrated)


def _scheme(
    task: Task, variant: Variant, variable: Mapping[tuple[int, int], Memory]
) -> tuple[Scheme, MatrixStore]:
    system, method, backend, pool = task.system, task.method, task.backend, task.pool
    step, steps = task.schedule.step, task.schedule.steps
    assert step and steps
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
                or variant.memory(term.kernel, equation.initial[nodes], rate, step, steps, method)
            )
        fields.append(FieldOperator(RightSide(system, row, backend), memories, store))
    extrapolation = variant.extrapolation([field.right_side for field in fields], recent, method)
    return Scheme(system, fields, recent, extrapolation, pool), store


SEMI_IMPLICIT = TimeMethod(lambda task: task.schedule.step, partial(fixed_stepper, variant=Variant()))
