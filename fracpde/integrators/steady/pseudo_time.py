"""The state that  M du/dt = residual(u)  reaches from the initial values.

A backward Euler step of one equation cannot cross a root while its rate 1/h is above the growth rate all
along its way. So steps lengthen as fast as that allows. Where nothing grows, one infinite step is enough,
which is Newton's method for the steady equations. Every finite step keeps the totals of a closed system.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError, warn
from fracpde.integrators.attempt import attempt
from fracpde.integrators.nonlinear.newton import Newton
from fracpde.integrators.steady.equations import SteadyEquations
from fracpde.integrators.steady.stability import Spectrum, local_growth
from fracpde.system.components import largest, total

_STEP_RATIO, _FINE_RATIO, _LINEAR_RATIO, _STEP_ACCURACY = 4.0, 2.0, 1e3, 1e-8
_MOST_STEPS, _MOST_STEPS_AT_THE_LOWEST_RATE, _STEPS_BETWEEN_SPECTRA = 3000, 10, 4
_MOST_CROSSINGS = 10
_SAMPLES, _SAFETY = 8, 1.5
_RESOLVED_GROWTH = 0.5
"""A step follows growth up to this share of its rate."""
_LOWEST_RATE, _HIGHEST_RATE = 1e-13, 1e8
"""In units of the fastest rate at the start. Below, rounding hides the mass matrix; above, it blows up."""
_REST, _DRIFT = 1e-9, 1e-3
"""The largest relative change at rest, and the largest that rounding causes in a step at the lowest rate."""
_STEPS_TO_LEAVE = 80
"""So many steps make a rounding error grow to the size of the field."""


class Rest(NamedTuple):
    state: Array
    newton: Newton
    """It holds a factor at the state, of a step at `rate`."""
    rate: float = 0.0
    """Zero unless the steady matrix is singular, as that of a closed system is."""


class PseudoTime:
    def __init__(self, equations: SteadyEquations) -> None:
        self._equations, self._start = equations, equations.guess
        self.is_linear = not equations.is_coupled or all(
            equations.system.equations[row].is_linear for row in equations.rows
        )
        self._hidden = 0.0
        """A growth rate that the nodes do not show by themselves."""
        self._reference: tuple[Array, Array, complex] | None = None
        """The last state whose rightmost eigenvalue was found, with its local growth and that value."""

    def settle(self) -> Rest:
        """Return the stable state. An unstable one comes with a warning, if time does not leave it."""
        equations, rest = self._equations, self._reach()
        if not equations.is_coupled:
            return rest
        spectrum, rate = Spectrum(equations, rest.state), self._measure(rest.state)
        if rate.real <= 0 and len(equations.rows) > 1:
            rate = spectrum.rightmost_near(rest.rate or _LOWEST_RATE * self._fastest_rate)
            if rate.real > 0 and not self.is_linear and spectrum.keeps_growing(rate):
                self._hidden, self._reference = abs(rate), None
                rest = self._reach()
                spectrum, rate = Spectrum(equations, rest.state), self._measure(rest.state)
        if rate.real > 0 and spectrum.keeps_growing(rate):
            self._report_unstable(rest.state, rate)
        elif rest.rate and not self.is_linear:
            self._check_path(rest.state)
        return rest

    @cached_property
    def _fastest_rate(self) -> float:
        equations = self._equations
        return largest(np.abs(equations.matrix(self._start).diagonal()) / equations.mass.diagonal()) or 1.0

    def _reach(self) -> Rest:
        if self.is_linear:
            return self._by_newton(self._start, (True,)) or self._follow(_LINEAR_RATIO)
        grows = self._measure(self._start).real > 0 or self._hidden
        return (not grows and self._by_newton(self._start, (True, False))) or self._follow(_STEP_RATIO)

    def _by_newton(self, start: Array, dampings: tuple[bool, ...], is_near: bool = False) -> Rest | None:
        """Return an isolated root that no growth separates from the start."""
        equations = self._equations
        for is_damped in dampings:
            newton = equations.newton()
            state = equations.solve(newton, start, 0, is_damped)
            is_found = state is not None and (
                self.is_linear or is_near or self._growth(start, state, _SAMPLES) <= 0
            )
            if state is not None and is_found and equations.is_isolated(newton, state):
                return Rest(state, newton)
            newton.discard()
            if is_found:
                break
        return None

    def _follow(self, ratio: float) -> Rest:
        """Take steps that lengthen by at most this ratio, until the state rests."""
        equations, stepper = self._equations, self._equations.newton(_STEP_ACCURACY)
        lowest, sizes = _LOWEST_RATE * self._fastest_rate, equations.norms(self._start)
        before, at_rest, at_lowest, totals = self._start, 0, 0, list[list[float]]()
        for count, (state, rate, growth) in enumerate(self._steps(stepper, ratio), start=1):
            sizes, at_lowest = np.maximum(sizes, equations.norms(state)), at_lowest + (rate <= lowest)
            is_still = self._are_close(before, state, sizes, _DRIFT if rate <= lowest else _REST)
            before, at_rest = state, at_rest + 1 if is_still else 0
            if is_still and growth > 0 and self._measure(state).real > 0:
                is_limited = _SAFETY * growth * ratio > _RESOLVED_GROWTH * rate
                has_ended = is_limited and (at_rest == count or at_rest > _STEPS_TO_LEAVE)
            elif has_ended := is_still:  # One very long step shows whether a far slower process goes on.
                probe = self._step(stepper, state, lowest)
                has_ended = probe is None or self._are_close(state, probe, sizes, _DRIFT)
            else:
                totals.append([total(u) for u in state])
            if has_ended:
                stepper.linearise(equations.step_from(state, rate), state)
                return self._by_newton(state, (True,), is_near=True) or Rest(state, stepper, rate)
            if count == _MOST_STEPS or at_lowest == _MOST_STEPS_AT_THE_LOWEST_RATE or _oscillate(totals):
                break
        raise ComputationError(
            f"{equations.place}: no steady state was found: from `initial`, the solution does not come to "
            "rest. It may oscillate, or grow as when nothing balances a source. Give a boundary a `value` or "
            "a `transfer`, start nearer to a stable solution, refine the mesh, or run the problem in time."
        )

    def _steps(self, stepper: Newton, ratio: float) -> Iterator[tuple[Array, float, float]]:
        """Yield each state, the rate of its step, and a bound of the growth. They end if it blows up."""
        state, rate, lowest = self._start, self._fastest_rate, _LOWEST_RATE * self._fastest_rate
        growth, count, may_leap, was_rejected = 0.0, 0, True, False
        while rate <= _HIGHEST_RATE * self._fastest_rate:
            after = self._step(stepper, state, rate)
            if after is None or (bound := self._growth(state, after, 2)) > _RESOLVED_GROWTH * rate:
                after = (
                    self._leap(stepper, state, _LINEAR_RATIO * lowest) if may_leap and growth <= 0 else None
                )
                may_leap, was_rejected = False, True
                if after is None:
                    rate *= _STEP_RATIO
                    continue
                rate, bound = _LINEAR_RATIO * lowest, 0.0
            state, growth, count = after, bound, count + 1
            if _SAFETY * growth * ratio > _RESOLVED_GROWTH * rate and not count % _STEPS_BETWEEN_SPECTRA:
                growth = self._measure(state).real  # Diffusion may hold the local growth in check.
            yield state, rate, growth
            rate = max(rate if was_rejected else rate / ratio, _SAFETY * growth / _RESOLVED_GROWTH, lowest)
            was_rejected = False

    def _leap(self, stepper: Newton, state: Array, rate: float) -> Array | None:
        """Try a very long step from above, where all sites are full. From below, each cell takes steps."""
        equations, guess = self._equations, state.copy()
        guess[equations.rows] = [[largest(state[row])] for row in equations.rows]
        guess[equations.rows] = equations.system.with_prescribed(guess, 0.0)[equations.rows]
        after = equations.solve(stepper, state, rate, guess=guess)
        return after if after is not None and self._growth(state, after, _SAMPLES) <= 0 else None

    def _step(self, stepper: Newton, state: Array, rate: float) -> Array | None:
        equations = self._equations
        after = equations.solve(stepper, state, rate)
        if after is None and any(each.varying for each in equations.system.equations):
            return equations.solve(stepper, state, rate, False)  # A front moves by a cell in each iteration.
        return after

    def _are_close(self, first: Array, second: Array, sizes: Array, share: float) -> bool:
        return bool((self._equations.norms(second - first) <= share * sizes).all())

    def _growth(self, start: Array, end: Array, samples: int) -> float:
        """Bound the growth rate on the way from one state to another."""
        if not self._equations.is_coupled:
            return 0.0
        rates = []
        with attempt() as failures:
            for share in np.linspace(1, 0, samples, endpoint=False):
                local = local_growth(self._equations, start + share * (end - start))
                rates.append(self._bound(local))
                if self._reference:
                    _, known, rate = self._reference
                    rates[-1] = min(rates[-1], rate.real + largest(local - known))
        return np.inf if failures else max(rates)

    def _bound(self, local: Array) -> float:
        return max(largest(local), 0) + self._hidden

    def _measure(self, state: Array) -> complex:
        """Return the rightmost eigenvalue, or 0 if nothing grows anywhere."""
        if not (self._reference and self._reference[0] is state):
            bound = self._bound(local := local_growth(self._equations, state))
            self._reference = state, local, bound and Spectrum(self._equations, state).rightmost(2 * bound)
        return self._reference[2]

    def _report_unstable(self, state: Array, rate: complex) -> None:
        equations = self._equations
        finding = f"is unstable: a disturbance grows at the rate {rate.real:.3g}"
        is_start = self._are_close(self._start, state, equations.norms(state), _DRIFT**2)
        if not is_start and (rate.imag or self.is_linear):
            raise ComputationError(
                f"{equations.place}: no steady state was found that is reached from `initial`. The one "
                f"nearby {finding}{', and oscillates' * bool(rate.imag)}. Run the problem in time."
            )
        warn(
            f"{equations.place}: this steady state {finding}. It is returned because nothing in `initial` "
            "leads away from it. For a stable one, start a little beside it."
        )

    def _check_path(self, state: Array) -> None:
        """Reactions that use something up may end anywhere in a family of states, which no total decides."""
        equations, other = self._equations, self._follow(_FINE_RATIO).state
        sizes = np.maximum(equations.norms(state), equations.norms(self._start))
        if not self._are_close(state, other, sizes, _DRIFT / 10):
            warn(
                f"{equations.place}: where these fields come to rest depends on their whole course in time, "
                "which a steady solve follows only roughly. Give them an `order`, and run to a late end."
            )


def _oscillate(totals: list[list[float]]) -> bool:
    """Tell whether the total of a field has crossed its whole range many times."""
    ways = np.abs(np.diff(totals or [[0]], axis=0)).sum(axis=0)
    spans = np.ptp(totals or [[0]], axis=0) + _DRIFT * np.abs(totals or [[0]]).max(axis=0)
    return bool((ways > _MOST_CROSSINGS * spans).any())
