"""The further formats that meshio knows."""

from importlib import import_module
from pathlib import Path

import meshio

from fracpde.errors import InputError
from fracpde.mesh.formats.dispatch import SUFFIXES
from fracpde.mesh.formats.objects import from_meshio
from fracpde.mesh.raw import RawMesh

_CAD = (".step", ".stp", ".iges", ".igs", ".brep")


def read(path: Path) -> RawMesh:
    name = path.name.lower()
    if name.endswith(_CAD):
        raise InputError("this is a geometry, not a mesh. Mesh it with Gmsh, or Merge it in a .geo file.")
    for suffix, formats in meshio.extension_to_filetypes.items():
        if name.endswith(suffix) and suffix != ".svg":
            # meshio.read would print and exit where the format's own reader raises.
            return from_meshio(import_module(f"meshio.{formats[0].partition('-')[0]}").read(str(path)))
    raise InputError(
        f'"{path.suffix}" is the suffix of no known mesh format. Use one of {" ".join(SUFFIXES)}.'
    )
