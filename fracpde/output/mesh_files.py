"""What the folder of a run holds about its mesh: the refined mesh, and where its error lies."""

import json
import zipfile
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fracpde.arrays import Array
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.topology import Facets
from fracpde.mesh.write import write_mesh
from fracpde.output.folder import Folder
from fracpde.output.report import REPORT, read_report
from fracpde.output.run_folder import writing

MESH = "refined-mesh.msh"
_BASE, _ERRORS = "refined-mesh.npz", "mesh-error.npz"
_READING_ERRORS = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
_GROUPS = ("regions", "node_groups", "node_group_edges", "point_data", "cell_data")


def writers(mesh: Mesh, base: Mesh, stated: Mesh) -> dict[str, Callable[[Path], None]]:
    """The Gmsh file is for the user. Reading it may renumber, so a resumed run reads the arrays of `base`."""
    arrays = {"points": base.points, "cells": base.cells}
    about = {"type": base.cell_type, "stated": stated.fingerprint(), "boundaries": list(base.boundaries)}
    for k, facets in enumerate(base.boundaries.values()):
        arrays |= {f"facets{k}": facets.nodes, f"owners{k}": facets.owners}
    for part in _GROUPS:
        about[part] = list(getattr(base, part))
        arrays |= {f"{part}{k}": values for k, values in enumerate(getattr(base, part).values())}
    return {MESH: partial(write_mesh, mesh), _BASE: partial(_save, about=json.dumps(about), **arrays)}


def read_base(folder: Path, stated: Mesh) -> Mesh | None:
    """Return the mesh that an earlier run has refined from the `stated` one, if there is any."""
    with suppress(*_READING_ERRORS), np.load(folder / _BASE) as saved:
        about = json.loads(str(saved["about"]))
        if about["stated"] == stated.fingerprint():
            groups: dict[str, Any] = {
                part: {name: saved[f"{part}{k}"] for k, name in enumerate(about[part])} for part in _GROUPS
            }
            groups["boundaries"] = {
                name: Facets(saved[f"facets{k}"], saved[f"owners{k}"])
                for k, name in enumerate(about["boundaries"])
            }
            return Mesh(saved["points"], about["type"], saved["cells"], warnings=stated.warnings, **groups)
    return None


def amend(path: Path, run_id: str, keys: dict[str, Any], cell_errors: Array | None) -> None:
    """Change some keys of a finished run's report, unless another run has taken the folder since."""
    with writing(path), closing(Folder(path.absolute())) as folder:
        if (report := read_report(path)).id == run_id:
            if cell_errors is not None:
                folder.write(_ERRORS, partial(_save, errors=cell_errors.astype(np.float32)))
            vars(report).update(keys)
            text = (report.to_json() + "\n").encode()
            folder.write(REPORT, lambda file: file.write_bytes(text), durable=True, signed=False)


def read_cell_errors(folder: Path) -> Array | None:
    with suppress(*_READING_ERRORS), np.load(folder / _ERRORS) as saved:
        return np.asarray(saved["errors"], dtype=float)
    return None


def _save(path: Path, /, **arrays: Any) -> None:
    with path.open("wb") as file:
        np.savez(file, **arrays)
