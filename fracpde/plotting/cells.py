"""A picture of a mesh's cells, coloured by their errors or else by their sizes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fracpde.arrays import Array
from fracpde.mesh.mesh import Mesh
from fracpde.plotting.pictures import FieldFrames, Pictures
from fracpde.plotting.scene import View

_DECADES = 4
# In space no edges are drawn, so the cells shrink to this share and the gaps show them.
_SHRUNK_SHARE = 0.88


def plot_cells(mesh: Mesh, view: View, errors: Array | None, ax: Axes | None = None) -> Figure:
    """Draw into these axes, or into a new figure."""
    name, values = "log10 of the relative error", errors
    if values is None or not values.any():
        name, values = "log10 of the cell's size", mesh.cell_measures ** (1 / mesh.dimension)
    else:
        values = np.maximum(values, values.max() / 10**_DECADES)
    nodes = mesh.points[mesh.cells]
    if not view.axes or mesh.dimension < len(view.axes):
        centres = nodes.mean(axis=1, keepdims=True)
        nodes = centres + _SHRUNK_SHARE * (nodes - centres)
    apart = Mesh(nodes.reshape(-1, 3), mesh.cell_type, np.arange(mesh.cells.size).reshape(mesh.cells.shape))
    levels = np.log10(values).repeat(mesh.cells.shape[1])
    picture = Pictures(apart, view, [FieldFrames(name, np.zeros(1), levels[None])])
    ax = ax or Figure(picture.inches, layout="constrained").subplots()
    picture.lay_out(ax)
    for edges in ax.collections:
        edges.set_linewidth(min(0.5, 20 / np.sqrt(len(mesh.cells))))
    picture.draw(ax)
    if view.is_graph:
        corners = mesh.points[np.unique(mesh.cells[:, :2])] @ view.basis[0]
        ax.plot(corners, np.zeros(len(corners)), "k|", transform=ax.get_xaxis_transform())
    ax.set_title(f"The mesh: {len(mesh.cells):,} cells")
    return ax.figure  # type: ignore[return-value]
