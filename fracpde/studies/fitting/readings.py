"""The measurements of a fit, read from their files."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.casefile.case import Case
from fracpde.casefile.fit_table import DataEntry
from fracpde.casefile.variation import with_parameters
from fracpde.errors import InputError
from fracpde.expressions.parser import spelling
from fracpde.model.options.schedule import ROUNDING
from fracpde.support.values import unknown
from fracpde.tables.readings import read_readings

# Below this share of the least reading, the logarithm of the model turns into an odd function.
_FLOOR = 1e-3


@dataclass(frozen=True)
class DataSet:
    """The readings of one [[fit.data]], replicate after replicate, each in the order of the file.

    A set without `lines` has no readings, and stands for the places at which the model is wanted.
    """

    entry: DataEntry
    case: Case
    """That of its experiment, with the starting values."""
    positions: Array
    """A row for each reading: its time in the file's unit, or for a profile its coordinates."""
    values: Array
    is_below_limit: Array
    """Where this is true, the value is the limit of detection."""
    sigma: Array | None = None
    """On the scale on which the readings are `compared`."""
    lines: list[int] = field(default_factory=list)
    replicates: list[Indices] = field(default_factory=list)
    """The rows of each, in the order of time or place."""
    columns: list[dict[str, object]] = field(default_factory=list)
    """Where each replicate was found in the file."""

    @classmethod
    def at(cls, entry: DataEntry, case: Case, positions: Array) -> "DataSet":
        return cls(entry, case, positions, np.zeros(len(positions)), np.zeros(len(positions), dtype=bool))

    @property
    def is_event(self) -> bool:
        return not self.lines and self.entry.series in self.case.recording.events

    def compared(self, values: Array) -> Array:
        """Return readings or their model on the scale of the residuals.

        A logarithm is taken as asinh, which agrees with it at the readings and lets a model be negative.
        """
        if not (self.entry.is_log and self.lines):
            return values
        floor = _FLOOR * self.values.min()
        return np.arcsinh(values / (2 * floor)) + np.log(floor)

    def measured(self, compared: Array) -> Array:
        """Undo `compared`."""
        floor = _FLOOR * self.values.min()
        return 2 * floor * np.sinh(compared - np.log(floor)) if self.entry.is_log else compared

    def place_of(self, row: int) -> str:
        """Return the start of a message about one reading."""
        return self.entry.place + (f": {self.entry.file}, line {self.lines[row]}" if self.lines else "")

    def times(self, case: Case) -> Array:
        """Return the time of each reading in this case, or raise `InputError` if one is outside the run."""
        entry, parameters, end = self.entry, case.problem.parameters, case.schedule.end
        if entry.field is not None:
            time = entry.number("time", parameters) if "time" in entry.expressions else end
            if time > end * (1 + ROUNDING):
                raise InputError(
                    f"{entry.place}.time: {time:.12g} is after the end of the run, {end:.12g}. "
                    "Raise time.end."
                )
            return np.full(len(self.values), min(time, end))
        times = self.positions[:, 0] * entry.number("time_scale", parameters)
        if "time_offset" in entry.expressions:
            times = times + entry.number("time_offset", parameters)
            # During a lag nothing has happened yet. If all readings lie there, the offset is wrong.
            times = np.maximum(times, 0) if times.max() > 0 else times
        if times.min() < 0:
            raise InputError(
                f"{self.place_of(int(times.argmin()))}: the reading at t = {times.min():.12g} is before the "
                "start of the run, which is at t = 0. Remove it, or count the times from the start."
            )
        if times.max() > end * (1 + ROUNDING):
            raise InputError(
                f"{self.place_of(int(times.argmax()))}: the reading at t = {times.max():.12g} is after the "
                f"end of the run, {end:.12g}. Raise time.end, or give time_scale if the file counts time "
                "in another unit."
            )
        return np.minimum(times, end)


def read_data(entries: Sequence[DataEntry], case: Case) -> list[DataSet]:
    """Read the files, and check the readings against their experiments. Equal settings make one."""
    experiments, data = {"[]": case}, []
    for entry in entries:
        if (key := str(sorted(entry.settings.items()))) not in experiments:
            try:
                experiments[key] = with_parameters(case, {}, entry.settings)
            except InputError as error:
                raise InputError(f"{entry.place}.set: {error}") from None
        data.append(_read(entry, experiments[key]))
    return data


def _read(entry: DataEntry, case: Case) -> DataSet:
    axes = 0
    if entry.field is not None:
        _check_profile(entry, case)
        DataSet.at(entry, case, np.zeros((1, 1))).times(case)
        axes = int(np.flatnonzero(np.abs(case.problem.mesh.points).max(axis=0)).max()) + 1
    try:
        parts = read_readings(entry.source, entry.column, entry.sigma_column, axes)
    except InputError as error:
        raise InputError(f"{entry.place}: {error}") from None
    positions, values, limits = (
        np.concatenate([getattr(part, key) for part in parts])
        for key in ("positions", "values", "is_below_limit")
    )
    sigma = None if entry.sigma is None else np.full(len(values), entry.sigma)
    if entry.sigma_column is not None:
        sigma = np.concatenate([part.sigma for part in parts if part.sigma is not None])
    starts = np.cumsum([0, *(len(part.values) for part in parts)])
    replicates = [start + np.lexsort(part.positions.T) for start, part in zip(starts, parts, strict=False)]
    lines, columns = [line for part in parts for line in part.lines], [part.columns for part in parts]
    data = DataSet(entry, case, positions, values, limits, sigma, lines, replicates, columns)
    if entry.is_log and values.min() <= 0:
        raise InputError(
            f"{data.place_of(int((values <= 0).argmax()))}: the reading {values[values <= 0][0]:g} has no "
            'logarithm, which residuals = "log" needs. Give it a limit, such as <0.01, or remove it.'
        )
    if sigma is not None and sigma.min() <= 0:
        raise InputError(
            f"{data.place_of(int(sigma.argmin()))}: sigma is {sigma.min():g}, but a standard deviation "
            "must be positive. Give that of the instrument, or leave the cell empty to skip the reading."
        )
    if sigma is not None and entry.is_log and entry.sigma_column is not None:
        sigma /= values  # A column of the file is in the unit of the readings.
    data.times(case)
    for key in entry.expressions:
        entry.number(key, case.problem.parameters)
    return data


def _check_profile(entry: DataEntry, case: Case) -> None:
    assert entry.field is not None
    models = case.problem.models
    if entry.field not in models:
        cause = f'the case has no field "{entry.field}"'
        raise unknown(f"{entry.place}.field", cause, spelling(entry.field), models, "Its fields")
    if "time" not in entry.expressions and any(model.memory for model in models.values()):
        raise InputError(
            f"{entry.place}.time: it is missing. Say when the profile was taken, as in time = 5."
        )
