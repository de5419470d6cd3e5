"""A clean mesh from a file, or from another library's mesh."""

import os
import sys
from pathlib import Path

from fracpde.errors import InputError, suggestion
from fracpde.mesh.cleanup.clean import clean
from fracpde.mesh.formats.dispatch import read_raw
from fracpde.mesh.formats.objects import from_meshio, from_skfem
from fracpde.mesh.mesh import Mesh, require_room
from fracpde.mesh.raw import RawMesh
from fracpde.support.limits import require_memory

# The file, its numbers and the cells are in memory at once.
_MEMORY_PER_BYTE = 3


def read_mesh(path: str | os.PathLike[str], *, refine: int = 0, scale: float = 1.0) -> Mesh:
    """Read a mesh with its named boundaries, regions and arrays.

    Args:
        path: The file, whose suffix tells its format, such as .msh, .vtu, .xdmf, .exo or .inp.
        refine: How often every edge is halved.
        scale: A factor on the coordinates.

    Returns:
        The checked mesh.

    Example:
        >>> import fracpde as fp
        >>> sorted(fp.read_mesh("meshes/dish.msh").boundaries)  # This file comes with the repository.
        ['rim', 'well']
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"mesh: expected the path of a file, not {type(path).__name__}.")
    source = os.fspath(path)
    try:
        raw = _read_file(Path(os.path.expanduser(source)))
    except InputError as error:
        raise InputError(f"{source}: {error}") from error.__cause__
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{source}: the file cannot be read: {cause}. Check its path and rights.") from None
    return _clean(raw, source).scale(scale).refine(refine)


def as_mesh(mesh: object) -> Mesh:
    """Convert a path, or a mesh of scikit-fem or meshio, to a `Mesh`."""
    if isinstance(mesh, Mesh):
        return mesh
    if isinstance(mesh, str | os.PathLike):
        return read_mesh(mesh)
    for library, convert in (("skfem", from_skfem), ("meshio", from_meshio)):
        # A library that was never imported cannot have made the object.
        if library in sys.modules and isinstance(mesh, sys.modules[library].Mesh):
            try:
                raw = convert(mesh)
            except (ValueError, IndexError, KeyError, TypeError) as error:
                raise InputError(f"the {library} mesh: {error}") from error
            return _clean(raw, f"the {library} mesh")
    raise InputError(
        f"mesh: a {type(mesh).__name__} is no mesh. "
        "Give the path of a mesh file, a built-in shape, or a mesh of scikit-fem or meshio."
    )


def _clean(raw: RawMesh, source: str) -> Mesh:
    raw.notes = [f"{source}: {note}" for note in raw.notes]
    for block in raw.blocks:
        require_room(len(block.cells), block.cell_type, source, "Use a coarser mesh.")
    return clean(raw, source)


def _read_file(path: Path) -> RawMesh:
    if not path.exists():
        neighbours = os.listdir(path.parent) if path.parent.is_dir() else []
        raise InputError(f"there is no such file.{suggestion(path.name, neighbours) or ' Check the path.'}")
    if not path.is_file():
        raise InputError(f"this is {'a folder' if path.is_dir() else 'no ordinary file'}. Name a mesh file.")
    with path.open("rb") as stream:
        if not (start := stream.read(64)):
            raise InputError("the file is empty. Save the mesh again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError("this is only a Git LFS pointer to the mesh. Fetch it with `git lfs pull`.")
    size = path.stat().st_size
    require_memory(_MEMORY_PER_BYTE * size, f"reading its {size / 1e9:.3g} GB", "Use a coarser mesh.")
    return read_raw(path)
