"""One saved flow, in the terms of the active cells."""

from typing import Any, NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.modflow.grid import Grid

DRY = 1e-12
"""A dry cell is given this saturation. Water that passes it is then mixed at once, as in MODFLOW."""


class Exchange(NamedTuple):
    """A list of a package. A cell may stand in it several times, with either sign."""

    package: str
    cells: Indices
    rates: Array
    """The water that enters in unit time."""
    records: Any
    """The structured array of the file, with the auxiliary variables."""


class Flow(NamedTuple):
    """The flow of one time step, or of several equal ones."""

    faces: Array
    """From the second cell of each face into the first."""
    discharge: Array
    """The specific discharge along the grid's axes, with shape (3, cells)."""
    saturation: Array
    storage: Array
    """The water that storage releases into each cell."""
    exchanges: list[Exchange]
    imbalance: Array
    """The water that would have to enter each cell as well, for it to balance."""


def passing_water(flow: Flow, grid: Grid) -> Array:
    """Return for each cell the sum of all the water that enters and leaves it, apart from storage."""
    parts = [*((cells, flow.faces) for cells in grid.faces.cells), *(each[1:3] for each in flow.exchanges)]
    return sum((np.bincount(cells, np.abs(rates), len(grid)) for cells, rates in parts), np.zeros(len(grid)))
