"""The case file that `fracpde init` writes, scaled to the mesh so that something is seen to happen."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from fracpde.arrays import Array
from fracpde.cli.modflow_starter import modflow_starter
from fracpde.errors import InputError
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.read import read_mesh
from fracpde.mesh.shapes import rectangle
from fracpde.modflow.mesh import load_mesh

_TEMPLATE = """\
# Solve with `fracpde run` and this file's name. For each field u, with the Caputo derivative D^order:
#
#     capacity * D^order u + velocity . grad u = div(diffusivity grad u) + reaction + source
#
# Expressions know x, y, z, t, pi, the parameters and, in a reaction, the fields.

[mesh]
{mesh}
{tolerance}
# degree = 2          # 1 or 2
# refine = 1          # uniform refinements
# scale = 1e-3        # for a mesh drawn in millimetres; all lengths below are then in metres

[parameters]
{rate} = 0.5

[fields.{u}]
order = 0.7           # 1 is ordinary diffusion; the smaller the order, the longer the memory
diffusivity = {diffusivity}
{regions}reaction = "-{rate} * {u}**2"
initial = {initial}
# source = "exp(-t)"

[fields.{u}.boundary]
# Each takes {{ value = 1 }}, {{ flux = 0.2 }} (positive inwards) or {{ transfer = 5, ambient = 0 }}.
# One that is not mentioned has no diffusive flux.
{boundaries}

[time]
end = 1.0
tolerance = 1e-4      # the steps adapt to this relative error; or give a fixed one: step = 0.02

[output]
every = 0.1           # or: times = [0.1, 0.5]
probes = {{ middle = {probe} }}
"""
_SIZE, _CELLS = [2.0, 1.0], [40, 20]
_RECTANGLE = f"""\
shape = "rectangle"   # or interval, or box; or in place of these three keys: file = "my.msh"
size = {_SIZE}
cells = {_CELLS}"""
_MOST_REFINED_NODES = (100_000, 10_000, 2000)
_LIKELY_INLET = re.compile(r"inlet|inflow|source|left", re.IGNORECASE)


def write_starter(path: Path, mesh_file: Path | None) -> None:
    text = _starter(path, mesh_file).encode()
    try:
        with path.open("xb") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(
            f"{path}: this file exists. Move it away, or give another name with --output."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: it cannot be written: {error.strerror}. Give another --output.") from None


def _starter(path: Path, mesh_file: Path | None) -> str:
    if mesh_file is None:
        mesh, source = rectangle(_SIZE, _CELLS), _RECTANGLE
    elif mesh_file.is_dir() or mesh_file.name == "mfsim.nam":
        site = load_mesh(mesh_file, None, None, Path())
        return modflow_starter(site, f"modflow = {_string(_as_seen_from(path, mesh_file))}")
    else:
        mesh = read_mesh(mesh_file)
        source = f"file = {_string(_as_seen_from(path, mesh_file))}"
    size = float(np.linalg.norm(np.ptp(mesh.points, axis=0)))
    diffusivity = f"{0.03 * size**2:.1g}"
    inlet = _inlet(mesh)
    middle = _nearest_node(mesh, (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2)
    middle = middle.round(11 - int(np.floor(np.log10(size)))) + 0.0  # A mesher writes 0.49999999999953.
    arrays = [*mesh.point_data, *mesh.cell_data]
    return _TEMPLATE.format(
        mesh=source,
        tolerance=_tolerance(mesh),
        u=_unused("u", arrays),
        rate=_unused("k", arrays),
        diffusivity=diffusivity,
        regions=_by_region(mesh, diffusivity),
        initial=_gaussian(mesh, size) if inlet is None else "0",
        boundaries=_boundaries(mesh, inlet),
        probe=middle[: max(mesh.dimension, np.flatnonzero(mesh.points.any(axis=0))[-1] + 1)].tolist(),
    )


def _tolerance(mesh: Mesh) -> str:
    """On a large mesh the key is left as a comment, so that the first run stays quick."""
    tolerance = "1e-2" if mesh.dimension < 3 else "5e-2"
    line = f"tolerance = {tolerance}      # the mesh is refined to this relative error"
    return line if len(mesh.points) <= _MOST_REFINED_NODES[mesh.dimension - 1] else f"# {line}"


def _as_seen_from(case_file: Path, mesh_file: Path) -> str:
    if mesh_file.is_absolute():
        return mesh_file.as_posix()
    return Path(
        os.path.relpath(mesh_file.parent.resolve() / mesh_file.name, case_file.resolve().parent)
    ).as_posix()


def _inlet(mesh: Mesh) -> str | None:
    """A boundary to hold at 1, which leaves most nodes free to show what follows."""
    names = [
        name
        for name, facets in mesh.boundaries.items()
        if name != "default" and 0 < len(np.unique(facets.nodes)) <= len(mesh.points) / 2
    ]
    return next(filter(_LIKELY_INLET.search, names), names[0] if names else None)


def _boundaries(mesh: Mesh, inlet: str | None) -> str:
    lines = [f"{_key(inlet)} = {{ value = 1 }}"] if inlet is not None else []
    others = [name for name in {**mesh.boundaries, **mesh.node_groups} if name not in (inlet, "default")]
    lines += [f"# {_key(name)} = {{ value = 0 }}" for name in others]
    if len(mesh.outer_facets.nodes):
        lines.append("# default = { value = 0 }   # all of the outer boundary that no other entry covers")
    return "\n".join(lines) or "# This mesh is closed: it has no boundary."


def _by_region(mesh: Mesh, diffusivity: str) -> str:
    if not mesh.regions:
        return ""
    covered = np.zeros(len(mesh.cells), dtype=bool)
    apart = []
    for name, cells in sorted(mesh.regions.items(), key=lambda item: len(item[1])):
        if not covered[cells].any():
            covered[cells] = True
            apart.append(name)
    entries = dict.fromkeys(apart if covered.all() else [*apart, "default"])
    table = ", ".join(f"{_key(name)} = {diffusivity}" for name in entries)
    names = ", ".join(map(_key, mesh.regions))
    return f"# Any coefficient may be given by region ({names}):\n# diffusivity = {{ {table} }}\n"


def _gaussian(mesh: Mesh, size: float) -> str:
    """A Gaussian about a node on the side that the pictures show."""
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    centre = _nearest_node(mesh, 0.35 * low + 0.65 * high)
    digits = 3 - int(np.floor(np.log10(size)))
    squares = [
        f"({axis} {'+' if at < 0 else '-'} {abs(round(at, digits))!r})**2"
        for axis, at, varies in zip("xyz", centre.tolist(), high > low, strict=True)
        if varies
    ]
    return f'"exp(-({" + ".join(squares)}) / {size / 6:.2g}**2)"'


def _nearest_node(mesh: Mesh, point: Array) -> Array:
    corners = mesh.points[np.unique(mesh.cells[:, :2])]  # These stay if the user lowers the degree.
    return corners[np.argmin(np.linalg.norm(corners - point, axis=1))]


def _unused(name: str, taken: Iterable[str]) -> str:
    return _unused(name + "1", taken) if name in taken else name


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", name) else _string(name)


def _string(text: str) -> str:
    escapes = {'"': '\\"', "\\": "\\\\"}
    return '"' + "".join(escapes.get(c, c) if c.isprintable() else f"\\U{ord(c):08X}" for c in text) + '"'
