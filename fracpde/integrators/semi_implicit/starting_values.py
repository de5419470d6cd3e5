"""The paper's start: the values u_1 ... u_m that the correction terms need, given or solved for."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.integrators.semi_implicit.implicit import LinearPart, Stages
from fracpde.integrators.semi_implicit.operator import Field, nodes_of
from fracpde.memory.quadrature import UniformMemory
from fracpde.model.method import Method
from fracpde.system import System


def opening_length(method: Method) -> int:
    return max(1, *(len(exponents) for exponents in method.exponents))


def opening_stages(fields: Sequence[Field], count: int, step: float) -> Stages:
    """The implicit equations of the first steps, each of which involves the values at all of them."""
    times = [n * step for n in range(1, count + 1)]
    matrices, known = [], []
    for field in fields:
        equation = field.equation
        matrix = kron(eye_array(count), equation.stiffness)
        rows = np.zeros((count, len(equation.initial)), equation.initial.dtype)
        if equation.load:
            rows += [equation.load(t).copy() for t in times]
        for term, memory, mass in zip(equation.memory, field.memories, field.masses, strict=True):
            assert isinstance(memory, UniformMemory)
            coupling, constant = memory.opening_equations(count)
            matrix = matrix + kron(coupling, mass)
            rows -= (mass[:, nodes_of(term.support)] @ constant.T).T
        matrices.append(csr_array(matrix))
        known.append(rows)
    return Stages(LinearPart(matrices), np.array(known), times)


def given_opening(method: Method, system: System, step: float) -> Array | None:
    """The user's starting values, of shape (steps, fields, nodes), if `start` is a function."""
    if not callable(method.start):
        return None
    states = [_as_state(method.start(n * step), system) for n in range(1, opening_length(method) + 1)]
    return np.array(states)


def _as_state(given: object, system: System) -> Array:
    initial = np.array([equation.initial for equation in system.equations])
    names = [equation.name for equation in system.equations]
    try:
        if isinstance(given, Mapping):
            given = [np.broadcast_to(given[name], initial.shape[1:]) for name in names]
        state = np.broadcast_to(np.asarray(given), initial.shape).astype(initial.dtype, casting="same_kind")
    except (KeyError, TypeError, ValueError):
        state = np.full(1, np.nan)
    if not np.isfinite(state).all():
        each = f"for each node and field ({', '.join(names)})" if system.pointwise else "for each component"
        raise InputError(
            f"method.start: the function must return a finite value {each}, shape {initial.shape}."
        )
    return np.ascontiguousarray(state[:, system.numbering])
