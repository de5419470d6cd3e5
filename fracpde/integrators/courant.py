"""Courant numbers, and the check that the steps keep a stabilised field within the range of its data."""

import math
from collections import deque

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.errors import ComputationError, warn_of_inaccuracy
from fracpde.pointdata.bounds_probe import solve_roughly
from fracpde.support.saving import Saved
from fracpde.system.derivatives.jacobian import jacobian
from fracpde.system.equation import Equation, System
from fracpde.system.right_side import RightSide
from fracpde.system.step import Step
from fracpde.system.terms import FluxCorrection

_ALLOWED_OVERSHOOT, _MARGIN, _LEVEL_ROUNDING = 0.015, 0.002, 1e-9
_SAFE_COURANT = 0.4
_COURANT_NUMBERS, _EXTRAPOLATIONS = (0.6, 1.0, 2.0), (1.0, 1 / 3, -1 / 3)
_ALLOWED_LAG_ERROR = 0.002
"""The estimate misses what has travelled: the errors of moving plumes were up to ten times as large."""


def storage_rates(equation: Equation, step: float) -> Array:
    """Return Σ_j M_j K_j(1/step) at each node. The volume that passes it, over this, is its Courant number.

    Args:
        equation: A field with memory.
        step: The size of a step.
    """
    terms = (
        float(term.kernel(1 / step).real) * equation.full_mass(term.support).sum(axis=1)
        for term in equation.memory
    )
    return np.maximum(equation.constraints.fold(np.sum(list(terms), axis=0)), np.finfo(float).tiny)


def limiter_lags(courant_numbers: Array) -> Array:
    """Return by how many fixed steps the state that a limiter reads lies behind the end of the step."""
    return 1 - np.interp(courant_numbers, _COURANT_NUMBERS, _EXTRAPOLATIONS)


class RangeCheck:
    """Notices when a field with a flux limiter passes a level that its data cannot explain.

    By the maximum principle, the field rises above a level only if its initial or prescribed values do, or if
    its equation would raise a field that stood at that level everywhere. Anything more comes from the steps.
    """

    def __init__(self, system: System, row: int, backend: Backend) -> None:
        self._system, self._row, self._equation = system, row, system.equations[row]
        self._right_side = RightSide(system, row, backend)
        self._limiter = next(term for term in self._equation.nonlinear if isinstance(term, FluxCorrection))
        constraints = self._equation.constraints
        self._given, self._rest = constraints.given, constraints.level(system.nodes)
        initial = self._equation.initial / self._rest
        if any(term.decay for term in self._equation.memory):  # It explains every level down to zero.
            initial = np.r_[initial, 0.0]
        self._limits = ranks.maximum(np.array([initial.max(), -initial.min()]))
        """The highest value that the data explain, and minus the lowest."""
        self._worst = np.zeros(3)
        """The largest excess, its time, and the longest step that is safe where it is large."""
        self._time = 0.0
        self._last: deque[tuple[float, Array]] = deque(maxlen=3)

    @classmethod
    def of(cls, system: System, backend: Backend) -> list["RangeCheck"]:
        """Return a check for each field that has a limiter and obeys the maximum principle."""
        return [
            cls(system, row, backend)
            for row, equation in enumerate(system.equations)
            if any(isinstance(term, FluxCorrection) and term.is_complete for term in equation.nonlinear)
            and not (equation.storage and equation.storage.reads)
            and 0 < max((term.kernel.order for term in equation.memory), default=0) <= 1
        ]

    def __call__(self, step: Step) -> None:
        state = self._system.field_values(step.state)
        u = state[self._row] / self._rest
        extremes = ranks.maximum(np.array([ranks.own(u).max(), -ranks.own(u).min()]))
        for side, (sign, extreme) in enumerate(zip((1, -1), extremes, strict=True)):
            margin = _MARGIN * max(self._limits.sum(), extreme - self._limits[side])
            # A uniform field has no range to measure by.
            margin = max(margin, _LEVEL_ROUNDING * abs(extreme))
            if extreme > self._limits[side] + margin:
                self._limits[side] = ranks.maximum((sign * u[self._given]).max(initial=self._limits[side]))
                self._raise_limit(side, state, extreme, margin, step.data_time)
                if (excess := extreme - self._limits[side]) > self._worst[0]:
                    safe = self._safe_step(step, sign * u > self._limits[side] + excess / 2)
                    self._worst = np.array([excess, step.time, safe])
        self._time = step.time
        self._last.append((step.data_time, state.copy()))

    def report(self, has_tolerance: bool) -> None:
        """Warn of the worst excess. Only now is the whole range known."""
        (excess, time, safe), width = self._worst, self._limits.sum()
        rounding = _LEVEL_ROUNDING * np.abs(self._limits).max()
        if excess <= max(_ALLOWED_OVERSHOOT * width, rounding) or not width:
            if not has_tolerance and width > rounding:
                self._report_lag(width)
            return
        key, remedy = "step", f"Take a step of {safe:.1g} or less, or a tolerance in its place."
        if has_tolerance:
            key, remedy = "tolerance", "Take a smaller tolerance."
        warn_of_inaccuracy(
            f"time.{key}: {self._equation.name} overshot by {excess / width:.1%} of its range at "
            f"t = {time:.4g}, because the steps are too long for the flow (the Courant number is too "
            f"large). {remedy}"
        )

    def _report_lag(self, width: float) -> None:
        """Estimate the last error from the limiter's lag, as if its defect had lasted half the run."""
        equation, row, limiter = self._equation, self._row, self._limiter
        if len(self._last) < 3 or equation.storage:
            return
        (first, oldest), (second, old), (t, state) = self._last
        if not math.isclose(
            step := t - second, second - first, rel_tol=1e-3
        ):  # It went on under a tolerance.
            return
        lags = limiter_lags(limiter.exchange_rates(state, t) / storage_rates(equation, step))
        lagging, extrapolated = state.copy(), state.copy()
        extrapolated[row] = 2 * old[row] - oldest[row]
        lagging[row] = extrapolated[row] - lags * (old[row] - oldest[row])
        defect = equation.constraints.fold(limiter.residual(lagging, t) - limiter.residual(extrapolated, t))
        defect[equation.prescribed], storage = 0, storage_rates(equation, t / 2)
        # Transport only lessens the response, so most runs need no solve.
        if ranks.maximum(np.abs(ranks.own(defect / storage)).max()) <= _ALLOWED_LAG_ERROR * width:
            return
        own = slice(row * len(storage), (row + 1) * len(storage))
        matrix = equation.stiffness - jacobian(self._system, state, t)[own, own] + diags_array(storage)
        with np.errstate(all="ignore"):
            errors = solve_roughly(equation.constraints.reduced(csr_array(matrix)), defect, 1e-3)
        share = ranks.maximum(np.nan_to_num(np.abs(ranks.own(errors))).max()) / width
        if share > _ALLOWED_LAG_ERROR:
            shorter = float(f"{step * _ALLOWED_LAG_ERROR / share / 2:.1g}")
            warn_of_inaccuracy(
                f"time.step: {equation.name} ends at least {share:.1%} of its range off, because the flow "
                "passes several cells in a step and the limiter lags behind it (the Courant number is too "
                f"large). Take a step of {shorter:g} or less, or a tolerance."
            )

    def save(self) -> dict[str, Array]:
        return {"values": np.r_[self._limits, self._worst, self._time]}

    def restore(self, saved: Saved) -> None:
        values = saved["values"].copy()
        self._limits, self._worst, self._time = values[:2], values[2:5], float(values[5])

    def _raise_limit(self, side: int, state: Array, extreme: float, margin: float, t: float) -> None:
        """Raise the limit as far towards the extreme as the data of this step explain, by bisection."""
        sign, above, level = 1 - 2 * side, extreme, extreme - margin / 2
        while above - self._limits[side] > margin:
            if any(self._drives_beyond(state, sign, sign * level, time) for time in (t, self._time)):
                self._limits[side] = level
            else:
                above = level
            level = (above + self._limits[side]) / 2

    @np.errstate(all="ignore")
    def _drives_beyond(self, state: Array, sign: int, level: float, t: float) -> bool:
        equation, state = self._equation, state.copy()
        state[self._row] = level * self._rest
        rates = -(equation.stiffness @ state[self._row])
        try:
            with ranks.together():
                self._right_side.add_to(rates, state, t)
                if (load := equation.load_at(t)) is not None:
                    rates += load
        except ComputationError:  # The coefficients make no sense at this level.
            return False
        equation.constraints.fold(rates)[equation.prescribed] = 0
        noise = np.abs(equation.stiffness.diagonal()) + self._limiter.exchange_rates(state, t)
        rounding = _LEVEL_ROUNDING * abs(level) * (noise + noise.mean())
        return ranks.anywhere(ranks.own(sign * rates > rounding).any())

    def _safe_step(self, step: Step, nodes: Array) -> float:
        state, storage = self._system.field_values(step.state), self._equation.storage
        rates = self._limiter.exchange_rates(state, step.data_time)
        if storage:
            rates = rates * storage.inverse_slope(step.state[self._row])
        sizes = (step.time - self._time) / 2.0 ** np.arange(1, 60)
        is_safe = (
            ranks.everywhere(
                ranks.own((rates <= _SAFE_COURANT * storage_rates(self._equation, size)) | ~nodes).all()
            )
            for size in sizes
        )
        return float(next((size for size, safe in zip(sizes, is_safe, strict=True) if safe), sizes[-1]))
