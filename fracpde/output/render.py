"""Off-screen rendering with pyvista, in a process of its own: without OpenGL, VTK may crash."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

COLOURS = "viridis"
_PATIENCE_SECONDS = 600


def render(
    points: NDArray[np.floating],
    triangles: NDArray[np.integer],
    levels: NDArray[np.floating],
    pixels: tuple[int, int],
    lit: bool,
) -> NDArray[np.uint8] | None:
    """One RGBA image for each row of `levels` (0 to 1 at the points), or None if there is no OpenGL.

    The image spans the points' range in x and y, which must be in the proportion of `pixels`.
    """
    with tempfile.TemporaryDirectory() as name:
        scene, images = Path(name) / "scene.npz", Path(name) / "images.npy"
        np.savez(scene, points=points, triangles=triangles, levels=levels, pixels=pixels, lit=lit)
        command = [sys.executable, "-P", __file__, str(scene), str(images)]
        try:
            subprocess.run(command, check=True, capture_output=True, timeout=_PATIENCE_SECONDS)
            rendered = np.load(images)
        except (OSError, subprocess.SubprocessError):
            return None
    return rendered if rendered[..., 3].any() else None


def _render_here(scene_file: str, images_file: str) -> None:
    import pyvista

    scene = np.load(scene_file)
    points, levels = scene["points"], scene["levels"]
    points = (points - (points.min(axis=0) + points.max(axis=0)) / 2) / np.ptp(points[:, 1])
    surface = pyvista.PolyData.from_regular_faces(points, scene["triangles"])
    surface.point_data["node"] = np.arange(len(points))
    if scene["lit"]:
        surface = surface.compute_normals(cell_normals=False, split_vertices=True, feature_angle=35)
    nodes = np.array(surface.point_data["node"])
    surface.point_data["level"] = levels[0][nodes]

    plotter = pyvista.Plotter(off_screen=True, window_size=scene["pixels"].tolist())
    plotter.set_background("white")
    actor = plotter.add_mesh(
        surface,
        scalars="level",
        cmap=COLOURS,
        clim=(0, 1),
        lighting=bool(scene["lit"]),
        ambient=0.55,
        diffuse=0.55,
        show_scalar_bar=False,
    )
    actor.prop.interpolation = "phong"
    plotter.enable_parallel_projection()
    plotter.camera_position = [(0, 0, 2 + 2 * points[:, 2].max()), (0, 0, 0), (0, 1, 0)]
    plotter.camera.parallel_scale = 0.5
    plotter.reset_camera_clipping_range()
    images = []
    for level in levels:
        surface.point_data["level"][:] = level[nodes]
        plotter.render()
        images.append(plotter.screenshot(transparent_background=True, return_img=True))
    np.save(images_file, np.array(images))


if __name__ == "__main__":
    _render_here(*sys.argv[1:])
