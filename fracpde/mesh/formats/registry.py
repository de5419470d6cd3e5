"""The table of mesh formats."""

import re
from pathlib import Path
from typing import NamedTuple

from fracpde.mesh.formats.common.text import plain_bytes


class Format(NamedTuple):
    """A module of this package with a function `read`, and the suffixes of the files that it reads."""

    module: str
    suffixes: str
    isolated: bool = False
    """Whether it runs in a child process, as it must if it calls a library that may crash."""
    unbounded: bool = False
    """Whether a small file may take long to read, like a script or an index of other files."""
    start: bytes = b""
    """A pattern that its files begin with, if it shares a suffix with a later format."""


FORMATS = (
    Format("gmsh.msh", ".msh .msh2 .msh4 .msh22 .msh40 .msh41 .gmsh"),
    Format("avs", ".inp", start=rb"\s*(#[^\r\n]*[\r\n]\s*)*\d+([ \t]+\d+){4}\s"),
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
SUFFIXES = tuple(dict.fromkeys(suffix for known in FORMATS for suffix in known.suffixes.split()))


def format_of(path: Path) -> Format:
    """Return the format that the suffix and the first bytes indicate. meshio tries all other files."""
    with path.open("rb") as stream:
        head = stream.read(2**14)
    for known in FORMATS:
        if path.suffix.lower() in known.suffixes.split() and (
            not known.start or re.match(known.start, plain_bytes(head))
        ):
            return known
    return FORMATS[0] if head.startswith(b"$MeshFormat") else Format("meshio_files", "", isolated=True)
