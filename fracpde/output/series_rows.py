"""The rows of the series: the columns of the discretisation, and then the user's quantities.

Cumulative quantities and events follow every step, whichever rows are written. Under a tolerance they use the
step's polynomial at Gauss points and at the end, but not at the start, where an inflow may be unbounded.
At a fixed step they use the straight line between two steps.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre, polynomial

from fracpde.arrays import Array
from fracpde.errors import warn
from fracpde.expressions import tree
from fracpde.expressions.reduction import Reduction
from fracpde.integrators.discontinuities import SIDE
from fracpde.integrators.run import Run
from fracpde.model.options.recording import Recording
from fracpde.model.problem import Problem
from fracpde.model.quantities import Derived, resolve_quantities
from fracpde.output.held import HeldAmounts
from fracpde.support.saving import Saved, restore_parts, save_parts
from fracpde.system.discretisation import Discretisation
from fracpde.system.step import Step

Values: TypeAlias = Mapping[str, Array]

_NODES = np.r_[(legendre.leggauss(4)[0] + 1) / 2, 1]
_POWERS = np.arange(len(_NODES) + 1)
# These take values at the nodes to the coefficients of their integral, and with the start to their own.
_INTEGRAL = polynomial.polyint(np.linalg.inv(_NODES[:, None] ** _POWERS[:-1]))
_INTERPOLANT = np.linalg.inv(np.r_[0, _NODES][:, None] ** _POWERS)
_MOST_BISECTIONS = 20
_KEY = "series.followed"


class _Panel(NamedTuple):
    """A step or a part of one, with the polynomial of each cumulative quantity in (t − start) / length."""

    start: float
    length: float
    integrals: dict[str, Array]


class SeriesRows:
    """As a recorder, it must see each accepted step before any row is taken from that step."""

    def __init__(
        self, recording: Recording, problem: Problem, discretisation: Discretisation, held: HeldAmounts
    ) -> None:
        self._space, self._held, self._own = discretisation, held, [*discretisation.columns, *held.columns]
        self._names, self.columns = list(recording.quantities), [*self._own, *recording.quantities]
        quantities, self._events = resolve_quantities(
            recording.quantities, recording.events, problem, self._own
        )
        self._reductions = {
            name: discretisation.reduction(each)
            for name, each in quantities.items()
            if type(each) is Reduction
        }
        self._derived = {name: each for name, each in quantities.items() if type(each) is Derived}
        self._cumulative = [name for name, each in self._derived.items() if each.is_cumulative]
        self._followed = [*self._cumulative, *self._events]
        formulas = {name: each.formula for name, each in self._derived.items()}
        formulas |= {name: each.formula for name, each in self._events.items()}
        self._functions = {name: formula.bind({}) for name, formula in formulas.items()}
        self._needed = set(self._followed)
        for name in reversed(formulas):
            self._needed |= formulas[name].names if name in self._needed else set()
        # The step's polynomial resolves the run's own columns, but not every function of them.
        self._unresolved = [
            name for name in self._cumulative if formulas[name].node not in map(tree.variable, self._own)
        ]
        self._nested = set[str]()
        """The quantities that read a cumulative one."""
        for name in self._derived:
            self._nested |= {name} if formulas[name].names & {*self._cumulative, *self._nested} else set()
        self.events: dict[str, float | None] = dict.fromkeys(self._events)
        self._time, self._totals, self._panels = 0.0, dict.fromkeys(self._cumulative, 0.0), list[_Panel]()
        self._last: dict[str, float] = {}
        """At `_time`, the integrand of each cumulative quantity and the series of each event."""
        self._not_finite: set[str] = set()

    def begin(self, run: Run, tolerance: float, saved: Saved) -> None:
        """Start at the run's current step."""
        step, self._step_at = run.current, run.adaptive.step_at if run.adaptive else None
        self._tolerance, self._time, self._jumps = tolerance, step.time, run.jumps
        if saved:
            restore_parts({"space": self._space}, saved)
        self._space.follow(step)
        self._held.begin(step, self._step_at)
        if _KEY in saved:
            rest = iter(saved[_KEY].tolist())
            self._totals, self._last, times = (
                dict(zip(names, rest, strict=False))
                for names in (self._cumulative, self._followed, self._events)
            )
            self.events = {name: None if math.isnan(t) else t for name, t in times.items()}
        elif self._followed:
            first = self._values([step], self._integral_at, self._needed)
            self._last = {name: float(self._function(name, first)[0]) for name in self._followed}
            self.events = {
                name: 0.0 if self._holds(name, self._last[name]) else None for name in self._events
            }

    def save(self) -> dict[str, Array]:
        times = [math.nan if t is None else t for t in self.events.values()]
        state = np.array([*self._totals.values(), *self._last.values(), *times])
        return (
            save_parts({"space": self._space}) | self._held.save() | ({_KEY: state} if self._followed else {})
        )

    def check_events(self, accurate_times: Array) -> None:
        """Warn of an event in the first steps, which are only made accurate enough for what follows them."""
        for name, t in self.events.items():
            if t and self._step_at and t < accurate_times[1]:
                warn(
                    f"output.events.{name}: at about t = {t:.2g} it is too early to be located to the "
                    f"tolerance. Add an earlier time to output.times, such as {t / 10:.0e}."
                )

    def __call__(self, step: Step) -> None:
        self._space.follow(step)
        self._held(step)
        if not self._followed:
            return
        self._panels, ends = [], [(step.time, _MOST_BISECTIONS)]
        if self._step_at is None:
            self._add_fixed_step(step)
            return
        while ends:
            end, bisections = ends.pop()
            if not self._add_panel(self._step_at, end, may_refuse=bisections > 0):
                ends += [(end, bisections - 1), ((self._time + end) / 2, bisections - 1)]

    def row(self, step: Step) -> list[float]:
        """Return the values in `columns` of a step that lies within the last accepted one."""
        if not self._names:
            return self._observe(step)
        values = self._values([step], self._integral_at, {*self.columns})
        for name in self._names:
            if step.time and name not in self._not_finite and not np.isfinite(values[name][0]):
                self._not_finite.add(name)
                warn(
                    f"output.quantities.{name}: it is not finite at t = {step.time:.6g}. Look for a division "
                    "by zero, or a root or logarithm of a negative number."
                )
        return [float(values[name][0]) for name in self.columns]

    def _observe(self, step: Step) -> list[float]:
        return self._space.observe(step) + self._held.row(step)

    @np.errstate(all="ignore")
    def _values(self, steps: Sequence[Step], integral: Callable[[str, Values], Array], wanted: set) -> Values:
        values = {"t": np.array([step.time for step in steps])}
        if not wanted.isdisjoint(self._own):
            values |= zip(self._own, np.array([self._observe(step) for step in steps]).T, strict=True)
        for name in filter(wanted.__contains__, self._reductions):
            values[name] = np.array([self._reductions[name](step) for step in steps])
        for name in filter(wanted.__contains__, self._derived):
            values[name] = (integral if name in self._totals else self._function)(name, values)
        return values

    @np.errstate(all="ignore")
    def _function(self, name: str, values: Values) -> Array:
        return self._functions[name](values) + np.zeros(len(values["t"]))

    def _integral_at(self, name: str, values: Values) -> Array:
        (t,) = values["t"]
        if t >= self._time:
            return np.array([self._totals[name]])
        start, length, integrals = next((p for p in self._panels[::-1] if p.start <= t), self._panels[0])
        return np.array([((t - start) / length) ** _POWERS @ integrals[name]])

    def _add_fixed_step(self, step: Step) -> None:
        """Use the trapezoidal rule, as the scheme does, but take each value up to a jump or the start."""
        panel = _Panel(self._time, step.time - self._time, {})
        jumps = self._jumps[bisect_left(self._jumps, panel.start * (1 - SIDE)) :][:1]
        share = 0.5 if panel.start else 1.0
        if panel.start and jumps and jumps[0] < step.data_time:
            share = min((step.time - jumps[0]) / panel.length, 1)
        # Where a source changes within the step, its inflow is reported as a mean, which is exact.
        means = self._values([step], self._integral_at, self._needed) if step.data_average else None

        def integral(name: str, values: Values) -> Array:
            new, old = self._function(name, values), self._last[name]
            mean = new + (1 - share) * (old - new) if share < 1 and math.isfinite(old) else new
            if means and name not in self._nested and (reported := self._function(name, means)) != new:
                mean = reported
            panel.integrals[name] = np.r_[self._totals[name], panel.length * mean, np.zeros(len(_POWERS) - 2)]
            return self._totals[name] + panel.length * mean

        at_end = step._replace(data_average=None) if means else step
        self._keep(panel, self._values([at_end], integral, self._needed))

    def _add_panel(self, step_at: Callable[[float], Step], end: float, may_refuse: bool) -> bool:
        """Go on to this time within the step, unless one polynomial cannot follow an integrand so far."""
        panel = _Panel(self._time, end - self._time, {})

        def integral(name: str, values: Values) -> Array:
            panel.integrals[name] = panel.length * _INTEGRAL @ self._function(name, values)
            panel.integrals[name][0] = self._totals[name]
            return _NODES[:, None] ** _POWERS @ panel.integrals[name]

        values = self._values([step_at(t) for t in end - panel.length * (1 - _NODES)], integral, self._needed)
        for name in self._unresolved if may_refuse else ():
            # The integrand at the start is known, and tells how well the polynomial has followed it.
            miss = abs(panel.integrals[name][1] - panel.length * self._last[name])
            if self._tolerance * np.abs(values[name]).max() < miss < math.inf:
                return False
        self._keep(panel, values)
        return True

    def _keep(self, panel: _Panel, values: Values) -> None:
        followed = {name: np.r_[self._last[name], self._function(name, values)] for name in self._followed}
        self._panels.append(panel)
        self._time = float(values["t"][-1])
        self._totals = {name: float(values[name][-1]) for name in self._cumulative}
        self._last = {name: float(own[-1]) for name, own in followed.items()}
        for name in self._events:
            self._locate(name, panel, followed[name])

    def _holds(self, name: str, value: float) -> bool:
        event = self._events[name]
        return value > event.level if event.is_above else value < event.level

    def _locate(self, name: str, panel: _Panel, series: Array) -> None:
        """Follow an event through a panel. `series` holds the values at its start and at its nodes."""
        event = self._events[name]
        if event.is_above and self.events[name] is not None:
            return
        value_at = partial(self._event_series, name, panel, series)
        samples = dict(zip([0.0, *_NODES[1 - len(series) :].tolist()], series.tolist(), strict=True))
        is_smooth = self._step_at and np.isfinite(series).all()
        if is_smooth and np.abs(series - event.level).min() < np.ptp(series):
            # A peak may cross the level between two nodes.
            extremes = polynomial.polyroots(polynomial.polyder(_INTERPOLANT @ series))
            samples |= {x: value_at(x) for x in extremes[extremes.imag == 0].real.tolist() if 0 < x < 1}
        places = sorted(samples)
        holds = [self._holds(name, samples[x]) for x in places]
        onsets = [k for k in range(1, len(places)) if holds[k] and not holds[k - 1]]
        if not (event.is_above or holds[-1]):
            self.events[name] = None
        elif onsets:
            k = onsets[0 if event.is_above else -1]
            low, high = places[k - 1 : k + 1]
            while high - low > np.finfo(float).eps ** 0.75:
                middle = (low + high) / 2
                low, high = (low, middle) if self._holds(name, value_at(middle)) else (middle, high)
            self.events[name] = panel.start + high * panel.length

    def _event_series(self, name: str, panel: _Panel, series: Array, x: float) -> float:
        if self._step_at is None:
            return float(series[0] + x * (series[1] - series[0]))
        step = self._step_at(panel.start + x * panel.length)
        return float(self._function(name, self._values([step], self._integral_at, self._needed))[0])
