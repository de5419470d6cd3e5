"""The shapes behind Abaqus's element names, and the numbering of their faces."""

import re
from itertools import combinations

import numpy as np

from fracpde.arrays import Indices
from fracpde.errors import InputError
from fracpde.mesh.formats.abaqus.cards import Card
from fracpde.mesh.formats.common.elements import SIDES
from fracpde.mesh.formats.common.text import damaged, whole

FACES = SIDES | {
    "tetra": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "wedge": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}

# A family's names end in the node count, and then in letters that tell the formulation.
_FAMILIES = (
    (re.compile(r"(?:DC|C)3D(18)"), {18: "wedge"}),
    (re.compile(r"F3D([68])"), {6: "wedge", 8: "hexahedron"}),
    (
        re.compile(r"(?:(?:DCC|DC|AC|EMC|QEC|EC|FC|COH|COD|GK|C|Q)3D|SC|CSS)(\d+)"),
        {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
        | dict.fromkeys((8, 20, 27), "hexahedron"),
    ),
    (
        re.compile(r"(?:CPS|CPEG?|CG?AX|(?:DCC|DC|AC|COH|EMC|WARP|C)(?:2D|AX)|(?:SFM|M|R|F)3D|STRI|D?S)(\d)"),
        {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    ),
    (re.compile(r"(?:T[23]D|(?:DCC|DC|AC)1D|[RF]2D|[RF]AX|RB[23]D)(\d)"), {2: "line", 3: "line"}),
)
# Beams and axisymmetric shells end in their order; the cubic ones have two nodes.
_BY_ORDER = re.compile(r"(?:(?:B|PIPE|ELBOW)[23]|D?SAX|(?:SF)?MG?AX)([123])")
_NO_CELLS = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|D?GAP|JOINT|DCOUP")


def element_table(card: Card) -> tuple[str | None, Indices, Indices]:
    """The shape (None for springs, masses and the like), the labels and the nodes of an *Element card."""
    name = card.option("type").upper()
    if _NO_CELLS.match(name):
        labels = np.array([int(line[0]) for line in card.lines()], np.int64)
        return None, labels, labels
    shape, count = _shape(name)
    values, lengths = card.rows()
    if name.startswith("C3D15V") and 19 in np.cumsum(lengths[:19]):  # The centres of the faces are optional.
        count = 18
    # A beam may name one more node, which only orients its section.
    width = count + 1 + bool(_BY_ORDER.match(name) and len(lengths) and lengths[0] == count + 2)
    # An element may go on over several lines, but ends with one.
    if len(values) % width or np.count_nonzero(np.cumsum(lengths) % width == 0) != len(values) // width:
        raise damaged(f"an element of the type {name} does not have {count} nodes")
    table = whole(values, "*element").reshape(-1, width)
    if name.startswith("F3D4") and _share_triangles(table[:, 1:]):
        shape = "tetra"  # This name is a quadrilateral to Abaqus, and a tetrahedron to CalculiX.
    columns = [1, 3, 2] if (shape, count) == ("line", 3) else list(range(1, count + 1))
    return shape, table[:, 0], table[:, columns]


def _share_triangles(cells: Indices) -> bool:
    """Whether two different cells of four nodes have three in common, as only tetrahedra can."""
    cells = np.unique(np.sort(cells, axis=1), axis=0)
    cells = cells[np.diff(cells, axis=1).all(axis=1)]
    triangles = cells[:, list(combinations(range(4), 3))].reshape(-1, 3)
    return len(np.unique(triangles, axis=0)) < len(triangles)


def _shape(name: str) -> tuple[str, int]:
    for pattern, shapes in _FAMILIES:
        if (match := pattern.match(name)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    if match := _BY_ORDER.match(name):
        return "line", 3 if match[1] == "2" else 2
    raise InputError(
        f"the element type {name} is not known here. Use a continuum, shell, membrane, truss or beam type."
    )
