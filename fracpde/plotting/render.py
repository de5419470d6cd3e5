"""Off-screen rendering with pyvista, in a process of its own: without OpenGL, VTK may crash."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Final

import numpy as np

if TYPE_CHECKING:
    from fracpde.arrays import Array, Indices

COLOURS: Final = "viridis"
_TIMEOUT_SECONDS = 600


def render(
    points: "Array", triangles: "Indices", levels: "Array", shade: "Array", pixels: tuple[int, int]
) -> "Array | None":
    """One RGBA image for each row of `levels`, or None if there is no OpenGL.

    The levels and the `shade`, which darkens the colours, run from 0 to 1 at the points. The image spans
    the points' range in x and y, which must be in the proportion of `pixels`.
    """
    with tempfile.TemporaryDirectory() as name:
        scene, images = Path(name) / "scene.npz", Path(name) / "images.npy"
        command = [sys.executable, "-P", __file__, str(scene), str(images)]
        try:
            np.savez(scene, points=points, triangles=triangles, levels=levels, shade=shade, pixels=pixels)
            subprocess.run(command, check=True, capture_output=True, timeout=_TIMEOUT_SECONDS)
            rendered = np.load(images)
        except (OSError, subprocess.SubprocessError):
            return None
    return rendered if rendered[..., 3].any() else None


def _render_here(scene_file: str, images_file: str) -> None:
    import pyvista

    scene = np.load(scene_file)
    points = scene["points"]
    points = (points - (points.min(axis=0) + points.max(axis=0)) / 2) / np.ptp(points[:, 1])
    surface = pyvista.PolyData.from_regular_faces(points, scene["triangles"])
    surface.point_data["level"] = scene["shade"]

    plotter = pyvista.Plotter(off_screen=True, window_size=scene["pixels"].tolist(), lighting="none")
    plotter.disable_anti_aliasing()  # matplotlib smooths the image when it scales it down.
    actor = plotter.add_mesh(
        surface, scalars="level", cmap="gray", clim=(0, 1), lighting=False, show_scalar_bar=False
    )
    plotter.enable_parallel_projection()
    plotter.camera_position = [(0, 0, 2 + 2 * points[:, 2].max()), (0, 0, 0), (0, 1, 0)]
    plotter.camera.parallel_scale = 0.5
    plotter.reset_camera_clipping_range()
    shade = np.array(plotter.screenshot(transparent_background=True, return_img=True))[..., :1] / 255
    actor.mapper.lookup_table.cmap = COLOURS

    levels = scene["levels"]
    images = np.empty((len(levels), *shade.shape[:2], 4), dtype=np.uint8)
    for image, level in zip(images, levels, strict=True):
        surface.point_data["level"][:] = level
        plotter.render()
        image[:] = plotter.screenshot(transparent_background=True, return_img=True)
        image[..., :3] = image[..., :3] * shade
    np.save(images_file, images)


if __name__ == "__main__":
    _render_here(*sys.argv[1:])
