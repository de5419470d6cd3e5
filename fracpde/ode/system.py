"""Builds the semi-discrete system of an ODE problem, whose mass matrix is the identity."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, issparse

from fracpde.arrays import Array, Matrix
from fracpde.errors import InputError, warn
from fracpde.memory.kernel import Kernel
from fracpde.model.options.method import Method
from fracpde.ode.arguments import (
    RightSide,
    first_values,
    linear_part,
    rate_of,
)
from fracpde.system.equation import Equation, OdeSystem
from fracpde.system.terms import MemoryTerm, Reaction, Support
from fracpde.timedata.sampled import SampledFunctional


def ode_system(
    rhs: RightSide | None,
    initial: Array,
    kernels: Sequence[tuple[Kernel, ...]],
    linear: object,
    initial_rate: object,
    method: Method,
    early: float,
) -> OdeSystem:
    size = len(initial)
    stiffness = -linear_part(linear, size)
    rate = rate_of(initial_rate, np.array([own[0].order > 1 for own in kernels]))
    kappa = None if method.has_automatic_kappa else np.asarray(method.kappa)
    is_complex = any(
        np.iscomplexobj(data) for data in (initial, stiffness.data, rate, kappa) if data is not None
    )
    is_complex |= np.iscomplexobj(first_values(rhs, initial.astype(complex if is_complex else float), early))
    dtype = complex if is_complex else float
    initial, rate = initial.astype(dtype), None if rate is None else rate.astype(dtype)

    def evaluate(state: Array, t: float) -> Array:
        values = np.empty(size, dtype)
        if rhs is None:
            return np.zeros_like(values)
        result = np.asarray(rhs(t, state[0].copy()))
        if result.dtype.kind == "c" and not is_complex:
            raise InputError(
                f"rhs: it turned complex at t = {t:g}. For a complex solution, give a complex y0."
            )
        values[:] = result
        return values

    functional = np.random.default_rng(0).uniform(1, 2, size) * (1 - 0.6j if is_complex else 1)
    identity = csr_array(eye_array(size))
    terms = []
    for kernel in dict.fromkeys(kernel for own in kernels for kernel in own):
        nodes = np.flatnonzero([kernel in own for own in kernels])
        terms.append(MemoryTerm(kernel, None if len(nodes) == size else Support(nodes, identity[:, nodes])))
    reactions = (Reaction(evaluate, reads=(0,)),)
    equation = Equation("y", identity, tuple(terms), stiffness.astype(dtype), initial, rate, reactions)
    sampled = SampledFunctional(lambda t: (functional @ evaluate(initial[None], t)).real, "rhs")
    laws = [term.kernel.variable for term in terms if term.kernel.variable]
    sizes = [SampledFunctional(law.size, law.place) for law in laws]
    return OdeSystem((equation,), data_functionals=(sampled, *sizes))


def checked_jacobian(jac: object, system: OdeSystem, early: float) -> Callable[[Array, float], Matrix]:
    initial = system.initial_state()
    size = initial.size

    def matrix(state: Array, t: float) -> Matrix:
        given: Any = jac(t, state[0].copy()) if callable(jac) else jac
        try:
            found = csr_array(given if issparse(given) else np.atleast_2d(given), dtype=initial.dtype)
        except (TypeError, ValueError):
            found = csr_array((0, 0))
        if found.shape != (size, size):
            raise InputError(f"jac: it must give a {size} by {size} matrix, but gave {given!r:.80}.")
        return found

    # A wrong Jacobian would only show as short steps, which nobody could explain.
    with np.errstate(all="ignore"):
        direction = np.random.default_rng(0).uniform(1, 2, size) * (np.abs(initial).max() or 1.0)
        evaluate, step = system.equations[0].reactions[0].evaluate, 1e-7
        before, here, after = (evaluate(initial + k * step * direction, early) for k in (-1, 0, 1))
        stated, secant = matrix(initial, early) @ direction, (after - before) / (2 * step)
        doubt = 0.5 * np.abs(secant).max() + (np.abs(after - 2 * here + before) + 1e-14 * np.abs(here)) / step
    if (wrong := np.abs(stated - secant) > doubt + 1e-5 * np.abs(stated).max()).any():
        warn(
            f"jac: its row {wrong.argmax()} differs much from the derivative of rhs at y0, which may slow "
            "the run. The entry [i, j] must be the derivative of rhs[i] by y[j], without `linear`."
        )
    return matrix
