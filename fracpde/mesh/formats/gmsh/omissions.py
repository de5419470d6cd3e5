"""Warnings about what Gmsh left out of a file: once there are physical groups, it saves only those."""

import numpy as np

from fracpde.mesh.cleanup.blocks import dimension_of
from fracpde.mesh.raw import RawMesh
from fracpde.mesh.topology import connected_parts

_PARTS = ("point", "curve", "surface", "volume")
_CELLS = ("points", "lines", "surface cells")
_MOST_TAGS = 8
_FLATNESS = 1e-6


def note_omissions(
    mesh: RawMesh, geometry: set[tuple[int, int]], meshed: set[tuple[int, int]], names: set[str]
) -> None:
    """Compare the cells with the parts of the geometry, given as (dimension, tag), and the group names."""
    dimension = max(map(dimension_of, mesh.blocks))
    highest = max((part[0] for part in geometry), default=0)
    absent = sorted(tag for part_dimension, tag in geometry - meshed if part_dimension == dimension)
    has_groups = any(block.groups for block in mesh.blocks)
    if highest > dimension:
        found = f"it holds only {_CELLS[dimension]}, although its geometry has {_PARTS[highest]}s."
        mesh.notes.append(f"{found} {_remedy(highest)}")
    elif absent and dimension > 0 and has_groups:  # Without groups, Gmsh saves all that it meshed.
        tags = ", ".join(map(str, absent[:_MOST_TAGS])) + (", ..." if len(absent) > _MOST_TAGS else "")
        found = f"it has no cells for {_PARTS[dimension]} {tags} of its geometry."
        mesh.notes.append(f"{found} {_remedy(dimension)}")
    elif not geometry and dimension == 1 and _outlines_an_area(mesh):
        mesh.notes.append(f"it holds only lines, which enclose a plane area. {_remedy(2)}")
    if names and not has_groups:
        mesh.notes.append(
            "it names physical groups, but no cell belongs to one, as happens with Mesh.SaveAll in MSH 2.2. "
            "Save the mesh without that option, or as MSH 4.1."
        )


def _remedy(dimension: int) -> str:
    part = _PARTS[dimension]
    return (
        f"Gmsh saves only what is in a physical group: unless this is meant, put every {part} into a "
        f"Physical {part.capitalize()} (or set Mesh.SaveAll = 1 with MSH 4.1), "
        f"and mesh with gmsh -{dimension}."
    )


def _outlines_an_area(mesh: RawMesh) -> bool:
    """Whether the lines lie in a plane, and some connected set of them has no loose end."""
    ends = np.concatenate([block.cells[:, :2] for block in mesh.blocks if dimension_of(block) == 1])
    nodes, ends = np.unique(np.unique(np.sort(ends), axis=0), return_inverse=True)
    points, ends = mesh.points[nodes], ends.reshape(-1, 2)
    if len(points) < 3 or not np.isfinite(points**2).all():
        return False
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    count, component = connected_parts(ends[:, 0], ends[:, 1], len(nodes))
    with_loose_end = np.unique(component[np.bincount(ends.ravel()) == 1])
    return bool(extents[2] <= _FLATNESS * extents[0]) and len(with_loose_end) < count
