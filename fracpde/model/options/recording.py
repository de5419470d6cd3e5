"""What a run keeps: the keys of [output]."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.model import checks
from fracpde.model.options.quantities import check_events, check_quantities, definition_digest
from fracpde.model.options.schedule import ROUNDING, Schedule
from fracpde.model.packages import read_probe

MAX_FRAMES = 100_000
_DEFAULT_FRAMES = 20
# With events, a tolerance also holds at these shares of the run, before which it would otherwise not.
_EARLY_SHARES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)


@dataclass(frozen=True)
class Recording:
    """Frames come at `times`, at multiples of `every`, or `per_decade` times a decade from `first` on."""

    times: Sequence[float] | Array | None = None
    every: float | None = None
    per_decade: int | None = None
    first: float | None = None
    probes: Mapping[str, Any] | None = None
    series_every: int = 1
    checkpoint_seconds: float = 60.0
    mesh_error: bool | str | None = None
    """None is "auto" for `fracpde run`, and False in Python."""
    quantities: Mapping[str, Any] = field(default_factory=dict)
    events: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        alternatives = {"times": self.times, "every": self.every, "per_decade": self.per_decade}
        checks.one_of("output", alternatives, required=False)
        if (self.per_decade is None) != (self.first is None):
            raise InputError(
                "output: per_decade and first go together. For frames on a logarithmic scale give both, "
                "such as per_decade = 4 and first = 1e-3."
            )
        if not isinstance(self.mesh_error, bool | None) and str(self.mesh_error).lower() != "auto":
            raise InputError(f'output.mesh_error: found {self.mesh_error!r}. Give true, false or "auto".')
        optional = {
            "times": _times,
            "every": checks.positive,
            "per_decade": checks.whole,
            "first": checks.positive,
        }
        for key, check in optional.items():
            if (value := getattr(self, key)) is not None:
                checks.assign(self, **{key: check(value, f"output.{key}")})  # type: ignore[operator]
        probes = checks.named({} if self.probes is None else self.probes, "output.probes")
        checks.assign(
            self,
            probes={name: read_probe(at, f"output.probes.{name}") for name, at in probes.items()},
            series_every=checks.whole(self.series_every, "output.series_every"),
            checkpoint_seconds=checks.non_negative(self.checkpoint_seconds, "output.checkpoint_seconds"),
            quantities=check_quantities(self.quantities),
            events=check_events(self.events),
        )

    def fingerprint(self, parameters: checks.Parameters) -> dict[str, str]:
        """The quantities and events, which a resumed run must keep in their order."""
        return {
            f"output.{key}.{name}": definition_digest((number, definition), parameters)
            for key in ("quantities", "events")
            for number, (name, definition) in enumerate(getattr(self, key).items())
        }

    def accurate_times(self, schedule: Schedule) -> Array:
        """Return the times at which the solution matters. An event may come long before the first frame."""
        early = schedule.end * np.array(_EARLY_SHARES if self.events and schedule.tolerance else ())
        return np.union1d(self.frame_times(schedule), early)

    def frame_times(self, schedule: Schedule) -> Array:
        """Return the increasing times of the frames, from 0 to the end."""
        if schedule.is_steady:
            return np.zeros(1)
        times = np.unique(self._requested(schedule))
        times = times[(times > 0) & (times < schedule.end * (1 - ROUNDING))]
        distinct = np.diff(times, prepend=0.0) > ROUNDING * times
        return np.concatenate([[0.0], times[distinct], [schedule.end]])

    def _requested(self, schedule: Schedule) -> Array:
        end = schedule.end
        if self.times is not None:
            _require_within(max(self.times, default=0.0), end, "output.times")
            return np.array(self.times, dtype=float)
        if self.every is not None:
            _limit(end / self.every, "output.every")
            return _rounded(self.every * np.arange(math.ceil(end / self.every)))
        if self.per_decade is not None and self.first is not None:
            _require_within(self.first, end, "output.first")
            count = self.per_decade * (math.log10(end) - math.log10(self.first))
            _limit(count, "output.per_decade")
            return _rounded(
                10 ** (math.log10(self.first) + np.arange(math.ceil(count)) / self.per_decade), 13
            )
        steps = schedule.steps or _DEFAULT_FRAMES
        return _rounded(end * np.arange(0, steps, _steps_per_frame(steps)) / steps)


def _steps_per_frame(steps: int) -> int:
    """Choose the steps between default frames, preferring a divisor of the number of steps."""
    counts = [count for count in range(14, 31) if steps % count == 0]
    if counts:
        return steps // min(counts, key=lambda count: abs(count - _DEFAULT_FRAMES))
    return max(round(steps / _DEFAULT_FRAMES), 1)


def _rounded(times: Array, digits: int = 15) -> Array:
    """Round the times to those that a user would write, such as 0.3 for 3 · 0.1."""
    return np.array([float(f"{time:.{digits}g}") for time in times])


def _times(value: object, place: str) -> tuple[float, ...]:
    if isinstance(value, np.ndarray | list | tuple | range):
        _limit(value.size if isinstance(value, np.ndarray) else len(value), place)
    times = checks.numbers_in(value, place)
    checks.non_negative(min(times, default=0.0), place)
    return times


def _require_within(time: float, end: float, place: str) -> None:
    if time > end * (1 + ROUNDING):
        raise InputError(
            f"{place}: {time:.12g} is after the end of the run, {end:.12g}. Remove it or raise time.end."
        )


def _limit(frames: float, place: str) -> None:
    if frames > MAX_FRAMES:
        raise InputError(
            f"{place}: that would be {frames:.6g} frames, and the limit is {MAX_FRAMES:,}. "
            "Ask for fewer; probes are recorded at every step."
        )
