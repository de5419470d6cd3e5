"""The model between the readings, for drawing."""

from collections.abc import Mapping, Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case
from fracpde.studies.fitting.readings import DataSet

_POINTS = 200


def dense_data(data: Sequence[DataSet], cases: Mapping[Case, Case]) -> dict[int, DataSet]:
    """Return, by their numbers, sets of closely spaced positions over the range of the readings.

    A profile in two or three dimensions has none, since the way between its points may leave the mesh.
    `cases` has the fitted case of each experiment.
    """
    dense = {}
    for number, part in enumerate(data):
        if part.entry.series is not None:
            positions = _spaced(part.positions[:, 0])
        elif part.positions.shape[1] == 1:
            nodes = cases[part.case].problem.mesh.points[:, 0]
            between = nodes[(part.positions.min() < nodes) & (nodes < part.positions.max())]
            positions = np.union1d(between[:: len(between) // _POINTS + 1], part.positions)
        else:
            continue
        dense[number] = DataSet.at(part.entry, part.case, positions[:, None])
    return dense


def _spaced(times: Array) -> Array:
    """Return times that are close on a linear axis and on a logarithmic one."""
    low, high = times.min(), times.max()
    evenly = np.linspace(low, high, _POINTS)
    if not 0 < low < high / 10:
        return np.unique(evenly)
    return np.clip(np.union1d(evenly, np.geomspace(low, high, _POINTS // 2)), low, high)
