"""Bodies of revolution and balls, in which x is the radius."""

import numpy as np

from fracpde.errors import InputError
from fracpde.mesh.geometry import varying_axes
from fracpde.mesh.mesh import Mesh

_RADIUS_ROUNDING = 1e-10


def require_radial_mesh(mesh: Mesh, key: str) -> None:
    """Refuse a mesh that is no section through the body. `key` is "axisymmetric" or "spherical"."""
    varies = varying_axes(mesh.points, mesh.dimension)
    if key == "spherical" and varies[1:].any():
        raise InputError(
            "mesh.spherical: it needs a line along x, which is the radius of the ball. "
            'Use shape = "interval", or axisymmetric = true for a section through a body of revolution.'
        )
    if varies[2]:
        raise InputError(
            "mesh.axisymmetric: it needs a mesh in the x-y plane, with x the radius and y the axis. "
            "Mesh a section through the body, or leave this key out."
        )
    if (least := mesh.points[:, 0].min()) < -_RADIUS_ROUNDING * np.ptp(mesh.points, axis=0).max():
        raise InputError(
            f"mesh.{key}: x is the radius, but the mesh reaches x = {least:g}. Mesh only x >= 0."
        )
