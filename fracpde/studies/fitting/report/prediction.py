"""One entry of `predict`."""

from dataclasses import dataclass, field

from fracpde.arrays import Array


@dataclass(frozen=True, eq=False)
class Prediction:
    """A column at the end of the run, or the time of an event, with the fitted values.

    Attributes:
        value: None if the event does not occur.
        interval: Its 95% interval. That leaves out the noise of a new reading.
        band: For a column, four rows: times, and at each the value and the two ends of its interval.
    """

    value: float | None
    interval: tuple[float, float] | None
    band: Array | None = field(default=None, repr=False)
