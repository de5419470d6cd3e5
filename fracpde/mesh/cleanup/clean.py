"""Converts a `RawMesh` into a checked `Mesh`."""

from dataclasses import replace

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import warn
from fracpde.mesh import geometry
from fracpde.mesh.cells import ALL_TYPES, full_type
from fracpde.mesh.cleanup import checks, seams
from fracpde.mesh.cleanup.blocks import dimension_of, joined_by_type, without_repeats
from fracpde.mesh.cleanup.checks import Report
from fracpde.mesh.cleanup.groups import with_groups
from fracpde.mesh.cleanup.split import group_measures, needs_split, split
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.nodes import Nodes, complete
from fracpde.mesh.raw import Block, RawMesh
from fracpde.mesh.refinement import without_unused_nodes
from fracpde.mesh.topology import mask_of


def clean(raw: RawMesh, source: str) -> Mesh:
    """Make a `Mesh` of the cells of the highest dimension. `source` heads every message.

    Cells:
    - A cell listed twice counts once, in the groups of both copies. Unused nodes are dropped.
    - If any cell is of second order, all become so, without a change of shape: quad8 and hexahedron20 turn
      into quad9 and hexahedron27.
    - Quads alone, or hexahedra alone, stay. Mixed meshes, wedges, pyramids, and cells collapsed by repeated
      nodes are split into conforming simplices, curved if their parents were. A warning tells if that
      changes a measure by more than 1e-6 (first order) or 1e-3 (second order).
    - Cells are oriented positively. On a bent surface or line they stay as they are; junctions are fine.
    - A cell that lacks an array which others have gets NaN.

    Groups:
    - Groups of cells become regions, and groups of facets, outer or inner, boundaries.
    - Named points, and curves in 3D, become groups of nodes. So does a node set, unless it is just the
      nodes of some outer facets: then it is a boundary.
    - A group of nodes whose name is taken gets "_nodes" added; it is dropped if it only repeats that group.

    Warnings tell of lower-dimensional cells that are no facet, edge or node of the mesh, which are left out,
    and of cells that touch without being joined (coincident or hanging nodes), which stay as they are.

    `InputError` gives the cause and the position for: no cells, coordinates that are not finite, missing
    nodes, degenerate cells, cells whose Jacobian changes sign, and neighbours that overlap. Degenerate
    means thinner than 1e-12 of the cell's length or 1e-14 of its coordinates, whatever the unit.
    """
    raw_notes, messages = raw.notes, list(raw.notes)

    def report(doubt: str) -> None:
        messages.append(f"{source}: {doubt}")

    closing, raw = raw.closing, checks.checked(raw, source, report)
    dimension = max(map(dimension_of, raw.blocks))
    nodes = Nodes(raw.points, raw.point_data)
    blocks = joined_by_type(
        _of_one_degree(nodes, _with_usable_data(raw.blocks, dimension, report), dimension)
    )
    cells = [_each_once(block, report) for block in blocks if dimension_of(block) == dimension]
    lower = [block for block in blocks if dimension_of(block) < dimension]

    positive = _positive_direction(nodes.points, cells)
    is_flat, is_split = positive is not None, needs_split(cells)
    cells = [_oriented(nodes.points, block, positive, source) for block in cells]
    block = cells[0]
    if is_split:
        block, lower = _as_simplices(nodes, cells + lower, dimension, report)
        checks.require_valid_pieces(nodes.points, block, positive, source)
    mesh = Mesh(nodes.points, block.cell_type, block.cells, block.groups, {}, {}, nodes.data, block.data)
    if is_flat:
        checks.require_no_overlap(mesh, source)
    seams.report_loose_nodes(mesh, is_flat, report)
    if not raw_notes:  # A reader's note, such as on dropped nodes, would be the better explanation.
        seams.report_missing_dimension(mesh, report)
    if closing:
        seams.report_missing_cells(mesh, closing, report)
    if is_split and dimension == 3:
        seams.report_crossed_faces(mesh, cells, report)
    mesh = without_unused_nodes(with_groups(mesh, lower, raw.node_sets, report))

    issued = tuple(dict.fromkeys(messages))
    for message in issued:
        warn(message)
    return replace(mesh, warnings=issued)


def _with_usable_data(blocks: list[Block], dimension: int, report: Report) -> list[Block]:
    """Keep the arrays of the highest dimension that have one number of components."""
    shapes: dict[str, set[tuple[int, ...]]] = {}
    for block in blocks:
        for name, values in block.data.items() if dimension_of(block) == dimension else ():
            shapes.setdefault(name, set()).add(values.shape[1:])
    for name in shapes:
        if len(shapes[name]) > 1:
            report(f'the array "{name}" is left out: its number of components differs between cells.')
    return [
        replace(block, data={name: values for name, values in block.data.items() if len(shapes[name]) == 1})
        if dimension_of(block) == dimension
        else replace(block, data={})
        for block in blocks
    ]


def _of_one_degree(nodes: Nodes, blocks: list[Block], dimension: int) -> list[Block]:
    """Complete cells of the highest degree. Lower dimensions bring their corners, and follow the cells."""
    kinds = [full_type(block.cell_type) for block in blocks]
    degree = max(kind.degree for kind in kinds if kind.dimension == dimension)
    cells = [
        block.cells if kind.dimension == dimension else block.cells[:, : kind.corners]
        for block, kind in zip(blocks, kinds, strict=True)
    ]
    if degree == 2:
        cells = complete(nodes, list(zip(kinds, cells, strict=True)))
    return [
        replace(block, cell_type=kind.with_degree(degree).name, cells=full)
        for block, kind, full in zip(blocks, kinds, cells, strict=True)
    ]


def _each_once(block: Block, report: Report) -> Block:
    block, disputed = without_repeats(block)
    for name in disputed:
        report(f'some cells are listed twice with different values of "{name}". The first value counts.')
    return block


def _positive_direction(points: Array, blocks: list[Block]) -> Array | None:
    used = np.logical_or.reduce([mask_of(block.cells, len(points)) for block in blocks])
    return geometry.positive_direction(points[used], dimension_of(blocks[0]))


def _oriented(points: Array, block: Block, positive: Array | None, source: str) -> Block:
    kind = ALL_TYPES[block.cell_type]
    found = geometry.cell_quality(points, block.cells, kind)
    checks.require_valid(found, points, block.cells, kind, source)
    cells = block.cells.copy()
    negative = np.flatnonzero(found.is_negative(positive))
    cells[negative] = cells[negative[:, None], kind.mirror]
    return replace(block, cells=cells)


def _as_simplices(
    nodes: Nodes, blocks: list[Block], dimension: int, report: Report
) -> tuple[Block, list[Block]]:
    """The cells, and those of lower dimension."""
    before = group_measures(nodes.points, blocks, dimension)
    pieces = split(nodes, blocks, dimension)
    cells, *lower = sorted(pieces, key=dimension_of, reverse=True)
    is_curved = ALL_TYPES[cells.cell_type].degree == 2
    tolerance = geometry.CURVED_TOLERANCE if is_curved else geometry.FLAT_TOLERANCE
    change = geometry.largest_change(before, group_measures(nodes.points, pieces, dimension), tolerance)
    if change:
        report(
            f"the cells are split into simplices, which {change}, since they are warped or curved. "
            "To avoid that, mesh more finely, or with one type of cell other than wedges and pyramids."
        )
    return cells, lower
