"""A set of readings beside its model."""

from dataclasses import dataclass

import numpy as np

from fracpde.arrays import Array
from fracpde.studies.fitting.least_squares.statistics import serial_correlation


@dataclass(frozen=True, eq=False)
class FittedData:
    """One set of readings beside its model, in the order of the file.

    Attributes:
        name: The series, or for a profile the field and the time.
        file: The file of the readings.
        times: The times of the readings, in the unit of the case.
        points: The coordinates of a profile, with a row for each reading.
        readings: The measured values.
        fitted: The model at each reading.
        sigma: The standard deviation of each reading, if it was given.
        is_scaled: Whether the model has a scale or an offset.
        curve: Closely spaced times, or on a line positions, and the model at each.
    """

    name: str
    file: str
    times: Array
    points: Array | None
    readings: Array
    fitted: Array
    sigma: Array | None
    is_scaled: bool
    curve: tuple[Array, Array] | None = None

    @property
    def residuals(self) -> Array:
        """The readings minus the model."""
        return self.readings - self.fitted

    @property
    def rmse(self) -> float:
        """The root of the mean square of the residuals, without weights."""
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def serial_correlation(self) -> float:
        """The correlation of neighbouring residuals. The intervals assume that it is near 0."""
        order = np.argsort(self.times, kind="stable") if self.points is None else np.lexsort(self.points.T)
        return serial_correlation((self.residuals / (1 if self.sigma is None else self.sigma))[order])
