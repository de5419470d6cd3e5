"""The measurements of a fit, read from their files, and their weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case
from fracpde.casefile.fit_table import DataEntry
from fracpde.errors import InputError
from fracpde.expressions.parser import spelling
from fracpde.model.options.schedule import ROUNDING
from fracpde.support.values import unknown
from fracpde.tables.columns import Columns

# Shares of a set's largest reading.
_FIRST_SIGMA, _LEAST_SIGMA = 0.05, 1e-6
_SPARE_READINGS = 5


@dataclass(frozen=True)
class DataSet:
    """The readings of one [[fit.data]], in the order of their file."""

    entry: DataEntry
    positions: Array
    """A row for each reading: its time in the file's unit, or for a profile its coordinates."""
    values: Array
    sigma: Array | None
    lines: list[int]

    def place_of(self, row: int) -> str:
        """Return the start of a message about one reading."""
        return f"{self.entry.place}: {self.entry.file}, line {self.lines[row]}"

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


class Weights:
    """The sigma of each reading. Beside sets that have one, a set without gets that of its own residuals."""

    def __init__(self, data: Sequence[DataSet], parameters: int) -> None:
        lacking = [k for k, part in enumerate(data) if part.sigma is None]
        self._data, self.are_known = data, not lacking
        self.estimated = lacking if len(lacking) < len(data) else []
        for part in (data[k] for k in self.estimated):
            # The model could pass through so few readings, which would then count as exact.
            if len(part.values) < parameters + _SPARE_READINGS:
                raise InputError(
                    f"{part.entry.place}.sigma: other sets have one, and this set has too few readings to "
                    "estimate its own. Give the standard deviation of a reading."
                )

    def sigma(self, residuals: Sequence[Array] | None = None) -> Array:
        """Return it for all readings, given each set's residuals. If no set has a sigma, it is 1."""
        parts = [np.ones(len(part.values)) if part.sigma is None else part.sigma for part in self._data]
        for k in self.estimated:
            size = np.abs(self._data[k].values).max() or 1.0
            scatter = np.sqrt(np.mean(residuals[k] ** 2)) if residuals else _FIRST_SIGMA * size
            parts[k] *= max(scatter, _LEAST_SIGMA * size)
        return np.concatenate(parts)


def read_data(entry: DataEntry, case: Case) -> DataSet:
    """Read the file of an entry, and check its readings against the case."""
    if entry.field is not None:
        _check_profile(entry, case)
    try:
        table = Columns(entry.file, entry.column)
        if entry.field is None:
            positions = [table.time(dates=entry.calendar is not None)]
        else:
            positions = _coordinate_columns(table, case)
        sigma = [] if entry.sigma_column is None else [table.find(entry.sigma_column, positions)]
        column = table.find(entry.column, [*positions, *sigma])
        rows, lines, _ = table.read(*positions, column, *sigma, calendar=entry.calendar)
    except InputError as error:
        raise InputError(f"{entry.place}: {error}") from None
    count = len(positions)
    sigmas = rows[:, -1] if sigma else None if entry.sigma is None else np.full(len(rows), entry.sigma)
    data = DataSet(entry, rows[:, :count], rows[:, count], sigmas, lines)
    if sigmas is not None and sigmas.min() <= 0:
        raise InputError(
            f"{data.place_of(int(sigmas.argmin()))}: sigma is {sigmas.min():g}, but a standard deviation "
            "must be positive. Give that of the instrument, or leave the cell empty to skip the reading."
        )
    data.times(case)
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


def _coordinate_columns(table: Columns, case: Case) -> list[int]:
    """Return the first columns: one for each axis that the mesh uses, and any more that are headed y or z."""
    used = np.flatnonzero(np.abs(case.problem.mesh.points).max(axis=0))
    count, headings = int(used.max()) + 1, [name.lower() for name in table.names.values()]
    while count < min(3, len(headings) - 1) and headings[: count + 1] == list("xyz"[: count + 1]):
        count += 1
    if len(headings) <= count:
        raise InputError(
            f"{table.file}: a profile on this mesh needs the columns {', '.join('xyz'[:count])} and then "
            f"the values, but the file has only {len(headings)}."
        )
    first = list(table.names)[:count]
    if sorted(headings[:count]) == list("xyz"[:count]):
        return [first[headings.index(axis)] for axis in "xyz"[:count]]
    if "x" in headings[count:]:
        raise InputError(f'{table.file}: the coordinates must be its first columns. Move "x" to the front.')
    return first
