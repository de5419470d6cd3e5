"""A set of readings beside its model."""

from dataclasses import dataclass, field

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.studies.fitting.least_squares.statistics import serial_correlation


@dataclass(frozen=True, eq=False)
class FittedData:
    """One set of readings beside its model, replicate after replicate, each in the order of the file.

    Attributes:
        name: That of the set. By default it is the series, or for a profile the field and the time.
        file: The file of the readings.
        times: The times of the readings, in the unit of the case.
        points: The coordinates of a profile, with a row for each reading.
        readings: The measured values, or the limits below which they lie.
        fitted: The model at each reading.
        sigma: The standard deviation of each reading or of its logarithm, if it was given.
        is_scaled: Whether the model has a scale or an offset.
        curve: Closely spaced times, or on a line positions, and the model at each.
        quantity: The series or the field that was measured.
        experiment: The `set` of its experiment, as text.
        is_log: Whether the logarithms are compared.
        is_below_limit: Which readings are only known to lie below a limit.
        replicates: The rows of each, in the order of time or place.
        columns: Where each replicate was found in the file.
    """

    name: str
    file: str
    times: Array
    points: Array | None
    readings: Array
    fitted: Array
    sigma: Array | None
    is_scaled: bool
    curve: tuple[Array, Array] | None
    quantity: str
    experiment: str
    is_log: bool
    is_below_limit: Array
    replicates: list[Indices] = field(repr=False)
    columns: list[dict[str, object]] = field(repr=False)

    @property
    def residuals(self) -> Array:
        """The readings minus the model. Where both are below a limit, it is 0."""
        return np.where(self.is_below_limit & (self.fitted < self.readings), 0, self.readings - self.fitted)

    @property
    def compared_residuals(self) -> Array:
        """The residuals, or those of the logarithms if these were fitted."""
        if not self.is_log:
            return self.residuals
        with np.errstate(all="ignore"):
            return -np.log(1 - self.residuals / self.readings)

    @property
    def rmse(self) -> float:
        """The root of the mean square of the residuals, without weights."""
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def serial_correlation(self) -> float:
        """The correlation of neighbouring residuals, which is near 0 for independent noise."""
        weighted = self.compared_residuals / (1 if self.sigma is None else self.sigma)
        counts = np.isfinite(weighted) & ~self.is_below_limit
        # A zero between two replicates keeps them apart.
        return serial_correlation(
            np.concatenate([[*weighted[own[counts[own]]], 0] for own in self.replicates])
        )
