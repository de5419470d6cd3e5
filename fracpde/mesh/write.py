"""A mesh as a Gmsh file, which `read_mesh` reads back with all its groups and arrays."""

from pathlib import Path

import numpy as np

from fracpde.arrays import Indices
from fracpde.mesh.cells import CELL_TYPES
from fracpde.mesh.mesh import Mesh


def write_mesh(mesh: Mesh, path: Path) -> None:
    import meshio

    # An element of MSH 2.2 has one physical group, so a cell in several regions is listed again.
    tags = np.zeros(len(mesh.cells), dtype=int)
    groups: list[tuple[str, str, Indices]] = []
    for name, cells in mesh.regions.items():
        groups.append((name, mesh.cell_type, mesh.cells[cells[tags[cells] > 0]]))
        tags[cells[tags[cells] == 0]] = len(groups)
    groups += [(name, mesh.facet_type, facets.nodes) for name, facets in mesh.boundaries.items()]
    for name, nodes in mesh.node_groups.items():
        edges = mesh.node_group_edges.get(name, ())
        groups.append((name, "line", np.asarray(edges)) if len(edges) else (name, "vertex", nodes[:, None]))
    blocks = [(mesh.cell_type, mesh.cells, tags)]
    blocks += [
        (kind, rows, np.full(len(rows), tag)) for tag, (_, kind, rows) in enumerate(groups, 1) if len(rows)
    ]
    numbers = [block[2] for block in blocks]
    whole = meshio.Mesh(
        mesh.points,
        [block[:2] for block in blocks],
        cell_data={"gmsh:physical": numbers, "gmsh:geometrical": numbers},
        field_data={name: [tag, CELL_TYPES[kind].dimension] for tag, (name, kind, _) in enumerate(groups, 1)},
    )
    meshio.gmsh.write(path, whole, fmt_version="2.2", binary=False)
    with path.open("a", encoding="utf-8") as file:  # meshio writes only arrays of 1, 3 or 9 components.
        for section, data in (("NodeData", mesh.point_data), ("ElementData", mesh.cell_data)):
            for name, values in data.items():
                table = np.c_[np.arange(1, len(values) + 1), values.reshape(len(values), -1)]
                file.write(f'${section}\n1\n"{name}"\n1\n0\n3\n0\n{table.shape[1] - 1}\n{len(table)}\n')
                np.savetxt(file, table, "%.17g")
                file.write(f"$End{section}\n")
