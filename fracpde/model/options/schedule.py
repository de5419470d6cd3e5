"""How far a run goes, and in what steps: the keys of [time]."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from fracpde.errors import InputError, warn
from fracpde.model import checks, compatibility
from fracpde.support.values import items, shown

MAX_STEPS = 10**9
TOLERANCES = (1e-12, 0.1)
DEFAULT_TOLERANCE = 1e-4
_FEWEST_STEPS = 16
ROUNDING = 1e-12
"""Relative differences between times below this are taken for rounding."""

SAME_TIME = 1e-13
"""A step that ends within this relative distance of an output or a checkpoint has reached it."""


@dataclass(frozen=True)
class Schedule:
    """Give `end` and at most one of `step`, `steps` and `tolerance`. The default is a tolerance.

    Once made, a schedule of fixed steps has both `step` and `steps`; one with a tolerance has neither.
    """

    end: float
    step: float | None = None
    steps: int | None = None
    tolerance: float | None = None
    max_step: float | None = None
    breakpoints: Sequence[float] = ()
    """The times at which data that are given by Python functions jump, bend or peak."""
    absolute_tolerance: float | Sequence[float] | Mapping[str, float] | None = None
    """Errors below it do not count: one number, one by name, or one for each unknown of an ODE system."""
    warnings: tuple[str, ...] = field(default=(), init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        checks.assign(self, end=checks.moderate(self.end, "time.end"), breakpoints=_times(self.breakpoints))
        checks.assign(self, absolute_tolerance=_absolute(self.absolute_tolerance, "time.absolute_tolerance"))
        alternatives = {"step": self.step, "steps": self.steps, "tolerance": self.tolerance}
        if self._has_consistent_steps():
            del alternatives["step"]
        if checks.one_of("time", alternatives, required=False) in ("step", "steps"):
            self._fix_steps()
        else:
            self._check_tolerance()

    @property
    def longest_step(self) -> float:
        return self.step or min(self.max_step or self.end, self.end / _FEWEST_STEPS)

    @classmethod
    def steady(cls) -> "Schedule":
        """Return the schedule of a problem without time, which ends where it starts.

        Example:
            >>> Schedule.steady().is_steady
            True
        """
        schedule = object.__new__(cls)
        checks.assign(schedule, end=0.0)
        return schedule

    @property
    def is_steady(self) -> bool:
        return self.end == 0

    def _has_consistent_steps(self) -> bool:
        """Tell whether `step` and `steps` agree, as they do in a copy of a schedule."""
        if self.step is None or self.steps is None:
            return False
        covered = checks.positive(self.step, "time.step") * checks.whole(self.steps, "time.steps")
        return math.isclose(covered, self.end, rel_tol=ROUNDING)

    def _check_tolerance(self) -> None:
        stated = DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance
        tolerance = checks.positive(stated, "time.tolerance")
        if not TOLERANCES[0] <= tolerance <= TOLERANCES[1]:
            raise InputError(
                f"time.tolerance: {tolerance:g} is not between {TOLERANCES[0]:g} and {TOLERANCES[1]:g}. "
                "It is a relative error; 1e-4 suits most runs."
            )
        checks.assign(self, tolerance=tolerance)
        if self.max_step is not None:
            max_step = checks.positive(self.max_step, "time.max_step")
            _limit(self.end / max_step, "time.max_step")
            checks.assign(self, max_step=max_step)

    def _fix_steps(self) -> None:
        stated = [
            f"time.{key}" for key in ("max_step", "absolute_tolerance") if getattr(self, key) is not None
        ]
        compatibility.check(compatibility.named(stated), compatibility.FIXED_STEP)
        if self.steps is not None:
            steps = checks.whole(self.steps, "time.steps")
            _limit(steps, "time.steps")
        else:
            steps = self._steps_of(checks.positive(self.step, "time.step"))
        checks.assign(self, steps=steps, step=self.end / steps)

    def _steps_of(self, step: float) -> int:
        count = self.end / step
        _limit(count, "time.step")
        if count > 0.5 and math.isclose(count, round(count), rel_tol=ROUNDING):
            return round(count)
        steps = max(math.ceil(count), 1)
        message = (
            f"time.step: {step:.12g} does not divide the end time {self.end:.12g}, so the run takes "
            f"{steps} step{'s' * (steps > 1)} of {self.end / steps:.12g}. "
            "Give `steps` to choose their number yourself."
        )
        checks.assign(self, warnings=(message,))
        warn(message)
        return steps


def _times(stated: object) -> tuple[float, ...]:
    entries = stated if isinstance(stated, range) else items(stated)
    if entries is None:
        raise InputError(
            f"time.breakpoints: expected a list of times, as [2.5, 7], but found {shown(stated)}."
        )
    times = {checks.number(entry, f"time.breakpoints[{k}]") for k, entry in enumerate(entries)}
    if min(times, default=0) < 0:
        raise InputError(f"time.breakpoints: {min(times):g} lies before the start, t = 0. Leave it out.")
    return tuple(sorted(times))


def _absolute(stated: object, place: str) -> object:
    def one(entry: object, where: str) -> float:
        if (value := checks.number(entry, where)) < 0:
            raise InputError(
                f"{where}: {value:g} is negative. Give the size of an error that does not count."
            )
        return value

    if isinstance(stated, Mapping):
        return {str(name): one(entry, f"{place}.{name}") for name, entry in stated.items()}
    if (entries := items(stated)) is not None:
        return tuple(one(entry, f"{place}[{k}]") for k, entry in enumerate(entries))
    return None if stated is None else one(stated, place)


def _limit(steps: float, place: str) -> None:
    if steps > MAX_STEPS:
        raise InputError(
            f"{place}: the run would take {steps:.3g} steps, and the limit is {MAX_STEPS:.0e}. "
            "Take longer steps, or let a tolerance choose them."
        )
