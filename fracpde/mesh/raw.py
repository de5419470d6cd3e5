"""What a reader found in a file, before it is cleaned."""

from dataclasses import dataclass, field

from fracpde.arrays import Array, Indices


@dataclass
class Block:
    """Cells of one type and of any dimension, in VTK's node order and either orientation.

    `cell_type` is a key of `cells.CELL_TYPES`, or quad8, hexahedron20, wedge, wedge15, wedge18,
    pyramid, pyramid13 or pyramid14. `groups` gives rows of this block, and `data` has a row a cell.
    A name may occur in several blocks and dimensions, and a cell may be listed more than once.
    """

    cell_type: str
    cells: Indices
    groups: dict[str, Indices] = field(default_factory=dict)
    data: dict[str, Array] = field(default_factory=dict)


@dataclass
class RawMesh:
    """Points, a row each, with blocks of cells, named sets of nodes and warnings still to issue."""

    points: Array
    blocks: list[Block] = field(default_factory=list)
    node_sets: dict[str, Indices] = field(default_factory=dict)
    point_data: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    closing: str = ""
    """If the file ends among its cells and may be truncated, the last line that would mark it as whole."""
