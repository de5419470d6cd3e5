"""Which reader serves a file, and the net under all of them."""

from importlib import import_module
from pathlib import Path

import numpy as np

from fracpde.errors import InputError
from fracpde.mesh.formats.text import damaged
from fracpde.mesh.raw import RawMesh

_OWN = {
    "gmsh": ".msh .msh2 .msh4 .msh22 .msh40 .msh41 .gmsh",
    "abaqus": ".inp",
    "medit": ".mesh .meshb",
    "stl": ".stl",
    "obj": ".obj",
    "ply": ".ply",
}
_THROUGH_LIBRARIES = {
    "vtk": ".vtk .vtu .vtp .vti .vtr .vts .pvtu .pvtp",
    "xdmf": ".xdmf .xmf",
    "exodus": ".e .exo .ex2 .exii .g .gen",
    "med": ".med .rmed .mmed",
    "geo": ".geo",
}
SUFFIXES = {suffix: name for name, known in (_OWN | _THROUGH_LIBRARIES).items() for suffix in known.split()}


def reader_for(path: Path) -> str:
    """The name of the module that reads `path`."""
    if path.suffix.lower() in SUFFIXES:
        return SUFFIXES[path.suffix.lower()]
    with path.open("rb") as stream:
        return "gmsh" if stream.read(11) == b"$MeshFormat" else "other"


def uses_library(reader: str) -> bool:
    return reader not in _OWN


def read_here(reader: str, path: Path) -> RawMesh:
    """Run a reader in this process. Whatever goes wrong in it becomes an `InputError`."""
    try:
        with np.errstate(all="ignore"):
            mesh = import_module(f"fracpde.mesh.formats.{reader}").read(path)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"a library that this format needs does not load ({error}). Install it.") from error
    except MemoryError as error:
        raise InputError("it announces more than fits in memory. Check it, or use a coarser mesh.") from error
    except Exception as error:  # libraries raise every kind on a damaged file
        detail = " ".join(str(error).split())[:200].rstrip(".")
        raise damaged(f"it breaks its format ({type(error).__name__}: {detail})") from error
    if not any(len(block.cells) for block in mesh.blocks):
        raise InputError(
            "it holds no cells: it is cut short, or no mesh. Save the mesh again with its cells."
        )
    mesh.blocks = [block for block in mesh.blocks if len(block.cells)]
    return mesh
