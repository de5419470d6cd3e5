"""The assignment of cells to the entries of a table by region."""

from collections.abc import Collection

import numpy as np

from fracpde.arrays import Indices
from fracpde.errors import InputError
from fracpde.mesh.mesh import Mesh
from fracpde.model import checks
from fracpde.support.values import listed, unknown

DEFAULT = "default"
EVERYWHERE = ""
"""This stands for the region of a value that is not given by region."""


def partition(mesh: Mesh, names: Collection[str], place: str, *, cover: bool) -> dict[str, Indices | None]:
    """Return disjoint cells for each name that has any. None stands for all cells.

    A region inside another wins over it, and "default" takes the rest.
    """
    if EVERYWHERE in names:
        return {EVERYWHERE: None}
    cells = {name: mesh.regions[find_region(mesh, name, place)] for name in names if name != DEFAULT}
    largest_first = sorted(cells, key=lambda name: -len(cells[name]))
    owner = np.full(len(mesh.cells), -1)
    for number, name in enumerate(largest_first):
        below = np.unique(owner[cells[name]])
        other = largest_first[below[-1]] if len(below) and below[-1] >= 0 else None
        if other is not None and (len(below) > 1 or len(cells[other]) == len(cells[name])):
            raise InputError(
                f'{place}: the regions "{other}" and "{name}" overlap, and neither lies strictly inside the '
                "other. Leave one out, or make their common part a region of its own in the mesh."
            )
        owner[cells[name]] = number
    if cover and DEFAULT not in names and (owner < 0).any():
        missing = [name for name, region in mesh.regions.items() if (owner[region] < 0).any()]
        where = f" (in {listed(missing)})" if missing else ""
        raise InputError(
            f"{place}: there is no value for {np.count_nonzero(owner < 0)} of the {len(owner)} cells{where}. "
            "Add their regions, or `default` for all the rest."
        )
    owned = {
        name: np.flatnonzero(owner == (largest_first.index(name) if name in cells else -1)) for name in names
    }
    return {name: part if len(part) < len(owner) else None for name, part in owned.items() if len(part)}


def find_region(mesh: Mesh, name: str, place: str) -> str:
    if (found := checks.match(name, mesh.regions)) is None:
        cause = (
            "this is a boundary, not a region" if name in mesh.boundaries else "the mesh has no such region"
        )
        raise unknown(f"{place}.{name}", cause, name, mesh.regions, "Its regions")
    return found


def find_boundary(mesh: Mesh, name: str, place: str) -> str:
    known = [*mesh.boundaries, *mesh.node_groups]
    if (found := checks.match(name, [DEFAULT, *known])) is None:
        cause = (
            "this is a region, not a boundary" if name in mesh.regions else "the mesh has no such boundary"
        )
        if not known:
            cause += f'. Use "{DEFAULT}" for all of its outer boundary'
        raise unknown(f"{place}.{name}", cause, name, known, "Its boundaries")
    return found
