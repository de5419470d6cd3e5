"""Flux correction in a fixed step. It is taken at the extrapolated state, so a step stays one solve.

Full extrapolation is unstable where the flow passes more than a cell in a step, as it does near wells and,
at low orders, nearly everywhere. There the state is extrapolated less, and finally taken between the last two
steps, which keeps the limiter from switching back and forth. The correction is O(h), so the error of that
lag, O(h · step), is still of second order in the two together. `courant.RangeCheck` warns if it is large.
"""

from dataclasses import replace

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.courant import limiter_lags, storage_rates
from fracpde.integrators.semi_implicit.extrapolation import RecentSteps
from fracpde.system.equation import Equation, System
from fracpde.system.terms import FluxCorrection


def has_implicit_terms(equation: Equation) -> bool:
    return not all(isinstance(term, FluxCorrection) for term in equation.nonlinear)


def with_explicit_corrections(system: System, recent: RecentSteps) -> System:
    """Return the system with each flux correction moved into the load of the step that follows `recent`."""
    return replace(system, equations=tuple(_explicit(*pair, recent) for pair in enumerate(system.equations)))


def _explicit(own: int, equation: Equation, recent: RecentSteps) -> Equation:
    corrections = [term for term in equation.nonlinear if isinstance(term, FluxCorrection)]
    if not (corrections and equation.memory):  # A steady field has no past to extrapolate from.
        return equation
    (correction,) = corrections
    rows, expected = list(correction.reads), np.zeros_like(recent.states[0])
    storage, known_rates, lags = storage_rates(equation, recent.step), None, None

    def load(t: float) -> Array:
        nonlocal known_rates, lags
        for row in rows:
            np.subtract(recent.states[0][row], recent.states[1][row], out=expected[row])
            expected[row] += recent.states[0][row]
        if (rates := correction.exchange_rates(expected, t)) is not known_rates:
            known_rates, lags = rates, limiter_lags(rates / storage)
            lags = lags if lags.any() else None
        if lags is not None:
            expected[own] -= lags * (recent.states[0][own] - recent.states[1][own])
        given, residual = equation.load_at(t), correction.residual(expected, t)
        return np.subtract(0.0 if given is None else given, residual, out=residual)

    correction.residual(recent.states[0], 0.0)  # This loads its compiled kernel, which is part of setting up.
    others = tuple(term for term in equation.nonlinear if term is not correction)
    return replace(equation, load=load, nonlinear=others)
