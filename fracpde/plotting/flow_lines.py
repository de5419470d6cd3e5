"""The lines that follow the Darcy flux on a flat mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from fracpde.arrays import Array
from fracpde.mesh.interpolation import Interpolator
from fracpde.mesh.mesh import Mesh
from fracpde.plotting.scene import View

_SAMPLES, _LINES = 60_000, 0.55
_LARGEST_GAP, _LEAST_SPEED = 0.02, 1e-12


def flux_for(field: str, fluxes: Mapping[str, Array]) -> Array | None:
    """Return the flux that belongs on the picture of a field: its own, or else the only one.

    Args:
        field: The name of the field.
        fluxes: The flux of each head.

    Example:
        >>> flux_for("salt", {"head": np.ones((1, 3))})
        array([[1., 1., 1.]])
    """
    return next(iter(fluxes.values())) if len(fluxes) == 1 else fluxes.get(field)


def draw_flow_lines(ax: Axes, mesh: Mesh, view: View, flux: Array) -> None:
    """Draw nothing unless the mesh lies in the plane of two axes.

    Args:
        ax: The axes, which show the mesh in the coordinates of the view.
        mesh: The mesh.
        view: How it is seen.
        flux: A vector at each node, with shape (nodes, 3).

    Example:
        >>> from matplotlib.figure import Figure
        >>> from fracpde.mesh.shapes import rectangle
        >>> ax, mesh = Figure().subplots(), rectangle(1.0, 2)
        >>> draw_flow_lines(ax, mesh, View.of(mesh), mesh.points + 1)
        >>> len(ax.collections)
        1
    """
    if not (mesh.dimension == len(view.axes) == 2 and flux.any()):
        return
    # matplotlib follows a field on a regular grid, so the flux is sampled on one.
    points, vectors = mesh.points @ view.basis.T * [1, 1, 0], flux @ view.basis[:2].T / np.abs(flux).max()
    low, high = points.min(axis=0), points.max(axis=0)
    shape = np.sqrt(np.clip((high[0] - low[0]) / (high[1] - low[1]), 1 / 6, 6)) ** np.array([1, -1])
    x, y = (np.linspace(low[k], high[k], int(np.sqrt(_SAMPLES) * shape[k])) for k in range(2))
    grid = np.stack(np.meshgrid(x, y, [0.0]), axis=-1).reshape(-1, 3)
    values, gaps = Interpolator(points, mesh.cell_type, mesh.cells)(vectors, grid)
    values[(gaps > _LARGEST_GAP) | (np.abs(values).max(axis=1) < _LEAST_SPEED)] = np.nan
    u, v = values.T.reshape(2, len(y), len(x))
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    style: dict[str, Any] = {"linewidth": 0.6, "color": "white", "arrowsize": 0.7}
    lines = ax.streamplot(x, y, u, v, _LINES * shape, broken_streamlines=False, maxlength=3, **style)
    lines.lines.set_path_effects([withStroke(linewidth=1.1, foreground="0.2", alpha=0.35)])
    ax.set(**limits)
