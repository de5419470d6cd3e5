"""The checked mesh that all other layers use."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from numbers import Integral, Real
from typing import Any

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError, warn
from fracpde.mesh import refinement, topology
from fracpde.mesh.cells import CELL_TYPES, NODE_COUNTS, CellType
from fracpde.mesh.data import MeshData
from fracpde.mesh.geometry import CURVED_TOLERANCE, cell_measures, largest_change, require_sane_size
from fracpde.mesh.topology import Facets
from fracpde.support.limits import require_memory


@dataclass(frozen=True, eq=False, repr=False)
class Mesh(MeshData):
    """Cells of one type, with named boundaries, regions and groups of nodes.

    Get one from `read_mesh`, `interval`, `rectangle` or `box`, which check what they build.

    Attributes:
        points: The coordinates, with shape (nodes, 3).
        cell_type: The name of the cells, such as "triangle" or "tetra10".
        cells: The nodes of each cell, in VTK's order.
        regions: For each name, the numbers of its cells.
        boundaries: For each name, its facets.
        node_groups: For each name of a point, a curve in 3D or a set of nodes, the numbers of its nodes.
        point_data: The file's arrays on the nodes, by name.
        cell_data: The file's arrays on the cells, by name.
        warnings: The warnings that were issued while the mesh was made.
        node_group_edges: For each group of nodes that is a curve, the end nodes of its edges.

    Example:
        >>> import fracpde as fp
        >>> mesh = fp.rectangle([2.0, 1.0], [4, 2])
        >>> mesh.points.shape, mesh.cell_type, sorted(mesh.boundaries)
        ((15, 3), 'triangle', ['bottom', 'left', 'right', 'top'])
    """

    def __repr__(self) -> str:
        return (
            f"<Mesh of {len(self.cells)} {self.cell_type} cells and {len(self.points)} nodes, "
            f"boundaries {list(self.boundaries)}, regions {list(self.regions)}>"
        )

    @property
    def _kind(self) -> CellType:
        return CELL_TYPES[self.cell_type]

    @property
    def dimension(self) -> int:
        """The dimension of the cells, which is 2 for a surface in space."""
        return self._kind.dimension

    @property
    def degree(self) -> int:
        """The degree of the cells, which is 2 if they have mid nodes and otherwise 1."""
        return self._kind.degree

    @property
    def facet_type(self) -> str:
        """The name of the cells' facets, such as "line" for triangles."""
        return self._kind.facet_type

    @cached_property
    def outer_facets(self) -> Facets:
        """The facets that belong to one cell only."""
        return topology.outer_facets(self.cells, self._kind)

    @cached_property
    def cell_measures(self) -> Array:
        """The length, area or volume of each cell."""
        return cell_measures(self.points, self.cells, self._kind)

    @property
    def measure(self) -> float:
        """The length, area or volume."""
        return float(self.cell_measures.sum())

    def region_measures(self) -> dict[str, float]:
        """Measure the regions.

        Returns:
            The length, area or volume of each, by name.

        Example:
            >>> import fracpde as fp
            >>> u = fp.Field(order=0.5, diffusivity=1)
            >>> fp.Problem(fp.interval(2.0, 4), {"u": u}, regions={"core": "x < 1"}).mesh.region_measures()
            {'core': 1.0}
        """
        return {name: float(self.cell_measures[cells].sum()) for name, cells in self.regions.items()}

    def boundary_measures(self) -> dict[str, float]:
        """Measure the boundaries.

        Returns:
            The length or area of each, by name. For the ends of a line it is their number.

        Example:
            >>> import fracpde as fp
            >>> fp.rectangle([2.0, 1.0], 4).boundary_measures()["top"]
            2.0
        """
        kind, parts = CELL_TYPES[self.facet_type], self.boundaries.items()
        return {name: float(cell_measures(self.points, facets.nodes, kind).sum()) for name, facets in parts}

    def refine(self, times: int = 1) -> "Mesh":
        """Halve every edge. Curved cells keep their shape, and groups and arrays carry over.

        Args:
            times: How often to do so.

        Returns:
            The finer mesh.

        Example:
            >>> import fracpde as fp
            >>> len(fp.interval(1.0, 10).refine(2).cells)
            40
        """
        if not is_whole(times) or times < 0:
            raise InputError(f"mesh.refine: {times!r} is no number of refinements. Give 0, 1, 2 or more.")
        if times:
            cells = len(self.cells) * 2.0 ** min(self.dimension * int(times), 900)
            require_room(cells, self.cell_type, "mesh.refine", "Refine fewer times.")
        mesh = self
        for _ in range(times):
            mesh = refinement.refined(mesh)
        return mesh

    def scale(self, factor: float) -> "Mesh":
        """Multiply the coordinates. The arrays keep their values.

        Args:
            factor: A positive number, such as 1e-3 to turn millimetres into metres.

        Returns:
            The scaled mesh.

        Example:
            >>> import fracpde as fp
            >>> fp.interval(500.0, 1).scale(1e-3).measure
            0.5
        """
        if not is_positive(factor):
            raise InputError(f"mesh.scale: {factor!r} is no positive number. Give 1e-3 for millimetres, say.")
        if factor == 1:
            return self
        require_sane_size(float(np.abs(self.points).max()) * float(factor), "mesh.scale")
        return replace(self, points=self.points * float(factor))

    def with_degree(self, degree: int) -> "Mesh":
        """Add or drop the mid nodes. A warning says if dropping them changes a measure.

        Args:
            degree: 2 adds mid nodes after the existing nodes, and 1 drops them.

        Returns:
            The mesh of that degree.

        Example:
            >>> import fracpde as fp
            >>> fp.rectangle(1.0, 2).with_degree(2).cell_type
            'triangle6'
        """
        if not is_whole(degree) or degree not in (1, 2):
            raise InputError(f"mesh.degree: {degree!r} is not supported. Give 1 or 2.")
        if degree == self.degree:
            return self
        if degree == 2:
            require_room(len(self.cells), self._kind.with_degree(2).name, "mesh.degree", "Use fewer cells.")
            return refinement.with_mid_nodes(self)
        straight = refinement.without_mid_nodes(self)
        change = largest_change(_all_measures(self), _all_measures(straight), CURVED_TOLERANCE)
        if change is None:
            return straight
        message = (
            f"mesh.degree: degree 1 straightens the curved cells, which {change}. Use degree 2 to keep them."
        )
        warn(message)
        return replace(straight, warnings=(*self.warnings, message))

    def region_numbers(self) -> tuple[Array, dict[str, int]]:
        """Number the regions as the frames of a run do.

        A region whose name is a number keeps that number. The others take the free numbers from 1.

        Returns:
            The number of each cell's smallest region, or -1 if it has none, and the number of each region.

        Example:
            >>> import fracpde as fp
            >>> u = fp.Field(order=0.5, diffusivity=1)
            >>> mesh = fp.Problem(fp.interval(2.0, 4), {"u": u}, regions={"core": "x < 1"}).mesh
            >>> of_cell, numbers = mesh.region_numbers()
            >>> of_cell.tolist(), numbers
            ([1, 1, -1, -1], {'core': 1})
        """
        own = {name: int(name) for name in self.regions if _is_plain_number(name)}
        taken = set(own.values())
        free = (number for number in count(1) if number not in taken)
        numbers = {name: own[name] if name in own else next(free) for name in self.regions}
        of_cell = np.full(len(self.cells), -1, dtype=np.int32)
        measures = self.region_measures()
        for name in sorted(measures, key=measures.__getitem__, reverse=True):
            of_cell[self.regions[name]] = numbers[name]
        return of_cell, numbers

    def describe(self) -> dict[str, Any]:
        """Summarise the mesh as `fracpde mesh --json` does.

        Returns:
            Plain JSON data, in which the boundaries and the regions give their measures.

        Example:
            >>> import fracpde as fp
            >>> fp.interval(1.0, 10).describe()["nodes"]
            11
        """
        return {
            "dimension": self.dimension,
            "nodes": len(self.points),
            "cells": len(self.cells),
            "cell_type": self.cell_type,
            "degree": self.degree,
            "measure": self.measure,
            "bounds": [self.points.min(axis=0).tolist(), self.points.max(axis=0).tolist()],
            "boundaries": self.boundary_measures(),
            "regions": self.region_measures(),
            "node_groups": {name: len(nodes) for name, nodes in self.node_groups.items()},
            "point_data": {name: math.prod(values.shape[1:]) for name, values in self.point_data.items()},
            "cell_data": {name: math.prod(values.shape[1:]) for name, values in self.cell_data.items()},
            "warnings": list(self.warnings),
        }

    def fingerprint(self) -> dict[str, str]:
        """Digest the mesh, so that a resumed run can tell what has changed.

        Returns:
            A text for each part, by a name such as "mesh.boundaries.inlet". It is the same on every platform.

        Example:
            >>> import fracpde as fp
            >>> fp.interval(1.0).fingerprint()["mesh.points"] == fp.interval(2.0).fingerprint()["mesh.points"]
            False
        """
        groups = {
            "regions": self.regions,
            "boundaries": {name: facets.nodes for name, facets in self.boundaries.items()},
            "node_groups": self.node_groups,
            "point_data": self.point_data,
            "cell_data": self.cell_data,
        }
        return {
            "mesh.cell_type": self.cell_type,
            "mesh.points": _digest(self.points),
            "mesh.cells": _digest(self.cells),
        } | {
            f"mesh.{part}.{name}": _digest(values) for part in groups for name, values in groups[part].items()
        }


def _all_measures(mesh: Mesh) -> dict[str, float]:
    return (
        {"the mesh": mesh.measure}
        | {f'region "{name}"': measure for name, measure in mesh.region_measures().items()}
        | {f'boundary "{name}"': measure for name, measure in mesh.boundary_measures().items()}
    )


def _digest(values: Array) -> str:
    digest = hashlib.sha256(repr(values.shape).encode())
    for rows in topology.chunks(len(values)):
        # The digest must not depend on the type, the byte order, the sign of zero or the bits of a NaN.
        plain = np.where(np.isnan(values[rows]), np.nan, values[rows].astype(float) + 0.0)
        digest.update(plain.astype("<f8").tobytes())
    return digest.hexdigest()[:16]


def _is_plain_number(name: str) -> bool:
    return name.isdecimal() and len(name) < 10 and name == str(int(name))


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_positive(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not value <= 0 and value < 1e300


def require_room(cells: float, cell_type: str, place: str, remedy: str) -> None:
    """Refuse a mesh too large to run on: that takes about 0.5 kB a tetrahedron, and more with more nodes."""
    bytes_a_cell = 125 * max(NODE_COUNTS[cell_type], 4)
    require_memory(cells * bytes_a_cell, f"{place}: a run on {cells:.3g} cells", remedy)
