"""Relations that the runs of any case obey, so that they need no known answer.

Each returns its error in units of what is allowed, or None if it does not apply to the case.
"""

import random
import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np
from combinations import Case, Units

import fracpde as fp

_OTHER_UNITS = (
    Units(1e-3, 86400, 1e20),
    Units(1e3, 3e8, 1e-9),
    Units(1e-6, 1e-3, 1e-9),
    Units(1e3, 1e-5, 1e6),
)
_FRAME_ERROR = 1e-3
"""Ten times the default tolerance."""


class Verdict(NamedTuple):
    relation: str
    kind: str
    """One of right, warned (off, but a run said so), refused, failed, and wrong (off in silence)."""
    detail: str


class Trial:
    """The runs of one case, with all their warnings."""

    def __init__(self, seed):
        self.case, self.said = Case(seed), []

    def solve(self, case, steady=False, **options):
        duration = case.units.T
        time = {"end": duration, "times": [share * duration for share in case.frames]}
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = fp.solve(case.problem(steady), **({} if steady else time | options))
        self.said += [str(each.message) for each in caught if each.category is fp.FracpdeWarning]
        return solution

    @cached_property
    def default(self):
        return self.solve(self.case)

    def judge(self, relation):
        name = relation.__name__
        try:
            error = relation(self)
        except fp.FracpdeError as failure:
            return Verdict(name, "refused" if isinstance(failure, fp.InputError) else "failed", str(failure))
        if error is None:
            return None
        kind = "right" if error <= 1 else "warned" if self.said else "wrong"
        return Verdict(name, kind, " ".join([f"{error:.2g} times what is allowed.", *self.said[-1:]]))

    def verdicts(self):
        """Check the default run by itself, and against the first relation of a shuffled list that applies."""
        yield (first := self.judge(bounds))
        if first.kind not in ("refused", "failed"):
            yield from filter(None, [self.judge(mass)])
            shuffled = random.Random(-self.case.seed).sample(COMPARISONS, len(COMPARISONS))
            yield next(filter(None, map(self.judge, shuffled)))


def distance(solution, reference, units=None, frames=slice(1, None)):
    """The largest difference of a field, relative to its largest size in the reference."""
    units, errors = units or Units(), []
    for name in reference.fields:
        datum, unit = {"head": (units.H, units.L), "u": (units.Z, units.U)}.get(name, (0, units.U))
        difference = (solution[name][frames] - datum) / unit - reference[name][frames]
        errors.append(np.abs(difference).max() / (np.abs(reference[name]).max() or 1))
    return max(errors)


def bounds(trial):
    """No field leaves the range of its data by over 5%."""
    solution, errors = trial.default, [0.0]
    for name, highest in trial.case.highest.items() if trial.case.is_bounded else ():
        values = solution[name][1:]
        errors.append(
            max(-values.min(), values.max() - highest) / (0.05 * max(min(highest, values.max()), 1))
        )
    return max(errors)


def mass(trial):
    """A closed body keeps its amount, and at order 1 an open one gains what flows in."""
    case, series = trial.case, trial.default.series
    amount = sum(weight * series[column] for column, weight in case.amounts.items())
    if case.is_conservative and case.is_closed:
        return np.ptp(amount) / (1e-5 * amount.max())
    if not (case.is_conservative and case.stores_plainly) or "switch" in case.names:
        return None
    rows = series["t"] > 1e-2  # The inflow may be singular at the start.
    inflows = np.array([values[rows] for column, values in series.items() if column.startswith("u:inflow:")])
    gained, passed = (
        np.trapezoid(each.sum(axis=0), series["t"][rows]) for each in (inflows, np.abs(inflows))
    )
    return abs(gained - amount[-1] + amount[rows][0]) / (5e-3 * max(passed, amount.max()))


def tolerance(trial):
    """The frames, also just after a switch, agree with a tighter run, or the estimate says otherwise."""
    allowed = max(_FRAME_ERROR, 3 * max(trial.default.error_estimate.values()))
    return distance(trial.default, trial.solve(trial.case, tolerance=3e-6)) / allowed


def fixed_step(trial):
    """Fixed steps come near the run under a tolerance, or converge to it."""
    late = slice(-2, None)
    coarse = distance(trial.solve(trial.case, steps=100), trial.default, frames=late)
    if coarse < 5e-3:
        return coarse / 5e-3
    fine = distance(trial.solve(trial.case, steps=400), trial.default, frames=late)
    return fine / max(5e-3, min(coarse / 3, 0.03))


def units(trial):
    """Other units change nothing."""
    other = _OTHER_UNITS[trial.case.seed % len(_OTHER_UNITS)]
    return distance(trial.solve(Case(trial.case.seed, other)), trial.default, other) / (2 * _FRAME_ERROR)


def datum(trial):
    """Adding 1,800 to the head and 310 to the field changes no other value, and no inflow."""
    case, reference = trial.case, trial.default
    if not (case.takes_datum or "head" in case.fields):
        return None
    shifted = Units(H=1800.0, Z=310.0 * case.takes_datum)
    solution, errors = trial.solve(Case(case.seed, shifted)), []
    for name in ["head"] if "head" in case.fields else ["u"]:  # A flow carries the datum of u as well.
        columns = [column for column in reference.series if column.startswith(f"{name}:inflow:")]
        first, second = (np.array([each.series[c][-1] for c in columns]) for each in (solution, reference))
        if "velocity" not in case.names:
            errors.append(np.abs(first - second).max() / max(np.abs(second).max(), 0.1) / 5)
    return max([distance(solution, reference, shifted), *errors]) / (2 * _FRAME_ERROR)


def steady(trial):
    """The steady state is where a long run at order 1 ends."""
    case = Case(trial.case.seed)
    if not case.can_rest:
        return None
    for keys in case.fields.values():
        keys |= {"memory": [case.term(1)]} if "memory" in keys else {}
        keys.pop("storage", None)
    rest, run = trial.solve(case, steady=True), trial.solve(case, end=1e4, times=[], tolerance=1e-3)
    # A field that does not move has no single value on an interface, so it is compared by its total.
    errors = [abs(rest.series[f"{name}:total"][0] - run.series[f"{name}:total"][-1]) for name in run.fields]
    return max(*errors, np.abs(rest["u"][-1] - run["u"][-1]).max()) / (1e-2 * max(run["u"].max(), 1))


# The last two apply to fewer cases.
COMPARISONS = (tolerance, fixed_step, units, datum, datum, steady, steady)
