"""The checks of a raw mesh. Messages give positions, since programs number cells differently."""

from collections.abc import Callable, Mapping

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.cells import CELL_TYPES, NODE_COUNTS, CellType
from fracpde.mesh.geometry import CellQuality, cell_quality, position, require_sane_size
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.raw import Block, RawMesh
from fracpde.mesh.topology import distinct, sorted_facets

Report = Callable[[str], None]

_DAMAGED = "The file is damaged: export the mesh again."


def checked(raw: RawMesh, source: str, report: Report) -> RawMesh:
    """The same mesh with three coordinates, valid indices, numeric arrays and no empty block or group."""
    given = [block for block in raw.blocks if np.size(block.cells)]
    if all(block.cell_type == "vertex" for block in given):
        raise InputError(
            f"{source}: there are no cells (lines, surfaces or volumes). Mesh the geometry before saving."
        )
    points = _points(raw.points, source)
    blocks = [_block(block, len(points), source, report) for block in given]
    node_sets = _sets(raw.node_sets, len(points), source, "node")
    return RawMesh(points, blocks, node_sets, _arrays(raw.point_data, len(points), "nodes", report))


def _points(given: Array, source: str) -> Array:
    given = np.asarray(given)
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or not 1 <= given.shape[1] <= 3 or not len(given) or given.dtype.kind not in "iuf":
        raise InputError(f"{source}: the nodes do not have one to three real coordinates each. {_DAMAGED}")
    points = np.zeros((len(given), 3))
    with np.errstate(invalid="ignore"):
        points[:, : given.shape[1]] = given
    bad = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(bad):
        raise InputError(
            f"{source}: node {bad[0] + 1} of {len(points)} has coordinates that are not finite, "
            f"{tuple(points[bad[0]].tolist())}. {_DAMAGED}"
        )
    # With every node at the origin, the cells are reported as degenerate.
    require_sane_size(float(np.abs(points).max()) or 1.0, source)
    return points


def _block(block: Block, nodes: int, source: str, report: Report) -> Block:
    name, cells = block.cell_type, np.asarray(block.cells)
    if name not in NODE_COUNTS:
        raise InputError(
            f'{source}: cells of type "{name}" are not supported. Export cells of first or second order.'
        )
    if cells.shape[1:] != (NODE_COUNTS[name],) or cells.dtype.kind not in "iu":
        raise InputError(
            f"{source}: the {name} cells do not have {NODE_COUNTS[name]} node numbers. {_DAMAGED}"
        )
    if cells.min() < 0 or cells.max() >= nodes:
        row = np.flatnonzero(((cells < 0) | (cells >= nodes)).any(axis=1))[0]
        raise InputError(
            f"{source}: {name} cell {row + 1} of {len(cells)} refers to a node that does not exist "
            f"(there are {nodes}). {_DAMAGED}"
        )
    groups = _sets(block.groups, len(cells), source, "cell")
    return Block(
        name, cells.astype(np.int64, copy=False), groups, _arrays(block.data, len(cells), "cells", report)
    )


def _sets(sets: Mapping[str, Indices], count: int, source: str, noun: str) -> dict[str, Indices]:
    filled = {name: np.asarray(members) for name, members in sets.items() if np.size(members)}
    for name, members in filled.items():
        if members.dtype.kind not in "iu" or members.min() < 0 or members.max() >= count:
            raise InputError(
                f'{source}: the group "{name}" refers to a {noun} that does not exist. {_DAMAGED}'
            )
    return {str(name): distinct(members.astype(np.int64)) for name, members in filled.items()}


def _arrays(arrays: Mapping[str, Array], count: int, noun: str, report: Report) -> dict[str, Array]:
    usable = {}
    for name, given in arrays.items():
        values = np.asarray(given)
        if values.dtype.kind in "biuf" and values.shape[:1] == (count,) and values.size:
            usable[name] = values.reshape(count) if values.size == count else values
        else:
            report(f'the array "{name}" is left out: it does not hold real numbers for each of the {noun}.')
    return usable


def require_valid(found: CellQuality, points: Array, cells: Indices, kind: CellType, source: str) -> None:
    measure = ("length", "area", "volume")[kind.dimension - 1]
    faults = (
        (found.degenerate, f"is degenerate: it has no {measure}", "Remove such cells, or mesh again."),
        (
            found.folded,
            "is tangled or not convex: its Jacobian changes sign",
            "Check the order of its nodes, or mesh again, finer or with the mesher's optimisation on.",
        ),
    )
    for is_bad, fault, remedy in faults:
        bad = np.flatnonzero(is_bad)
        if len(bad):
            others = f" (so for {len(bad)} cells in all)" if len(bad) > 1 else ""
            where = position(points[cells[bad[0], : kind.corners]])
            raise InputError(f"{source}: the {kind.name} cell at {where} {fault}{others}. {remedy}")


def require_valid_pieces(points: Array, block: Block, positive: Array | None, source: str) -> None:
    kind = CELL_TYPES[block.cell_type]
    found = cell_quality(points, block.cells, kind)
    bad = np.flatnonzero(found.degenerate | found.folded | found.is_negative(positive))
    if len(bad):
        raise InputError(
            f"{source}: the cell at {position(points[block.cells[bad[0], : kind.corners]])} is too distorted "
            "to be split into simplices, as a mixed mesh, wedges and pyramids must be. Mesh more finely "
            "there, or with one type of cell other than wedges and pyramids."
        )


def require_no_overlap(mesh: Mesh, source: str) -> None:
    """Two positive cells pass their common facet in opposite senses, unless they lie on one side of it."""
    kind = CELL_TYPES[mesh.cell_type]
    for numbers, corners, starts in sorted_facets(mesh.cells, kind):
        sense = _sense(numbers, corners)
        second = ~starts[1:]
        clashes = np.flatnonzero(second & ((sense[1:] == sense[:-1]) | ~starts[:-1]))
        if len(clashes):
            raise InputError(
                f"{source}: the cells that meet at {position(mesh.points[corners[clashes[0]]])} overlap: "
                "one is inverted, or the same space is meshed twice. Mesh again, without overlapping parts."
            )


def _sense(numbers: Indices, corners: Indices) -> Array:
    """Return the orientation of each facet."""
    width = corners.shape[1]
    if width == 1:
        return numbers % 2 == 0
    if width == 2:
        return corners[:, 0] < corners[:, 1]
    rows, lowest = np.arange(len(corners)), corners.argmin(axis=1)
    return corners[rows, (lowest + 1) % width] < corners[rows, lowest - 1]
