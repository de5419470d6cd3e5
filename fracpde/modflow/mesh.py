"""A flow model as the mesh of a problem: a point for each active cell, on the map."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError, warn
from fracpde.expressions.parser import is_name
from fracpde.mesh.data import array_component
from fracpde.mesh.mesh import Mesh
from fracpde.model import checks
from fracpde.modflow.arrays import read_array
from fracpde.modflow.budget import Budget
from fracpde.modflow.files import find_files
from fracpde.modflow.grid import Grid, read_grid


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModflowMesh(Mesh):
    """Its `points` are the centres, and each is a cell by itself, so that data bind as on any other mesh."""

    grid: Grid
    budget: Budget

    def __repr__(self) -> str:
        return (
            f"<MODFLOW model of {len(self.grid)} active cells in {self.grid.shape[0]} layers, "
            f"{len(self.budget.ends)} flows up to t = {self.end:g}, packages {list(self.budget.packages)}>"
        )

    @property
    def end(self) -> float:
        return self.budget.ends[-1]

    @property
    def dimension(self) -> int:
        return 3

    @cached_property
    def cell_measures(self) -> Array:
        return self.grid.volumes

    @property
    def outer_facets(self) -> NoReturn:
        raise InputError(
            "mesh.boundaries: a MODFLOW model has packages in their place. To hold cells at a value, select "
            "them in mesh.regions, and name that region in the field's boundary."
        )

    def refine(self, times: int = 1) -> Mesh:
        if times:
            raise InputError(
                "mesh.refine: MODFLOW's flows belong to its cells. Refine the flow model itself."
            )
        return self

    def fingerprint(self) -> dict[str, str]:
        return super().fingerprint() | {"mesh.modflow": self.budget.digest}

    def require_times(self, end: float) -> None:
        if end > self.end * (1 + 1e-9) and not self.budget.ends_steady:
            raise InputError(
                f"time.end: the flow model ends at t = {self.end:.12g} in a transient period, which cannot "
                f"go on to {end:.12g}. End the run there, or add a steady period to the flow model."
            )


def default_end(mesh: Mesh, is_steady: bool) -> float | None:
    """Return the end of a flow model, unless steady fields in a single flow need no time."""
    if isinstance(mesh, ModflowMesh) and not (is_steady and len(mesh.budget.ends) == 1):
        return mesh.end
    return None


class Centres(NamedTuple):
    """The `Points` at some cells of the mesh."""

    mesh: Mesh
    cells: Indices

    @property
    def x(self) -> Array:
        return self.mesh.points[self.cells].T

    def mesh_array(self, name: str, component: int | None) -> Array:
        return array_component(self.mesh, name, component)[0][self.cells].astype(float)


def read_modflow(
    folder: str | os.PathLike[str], model: str | None = None, arrays: Mapping[str, Any] | None = None
) -> Mesh:
    """Read the grid and the flows of a finished MODFLOW 6 simulation, as the mesh of a `Problem`.

    Args:
        folder: The folder of the simulation.
        model: The name of the flow model, if there are several.
        arrays: For each name that expressions may use, a NumPy array or a file with a value for each cell,
            or a list with one of these or a number for each layer.

    Returns:
        A mesh whose points are the centres of the active cells, with the regions "layer1", "layer2", ...

    Example:
        >>> import fracpde as fp
        >>> site = fp.read_modflow("cases/site")  # This model comes with the repository.
        >>> list(site.regions)
        ['layer1', 'layer2']
    """
    return load_mesh(folder, model, arrays, Path())


def load_mesh(folder: object, model: object, arrays: object, directory: Path) -> ModflowMesh:
    """The same, for the keys of a case file in this directory."""
    try:
        import flopy  # noqa: F401
    except ImportError:
        raise InputError(
            'mesh.modflow: flopy reads these files, and is missing. Run pip install "fracpde[modflow]".'
        ) from None
    path = checks.path(folder, "mesh.modflow", directory)
    model = None if model is None else checks.text(model, "mesh.model")
    try:
        files = find_files(path, model)
        grid = read_grid(files.grid)
        budget = Budget.read(files, grid)
    except InputError as error:
        raise InputError(f"mesh.modflow: {error}") from None
    names = ("layer", "row", "column") if len(grid.shape) == 3 else ("layer", "cell")
    data: dict[str, Array] = dict(
        zip(names, np.add(np.unravel_index(grid.nodes, grid.shape), 1), strict=True)
    )
    data |= {"top": grid.top, "bottom": grid.bottom}
    for name, stated in checks.named({} if arrays is None else arrays, "mesh.arrays").items():
        if name in (*data, "x", "y", "z", "t", "pi") or not is_name(name):
            raise InputError(
                f'mesh.arrays.{name}: the name is taken, or is no name such as "zone". Change it.'
            )
        data[name] = read_array(stated, grid, f"mesh.arrays.{name}", directory)
    messages = tuple(f"mesh.modflow: {message}" for message in budget.warnings)
    for message in messages:
        warn(message)
    return ModflowMesh(
        np.c_[grid.to_map(grid.plan.centres)[grid.polygons], (grid.top + grid.bottom) / 2],
        "vertex",
        np.arange(len(grid))[:, None],
        regions={f"layer{k}": np.flatnonzero(data["layer"] == k) for k in range(1, grid.shape[0] + 1)},
        cell_data=data,
        warnings=messages,
        grid=grid,
        budget=budget,
    )
