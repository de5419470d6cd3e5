"""VTK's cell types."""

import numpy as np

from fracpde.arrays import Indices
from fracpde.errors import InputError
from fracpde.mesh.formats.common.elements import add_cells
from fracpde.mesh.formats.common.polygons import Pieces, add_pieces
from fracpde.mesh.formats.common.text import damaged
from fracpde.mesh.raw import RawMesh

_FIXED = {
    1: ("vertex", 1), 3: ("line", 2), 5: ("triangle", 3), 8: ("quad", 4), 9: ("quad", 4), 10: ("tetra", 4),
    11: ("hexahedron", 8), 12: ("hexahedron", 8), 13: ("wedge", 6), 14: ("pyramid", 5), 21: ("line", 3),
    22: ("triangle", 6), 23: ("quad", 8), 24: ("tetra", 10), 25: ("hexahedron", 20), 26: ("wedge", 15),
    27: ("pyramid", 13), 28: ("quad", 9), 29: ("hexahedron", 27), 30: ("quad", 6), 31: ("wedge", 12),
    32: ("wedge", 18), 33: ("hexahedron", 24), 34: ("triangle", 7), 35: ("line", 4), 37: ("pyramid", 19),
}  # fmt: skip
_SPLIT = {2: "polyvertex", 4: "polyline", 6: "strip", 7: "polygon"}
_PIXEL, _VOXEL = 8, 11
# The node counts that mean order 2; others may be of any mixture of orders.
_LAGRANGE = {
    68: ("line", [3]), 69: ("triangle", [6, 7]), 70: ("quad", [9]), 71: ("tetra", [10, 15]),
    72: ("hexahedron", [27]), 73: ("wedge", [18, 21]),
}  # fmt: skip
_BEZIER = {code + 7: shape for code, (shape, _) in _LAGRANGE.items()}
_REFUSED = {
    15: "pentagonal prism", 16: "hexagonal prism", 36: "quadratic polygon", 41: "convex point set",
    42: "polyhedron",
}  # fmt: skip


def add_vtk_cells(mesh: RawMesh, code: int, cells: Indices) -> Pieces:
    """Append cells that have the same VTK type and node count."""
    count, high_order = cells.shape[1], False
    if code in _SPLIT:
        return add_pieces(mesh, _SPLIT[code], cells)
    if code in _FIXED:
        shape, expected = _FIXED[code]
        # Gmsh saves second-order pyramids under the type of the first order.
        if count != expected and (shape, count) not in (("pyramid", 13), ("pyramid", 14)):
            raise damaged(f"a cell of VTK's type {code} has {count} nodes in place of {expected}")
    elif code in _LAGRANGE:
        shape, high_order = _LAGRANGE[code][0], count not in _LAGRANGE[code][1]
    elif code in _BEZIER:
        shape, high_order = _BEZIER[code], True  # The inner control points do not lie on the cell.
    else:
        raise InputError(
            f"VTK's cell type {code} ({_REFUSED.get(code, 'unknown')}) cannot be used. "
            "Split the cells first, for example with ParaView's Tetrahedralize."
        )
    if code in (_PIXEL, _VOXEL):
        cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][:count]]
    return [(add_cells(mesh, shape, cells, high_order=high_order), np.arange(len(cells)))]
