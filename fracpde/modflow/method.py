"""The numerical choices that suit a large MODFLOW model, where the user has left them open."""

from dataclasses import replace

from fracpde.mesh.mesh import Mesh
from fracpde.model.options.method import Method
from fracpde.modflow.mesh import ModflowMesh

_LARGEST_DIRECT = 150_000
"""Of the cells times the layers, with which a factor grows. Those of a run take about 1 GB at this size."""


def suited(method: Method, mesh: Mesh) -> Method:
    """Iterate in a layered model: its steps move the water a few cells, and so take few iterations.

    A projection would solve for nearly steady states instead, which take hundreds.
    """
    layers = mesh.grid.shape[0] if isinstance(mesh, ModflowMesh) else 1
    if layers == 1 or len(mesh.points) * layers <= _LARGEST_DIRECT or method.solver not in ("auto", "krylov"):
        return method
    return replace(method, solver="krylov", projection=method.projection is True)
