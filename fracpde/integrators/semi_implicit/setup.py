"""Puts the semi-implicit integrator together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import warn
from fracpde.integrators.fixed_step.controller import FixedStepController
from fracpde.integrators.interface import Stepper, Task, TimeMethod
from fracpde.integrators.semi_implicit.batched import BatchedIntegrator, can_batch
from fracpde.integrators.semi_implicit.extrapolation import Extrapolation, RecentSteps
from fracpde.integrators.semi_implicit.flux_correction import has_implicit_terms, with_explicit_corrections
from fracpde.integrators.semi_implicit.flux_memory import ChangingFlux
from fracpde.integrators.semi_implicit.implicit.equations import ImplicitSolver
from fracpde.integrators.semi_implicit.impulses import ImpulseLoad
from fracpde.integrators.semi_implicit.integrator import SemiImplicitIntegrator
from fracpde.integrators.semi_implicit.migration import migrated
from fracpde.integrators.semi_implicit.operator import FieldOperator
from fracpde.integrators.semi_implicit.scheme import Scheme
from fracpde.integrators.semi_implicit.stability.stiffness import OdeStiffnessDetector, StiffnessDetector
from fracpde.integrators.semi_implicit.variable_order import with_variable_orders
from fracpde.memory.convolution.decay import DecayingMemory, DecayInput
from fracpde.memory.convolution.quadrature import Memory, UniformMemory
from fracpde.model import compatibility
from fracpde.model.options.method import Method, stated_keys
from fracpde.system.components import largest
from fracpde.system.constrained_matrix import MatrixStore
from fracpde.system.equation import Equation, System
from fracpde.system.right_side import RightSide
from fracpde.system.terms import MemoryTerm, nodes_of

_ITERATION_ACCURACY = 1e-11
_FASTEST_DECAY = 0.5
"""Beyond this rate times the step, the roots of BDF2 are complex."""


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
    if any(each.flux_memory or any(term.decay for term in each.memory) for each in task.system.equations):
        compatibility.check(stated_keys(method), compatibility.DECAY)
    if any(each.impulses for each in task.system.equations):
        compatibility.check(stated_keys(method), compatibility.WITHDRAWALS)
    controller = FixedStepController(task.system, schedule, method, task.outputs)
    system, variable = with_variable_orders(controller.system, schedule.step, schedule.steps, method)
    if variable:
        compatibility.check(stated_keys(method), compatibility.VARIABLE_ORDER)
    _warn_of_fast_decay(system, schedule.step)
    changes = any(term.changing for equation in system.equations for term in equation.flux_memory)
    if changes or any(has_implicit_terms(equation) or not equation.memory for equation in system.equations):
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
    store = MatrixStore(partial(backend.factorise_for_corrections, threads=threads))
    equations, parts = [], []
    for row, equation in enumerate(system.equations):
        memories: list[Memory] = []
        for number, term in enumerate(equation.terms_with_memory):
            memories.append(
                variable.get((row, number)) or _memory(equation, term, variant, step, steps, method)
            )
            if term.changing:
                changing = ChangingFlux(row, term, memories[-1], system.nodes)
                equation = replace(equation, nonlinear=(*equation.nonlinear, changing))
        impulses = [ImpulseLoad(each, row, recent.states, step, steps) for each in equation.impulses]
        loads: list[Callable[[float], Array]] = [*filter(None, [equation.load]), *impulses]
        equations.append(replace(equation, load=partial(_total, loads)) if impulses else equation)
        parts.append((memories, impulses))
    system = replace(system, equations=tuple(equations))
    fields = [
        FieldOperator(RightSide(system, row, backend), *own, store, backend) for row, own in enumerate(parts)
    ]
    extrapolation = variant.extrapolation([field.right_side for field in fields], recent, method)
    return Scheme(system, fields, recent, extrapolation, pool), store


def _memory(
    equation: Equation, term: MemoryTerm, variant: Variant, step: float, steps: int, method: Method
) -> Memory:
    nodes, rate = nodes_of(term.support), equation.initial_rate
    rate = rate[nodes] if rate is not None and term.kernel.order > 1 else None
    # The corrected start then weighs u0 as the sequence 0, 1.5, 1, 1, ..., which keeps second order.
    start = np.zeros_like(equation.initial[nodes]) if term.is_on_flux else equation.initial[nodes]
    memory = variant.memory(term.kernel.tempered(term.decay), start, rate, step, steps, method)
    return (
        DecayingMemory(memory, DecayInput(term.decay, start, step, steps, method)) if term.decay else memory
    )


def _total(loads: Sequence[Callable[[float], Array]], t: float) -> Array:
    return np.sum([load(t) for load in loads], axis=0)


def _warn_of_fast_decay(system: System, step: float) -> None:
    for equation in system.equations:
        rate = max((term.decay for term in equation.memory), default=0.0)
        if rate * step > _FASTEST_DECAY and largest(np.abs(equation.initial)):
            warn(
                f"time.step: {equation.name} decays too fast for steps of {step:g}, so it may swing below "
                f"zero. Take a step of {_FASTEST_DECAY / rate:.3g} or less, or a tolerance in its place."
            )


SEMI_IMPLICIT = TimeMethod(lambda task: task.schedule.step, partial(fixed_stepper, variant=Variant()))
