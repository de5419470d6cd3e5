"""From what a reader found to one clean mesh."""

from dataclasses import replace

import numpy as np

from fracpde.errors import warn
from fracpde.mesh import checks, geometry
from fracpde.mesh.blocks import dimension_of, joined_by_type, without_repeats
from fracpde.mesh.cells import ALL_TYPES, full_type
from fracpde.mesh.checks import Report
from fracpde.mesh.groups import with_groups
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.nodes import Nodes, complete
from fracpde.mesh.raw import Block, RawMesh
from fracpde.mesh.refinement import without_unused_nodes
from fracpde.mesh.split import group_measures, needs_split, split
from fracpde.mesh.topology import mask_of


def clean(raw: RawMesh, source: str) -> Mesh:
    """Make a `Mesh` of the cells of the highest dimension. `source` heads every message.

    Cells:
    - A cell listed twice counts once, in the groups of both copies. Unused nodes go; the rest keep their order.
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
    - A group of nodes whose name is taken gets "_nodes" added; one that only repeats its namesake goes.

    Warnings tell of lower-dimensional cells that are no facet, edge or node of the mesh, which are left out,
    and of coincident nodes that are not merged, which stay.

    `InputError` gives the cause and the position for: no cells, coordinates that are not finite, missing
    nodes, degenerate cells, cells whose Jacobian changes sign, and neighbours that overlap. Degenerate
    means thinner than 1e-12 of the cell's length or 1e-14 of its coordinates, whatever the unit.
    """
    messages = list(raw.notes)

    def report(doubt: str) -> None:
        messages.append(f"{source}: {doubt}")

    raw = checks.checked(raw, source, report)
    dimension = max(map(dimension_of, raw.blocks))
    nodes = Nodes(raw.points, raw.point_data)
    blocks = joined_by_type(
        _of_one_degree(nodes, _with_usable_data(raw.blocks, dimension, report), dimension)
    )
    cells = [_each_once(block, report) for block in blocks if dimension_of(block) == dimension]
    lower = [block for block in blocks if dimension_of(block) < dimension]

    cells, is_flat = _oriented(nodes, cells, source)
    if needs_split(cells):
        cells, lower = _as_simplices(nodes, cells, lower, source, report)
    (block,) = cells
    mesh = Mesh(nodes.points, block.cell_type, block.cells, block.groups, {}, {}, nodes.data, block.data)
    if is_flat:
        checks.require_no_overlap(mesh, source)
    checks.report_unmerged_nodes(mesh, report)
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


def _oriented(nodes: Nodes, blocks: list[Block], source: str) -> tuple[list[Block], bool]:
    """Checked cells, and whether they fill a line, a plane or space, where they have been made positive."""
    used = np.logical_or.reduce([mask_of(block.cells, len(nodes.points)) for block in blocks])
    positive = geometry.positive_direction(nodes.points[used], dimension_of(blocks[0]))
    oriented = []
    for block in blocks:
        kind = ALL_TYPES[block.cell_type]
        found = geometry.survey(nodes.points, block.cells, kind)
        checks.require_sound(found, nodes.points, block.cells, kind, source)
        cells = block.cells.copy()
        if positive is not None:
            negative = np.flatnonzero(found.direction @ positive < 0)
            cells[negative] = cells[negative[:, None], kind.mirror]
        oriented.append(replace(block, cells=cells))
    return oriented, positive is not None


def _as_simplices(
    nodes: Nodes, cells: list[Block], lower: list[Block], source: str, report: Report
) -> tuple[list[Block], list[Block]]:
    kind = ALL_TYPES[cells[0].cell_type]
    before = group_measures(nodes.points, cells + lower, kind.dimension)
    pieces = split(nodes, cells + lower, kind.dimension)
    tolerance = geometry.FLAT_TOLERANCE if kind.degree == 1 else geometry.CURVED_TOLERANCE
    change = geometry.largest_change(before, group_measures(nodes.points, pieces, kind.dimension), tolerance)
    if change:
        report(
            f"the cells are split into simplices, which {change}, since they are warped or curved. "
            "To avoid that, mesh more finely, or with one type of cell other than wedges and pyramids."
        )
    cells, _ = _oriented(nodes, [block for block in pieces if dimension_of(block) == kind.dimension], source)
    return cells, [block for block in pieces if dimension_of(block) < kind.dimension]
