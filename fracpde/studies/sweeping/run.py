"""One run of a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from fracpde.arrays import Array


@dataclass(frozen=True, eq=False)
class SweepRun:
    """One combination of a sweep.

    Attributes:
        values: The value of each parameter that is varied.
        series: The columns of its series, with at most a few hundred rows. It is empty if the run failed.
        events: The time of each event, or None.
        warnings: The text of each warning.
        failure: Why the run failed, if it did.
    """

    values: dict[str, Any]
    series: dict[str, Array] = field(default_factory=dict, repr=False)
    events: dict[str, float | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None

    @property
    def label(self) -> str:
        return ", ".join(
            f"{name} = {value:{'g' * isinstance(value, float)}}" for name, value in self.values.items()
        )

    @property
    def results(self) -> dict[str, float | None]:
        """The last value of each column, and the events."""
        return {name: float(column[-1]) for name, column in self.series.items() if name != "t"} | self.events


def main_columns(runs: Sequence[SweepRun]) -> list[str]:
    """Return the quantities, compartments and probes, or else the totals."""
    names = [name for name in dict.fromkeys(name for run in runs for name in run.series) if name != "t"]
    plain, probes = [n for n in names if not {"@", ":"} & set(n)], [n for n in names if "@" in n]
    return plain + probes or [name for name in names if name.endswith(":total")]
