"""The model between the readings, for drawing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case
from fracpde.studies.fitting.readings import DataSet

_POINTS = 200


def dense_data(data: Sequence[DataSet], case: Case) -> dict[int, DataSet]:
    """Return, by their numbers, sets of closely spaced positions over the range of the readings.

    A profile in two or three dimensions has none, since the way between its points may leave the mesh.
    """
    dense = {}
    for number, part in enumerate(data):
        if part.entry.series is not None:
            positions = _spaced(part.positions[:, 0])
        elif part.positions.shape[1] == 1:
            nodes = case.problem.mesh.points[:, 0]
            between = nodes[(part.positions.min() < nodes) & (nodes < part.positions.max())]
            positions = np.union1d(between[:: len(between) // _POINTS + 1], part.positions)
        else:
            continue
        count = len(positions)
        dense[number] = replace(
            part,
            positions=positions[:, None],
            values=np.zeros(count),
            sigma=None,
            lines=part.lines[:1] * count,
        )
    return dense


def _spaced(times: Array) -> Array:
    """Return times that are close on a linear axis and on a logarithmic one."""
    low, high = times.min(), times.max()
    evenly = np.linspace(low, high, _POINTS)
    if not 0 < low < high / 10:
        return np.unique(evenly)
    return np.clip(np.union1d(evenly, np.geomspace(low, high, _POINTS // 2)), low, high)
