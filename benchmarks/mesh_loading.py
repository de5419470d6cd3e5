"""Time and peak memory of `read_mesh` on Gmsh files of up to a million tetrahedra.

Both should grow in proportion to the cells, so the cost a cell should stay about level.
Run it as `python benchmarks/mesh_loading.py`.
"""

import time
import tracemalloc
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from tables import Table

import fracpde as fp

BRICKS_A_SIDE = (22, 35, 55)
GMSH_TYPES = {2: 2, 3: 4}


def write_gmsh(path: Path, mesh: fp.Mesh) -> None:
    """MSH 4.1 as text, Gmsh's default, with the nodes and cells in random order: the worst for caches."""
    random = np.random.default_rng(0)
    nodes = len(mesh.points)
    order = random.permutation(nodes)
    tags = np.argsort(order) + 1
    groups = [(2, name, facets.nodes) for name, facets in mesh.boundaries.items()]
    groups.append((3, "solid", random.permutation(mesh.cells)))
    total = sum(len(cells) for *_, cells in groups)
    with path.open("w") as file:
        file.write(f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(groups)}\n")
        file.writelines(f'{dimension} {tag} "{name}"\n' for tag, (dimension, name, _) in enumerate(groups, 1))
        file.write(f"$EndPhysicalNames\n$Entities\n0 0 {len(groups) - 1} 1\n")
        file.writelines(f"{tag} 0 0 0 1 1 1 1 {tag} 0\n" for tag in range(1, len(groups) + 1))
        file.write(f"$EndEntities\n$Nodes\n1 {nodes} 1 {nodes}\n3 {len(groups)} 0 {nodes}\n")
        np.savetxt(file, np.arange(1, nodes + 1), "%d")
        np.savetxt(file, mesh.points[order], "%.16g")
        file.write(f"$EndNodes\n$Elements\n{len(groups)} {total} 1 {total}\n")
        first = 1
        for tag, (dimension, _, cells) in enumerate(groups, 1):
            file.write(f"{dimension} {tag} {GMSH_TYPES[dimension]} {len(cells)}\n")
            np.savetxt(file, np.column_stack([first + np.arange(len(cells)), tags[cells]]), "%d")
            first += len(cells)
        file.write("$EndElements\n")


def load(path: Path) -> tuple[int, float, int]:
    """Cells, the best of three processor times, and peak bytes from a further run: tracing is slow."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        mesh = fp.read_mesh(path)
        seconds.append(time.process_time() - start)
    assert abs(mesh.measure - 1) < 1e-9 and len(mesh.boundaries) == 6
    tracemalloc.start()
    fp.read_mesh(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return len(mesh.cells), min(seconds), peak


def loading() -> Table:
    table = Table("Reading a mesh", "tetrahedra", "seconds", "peak MB", "µs a cell", "bytes a cell")
    with TemporaryDirectory() as folder:
        path = Path(folder) / "box.msh"
        for bricks in BRICKS_A_SIDE:
            write_gmsh(path, fp.box(cells=bricks))
            cells, seconds, peak = load(path)
            table.add(cells, seconds, peak / 1e6, 1e6 * seconds / cells, peak // cells)
    return table


if __name__ == "__main__":
    print(loading())
