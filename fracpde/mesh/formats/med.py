"""MED, the format of Salome and Code_Aster. The groups of its families become groups."""

from pathlib import Path

import h5py
import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.formats.common.elements import add_cells, add_note, add_to_group, rows_by_value
from fracpde.mesh.formats.common.text import damaged, decode
from fracpde.mesh.raw import Block, RawMesh
from fracpde.support.limits import require_memory

_CELLS = {
    "PO1": ("vertex", 1), "SE2": ("line", 2), "SE3": ("line", 3), "SE4": ("line", 4), "TR3": ("triangle", 3),
    "TR6": ("triangle", 6), "TR7": ("triangle", 7), "QU4": ("quad", 4), "QU8": ("quad", 8),
    "QU9": ("quad", 9), "TE4": ("tetra", 4), "T10": ("tetra", 10), "PY5": ("pyramid", 5),
    "P13": ("pyramid", 13), "PE6": ("wedge", 6), "P15": ("wedge", 15), "P18": ("wedge", 18),
    "HE8": ("hexahedron", 8), "H20": ("hexahedron", 20), "H27": ("hexahedron", 27),
}  # fmt: skip
_NAME_LENGTH = 80


def read(path: Path) -> RawMesh:
    with h5py.File(path, "r") as file:
        if not file.get("ENS_MAA"):
            raise InputError("this HDF5 file holds no MED mesh. Save the mesh again.")
        name, *others = file["ENS_MAA"]
        outer = file["ENS_MAA"][name]
        # Since MED 3, a mesh has a level for its time steps.
        step = outer if "NOE" in outer else outer[max(outer)]
        mesh = RawMesh(_columns(step["NOE/COO"], int(outer.attrs.get("ESP", outer.attrs["DIM"]))))
        mesh.points = np.pad(mesh.points.astype(float), [(0, 0), (0, 3 - mesh.points.shape[1])])
        if others:
            add_note(mesh, f'it holds {len(others) + 1} meshes, and only "{name}" was read. Save one a file.')
        families = _families(outer.get("FAS") or file.get(f"FAS/{name}"))
        _add_groups(mesh.node_sets, step["NOE"], families, len(mesh.points))
        blocks = {}
        for level in ("MAI", "FAC", "ARE"):
            for kind, cells in step.get(level, {}).items():
                if kind not in _CELLS or "NOD" not in cells:
                    raise InputError(
                        f"MED cells of the type {kind} cannot be used. Split them into simplices."
                    )
                shape, width = _CELLS[kind]
                block = blocks[f"{level}.{kind}"] = add_cells(mesh, shape, _columns(cells["NOD"], width) - 1)
                _add_groups(block.groups, cells, families, len(block.cells))
        for field_name, field in file.get("CHA", {}).items():
            if decode(bytes(field.attrs.get("MAI", b""))) in (name, ""):
                _add_field(mesh, blocks, field_name, field)
        return mesh


def _columns(dataset: h5py.Dataset, width: int) -> Array:
    require_memory(dataset.nbytes, f"its array {dataset.name}", "Use a coarser mesh.")
    return dataset[()].reshape(width, -1).T


def _families(group: h5py.Group | None) -> dict[int, list[str]]:
    """The names of the groups that each family belongs to."""
    families = {}
    for kind in ("ELEME", "NOEUD"):
        for family in (group or {}).get(kind, {}).values():
            text = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
            names = [
                decode(text[start : start + _NAME_LENGTH]) for start in range(0, len(text), _NAME_LENGTH)
            ]
            families[int(family.attrs["NUM"])] = names
    return families


def _add_groups(
    groups: dict[str, Indices], items: h5py.Group, families: dict[int, list[str]], count: int
) -> None:
    if "FAM" not in items:
        return
    if items["FAM"].shape != (count,):
        raise damaged(f"{items.name} does not have a family for each item")
    for family, rows in rows_by_value(items["FAM"][()]):
        for name in families.get(family, [str(family)] if family else []):
            add_to_group(groups, name, rows)


def _add_field(mesh: RawMesh, blocks: dict[str, Block], name: str, field: h5py.Group) -> None:
    if len(field) > 1:
        add_note(mesh, f'the array "{name}" has {len(field)} time steps; the last one was read.')
    for support, stored in field[max(field)].items() if field else ():
        block = blocks.get(support)
        count = len(mesh.points) if support == "NOE" else len(block.cells) if block else 0
        parts = [_columns(part["CO"], int(field.attrs["NCO"])) for part in stored.values()]
        if len(parts) != 1 or len(parts[0]) != count:
            add_note(mesh, f'the array "{name}" is left out where it does not have one value a node or cell.')
            continue
        (block.data if block else mesh.point_data)[name] = (
            parts[0][:, 0] if parts[0].shape[1] == 1 else parts[0]
        )
