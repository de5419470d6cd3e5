"""Rendering without OpenGL, by the painter's algorithm: matplotlib draws from back to front."""

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.transforms import Affine2D

from fracpde.arrays import Array, Indices
from fracpde.plotting.render import COLOURS

_SLIVER = 1e-3


def paint(points: Array, triangles: Indices, levels: Array, shade: Array, pixels: tuple[int, int]) -> Array:
    """Draw the triangles. The arguments and the result are those of `render`."""
    triangles = triangles[np.argsort(points[triangles, 2].mean(axis=1))]
    corners = ((points[:, :2] - points[:, :2].min(axis=0)) / np.ptp(points[:, :2], axis=0) * pixels)[
        triangles
    ]
    if np.ptp(shade):
        # Agg widens each triangle by half a pixel, which turns a sliver from a cut into a long spike.
        (ax, ay), (bx, by) = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
        solid = np.abs(ax * by - ay * bx) > _SLIVER * (ax**2 + ay**2 + bx**2 + by**2)
        triangles, corners = triangles[solid], corners[solid]
    # Levels beyond the scale still decide where in a triangle it ends, but they must not use up the 8 bits.
    low, high = np.clip(levels.min(), -1, 0), np.clip(levels.max(), 1, 2)
    palette = matplotlib.colormaps[COLOURS](np.linspace(low, high, 256))[:, :3]
    # Agg blends colours across a triangle, and a blend of two colours of the scale is not on the scale.
    # So it blends the level as red and the shade as green, and the colours are looked up afterwards.
    channels = np.ones((*triangles.shape, 4))
    channels[..., 1] = shade[triangles]
    images = np.empty((len(levels), pixels[1], pixels[0], 4), dtype=np.uint8)
    for image, level in zip(images, levels, strict=True):
        channels[..., 0] = np.clip((level - low) / (high - low), 0, 1)[triangles]
        renderer = RendererAgg(*pixels, dpi=72)
        renderer.draw_gouraud_triangles(renderer.new_gc(), corners, channels, Affine2D())
        image[:] = renderer.buffer_rgba()
        image[..., :3] = palette[image[..., 0]] * image[..., 1:2]
    return images
