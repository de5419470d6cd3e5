"""Flux correction in a fixed step. It is taken at the extrapolated state, so a step stays one solve."""

from dataclasses import replace

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.semi_implicit.extrapolation import RecentSteps
from fracpde.system import Equation, FluxCorrection, System


def has_implicit_terms(equation: Equation) -> bool:
    return not all(isinstance(term, FluxCorrection) for term in equation.nonlinear)


def with_explicit_corrections(system: System, recent: RecentSteps) -> System:
    """Return the system with each flux correction moved into the load of the step that follows `recent`."""
    return replace(system, equations=tuple(_explicit(equation, recent) for equation in system.equations))


def _explicit(equation: Equation, recent: RecentSteps) -> Equation:
    corrections = [term for term in equation.nonlinear if isinstance(term, FluxCorrection)]
    if not corrections:
        return equation
    (correction,) = corrections
    rows, expected = list(correction.reads), np.zeros_like(recent.states[0])

    def load(t: float) -> Array:
        for row in rows:
            expected[row] = recent.extrapolate(1.0, row)
        given, residual = equation.load_at(t), correction.residual(expected, t)
        return -residual if given is None else given - residual

    others = tuple(term for term in equation.nonlinear if term is not correction)
    return replace(equation, load=load, nonlinear=others)
