"""The table of mesh formats."""

from pathlib import Path
from typing import NamedTuple


class Format(NamedTuple):
    """A module of this package with a function `read`, and the suffixes of the files that it reads."""

    module: str
    suffixes: str
    isolated: bool = False
    """Whether it runs in a child process, as it must if it calls a library that may crash."""
    unbounded: bool = False
    """Whether a small file may take long to read, like a script or an index of other files."""


FORMATS = (
    Format("gmsh.msh", ".msh .msh2 .msh4 .msh22 .msh40 .msh41 .gmsh"),
    Format("abaqus.inp", ".inp"),
    Format("medit", ".mesh .meshb"),
    Format("stl", ".stl"),
    Format("obj", ".obj"),
    Format("ply", ".ply"),
    Format("vtk", ".vtk .vtu .vtp .vti .vtr .vts", isolated=True),
    Format("vtk", ".pvtu .pvtp", isolated=True, unbounded=True),
    Format("xdmf", ".xdmf .xmf", isolated=True, unbounded=True),
    Format("exodus", ".e .exo .ex2 .exii .g .gen", isolated=True),
    Format("med", ".med .rmed .mmed", isolated=True),
    Format("gmsh.geo", ".geo", isolated=True, unbounded=True),
)
SUFFIXES = {suffix: known for known in FORMATS for suffix in known.suffixes.split()}


def format_of(path: Path) -> Format:
    """Return the format that the suffix or the first bytes indicate. meshio tries all other files."""
    if path.suffix.lower() in SUFFIXES:
        return SUFFIXES[path.suffix.lower()]
    with path.open("rb") as stream:
        return SUFFIXES[".msh"] if stream.read(11) == b"$MeshFormat" else Format("meshio_files", "", True)
