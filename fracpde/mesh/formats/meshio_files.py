"""The remaining formats, which meshio reads."""

import io
from contextlib import redirect_stderr
from importlib import import_module
from pathlib import Path

import meshio

from fracpde.errors import InputError
from fracpde.mesh.formats.objects import from_meshio
from fracpde.mesh.formats.registry import SUFFIXES
from fracpde.mesh.raw import RawMesh

_CAD = (".step", ".stp", ".iges", ".igs", ".brep")
_MOST_REMARKS = 10


def read(path: Path) -> RawMesh:
    name = path.name.lower()
    if name.endswith(_CAD):
        raise InputError("this is a geometry, not a mesh. Mesh it with Gmsh, or Merge it in a .geo file.")
    for suffix, formats in meshio.extension_to_filetypes.items():
        if name.endswith(suffix) and suffix != ".svg":
            return _through_meshio(path, formats[0].partition("-")[0])
    raise InputError(
        f'"{path.suffix}" is the suffix of no known mesh format. Use one of {" ".join(SUFFIXES)}.'
    )


def _through_meshio(path: Path, module: str) -> RawMesh:
    """What meshio prints about the parts that it skips becomes notes."""
    try:
        with redirect_stderr(io.StringIO()) as printed:
            # meshio.read would exit where the format's own reader raises.
            source = import_module(f"meshio.{module}").read(str(path))
    except Exception as error:  # Its readers raise exceptions of every kind.
        raise InputError(
            f"meshio cannot read it as {module} ({type(error).__name__}: {str(error)[:200]}). "
            "If the file is whole, save the mesh as MSH, VTU, MED or Abaqus."
        ) from error
    mesh = from_meshio(source)
    remarks = filter(None, (" ".join(text.split()) for text in printed.getvalue().split("Warning:")))
    mesh.notes += [f"meshio says: {remark}" for remark in list(dict.fromkeys(remarks))[:_MOST_REMARKS]]
    return mesh
