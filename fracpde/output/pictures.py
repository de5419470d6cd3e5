"""Pictures of a field. pyvista renders the cells where it can; matplotlib frames and labels them."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.mesh.mesh import Mesh
from fracpde.output.render import COLOURS, render
from fracpde.output.scene import View, make_scene
from fracpde.output.text import printable

DOTS_PER_INCH = 150
_ANIMATION_DOTS_PER_INCH = 100
_RENDERED_PIXELS = 1100
_MOST_SLENDER = 6.0
_LIGHT = np.array([-0.35, 0.55, 0.76])
_FRAME_MILLISECONDS, _LAST_FRAME_MILLISECONDS = 120, 1200


class FieldPicture:
    """Some frames of one field, on one scale of colours."""

    def __init__(self, mesh: Mesh, name: str, times: Array, values: Array) -> None:
        self._name, self._times = label(name), times
        self._view = View.of(mesh)
        self._scene = make_scene(mesh, self._view, values)
        self._scale = _colour_scale(values)
        self._low, self._high = self._scene.points[:, :2].min(axis=0), self._scene.points[:, :2].max(axis=0)
        self._is_graph = len(self._view.axes) == 1
        self._is_surface = mesh.dimension > 1
        width, height = self._high - self._low
        # A slender flat mesh is stretched, and its axes tell by how much.
        most = _MOST_SLENDER if self._view.axes else 50.0
        self._shape = (
            0.6 if self._is_graph else float(np.clip(height / max(width, 1e-9 * height), 1 / most, most))
        )
        self._images = self._render() if self._is_surface else None

    @property
    def inches(self) -> tuple[float, float]:
        width = min(6.0, 4.8 / self._shape)
        return max(width + 2.2, 3.6), max(width * self._shape + 1.0, 2.0)

    def lay_out(self, ax: Axes) -> None:
        if self._is_graph:
            ax.set(xlabel=self._view.axes, ylabel=self._name, xlim=(self._low[0], self._high[0]))
            ax.update_datalim([(self._low[0], self._scale.vmin), (self._high[0], self._scale.vmax)])
            ax.autoscale_view(scalex=False)
            ax.grid(alpha=0.3)
            return
        margin = (0 if self._is_surface and self._view.axes else 0.03) * (self._high - self._low)
        ax.set_xlim(self._low[0] - margin[0], self._high[0] + margin[0])
        ax.set_ylim(self._low[1] - margin[1], self._high[1] + margin[1])
        ax.set_box_aspect(self._shape)
        if self._view.axes:
            ax.set(xlabel=self._view.axes[0], ylabel=self._view.axes[1])
        else:
            ax.set_axis_off()
            _draw_directions(ax, self._view)
        width = 0.035 * max(self._shape, 1.0)
        bar = ax.inset_axes((1 + width, 0, width, 1))
        ax.figure.colorbar(ScalarMappable(self._scale, COLOURS), cax=bar, label=self._name)

    def draw(self, ax: Axes, frame: int) -> Artist:
        ax.set_title(f"{self._name} at t = {self._times[frame]:.4g}")
        scene, values = self._scene, self._scene.values[frame]
        if self._is_graph:
            segments = np.stack([scene.points[scene.cells, 0], values[scene.cells]], axis=-1)
            return ax.add_collection(
                LineCollection(list(segments), linewidths=2, capstyle="round"), autolim=False
            )
        if self._images is not None:
            extent = self._low[0], self._high[0], self._low[1], self._high[1]
            return ax.imshow(self._images[frame], extent=extent, aspect="auto")
        if self._is_surface and self._view.axes:
            x, y = scene.points[:, :2].T
            return ax.tripcolor(x, y, scene.cells, values, shading="gouraud", cmap=COLOURS, norm=self._scale)
        return ax.add_collection(self._painted_back_to_front(values), autolim=False)

    def _painted_back_to_front(self, values: Array) -> LineCollection | PolyCollection:
        cells = self._scene.cells[np.argsort(self._scene.points[self._scene.cells, 2].mean(axis=1))]
        corners = self._scene.points[cells]
        colours = matplotlib.colormaps[COLOURS](self._scale(values[cells].mean(axis=1)))
        if not self._is_surface:
            return LineCollection(list(corners[..., :2]), colors=colours, linewidths=3, capstyle="round")
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        facing = np.abs(normals @ _LIGHT) / np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)
        colours[:, :3] *= 0.55 + 0.45 * np.minimum(facing, 1)[:, None]
        return PolyCollection(corners[..., :2], facecolors=colours, edgecolors=colours, linewidths=0.4)  # type: ignore[arg-type]

    def _render(self) -> Array | None:
        width, height = self._high - self._low
        stretched = self._scene.points * [1, self._shape * width / height, 1]
        across = _RENDERED_PIXELS / max(self._shape, 1.0)
        pixels = round(across), round(across * self._shape)
        levels = np.asarray(self._scale(self._scene.values))
        return render(stretched, self._scene.cells, levels, pixels, lit=not self._view.axes)


def plot_field(
    mesh: Mesh, name: str, time: float, values: Array, file: str | os.PathLike[str] | None, ax: Axes | None
) -> Axes:
    picture = FieldPicture(mesh, name, np.array([time]), values[None])
    on_screen = ax is None and file is None
    if on_screen:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=picture.inches, layout="constrained").subplots()
    elif ax is None:
        ax = Figure(picture.inches, layout="constrained").subplots()
    picture.lay_out(ax)
    picture.draw(ax, 0)
    with _quietly():
        if file is not None:
            _save(ax, Path(file))
        elif on_screen:
            pyplot.show()
    return ax


def save_png(figure: Figure, file: BinaryIO) -> None:
    with _quietly():
        figure.savefig(file, format="png", dpi=DOTS_PER_INCH, bbox_inches="tight")


def save_animation(picture: FieldPicture, frames: int, file: BinaryIO) -> None:
    """A GIF of all the frames of a picture."""
    from PIL import Image

    figure = Figure(picture.inches, dpi=_ANIMATION_DOTS_PER_INCH, layout="constrained")
    canvas, ax = FigureCanvasAgg(figure), figure.subplots()
    picture.lay_out(ax)
    images = []
    for frame in range(frames):
        artist = picture.draw(ax, frame)
        with _quietly():
            canvas.draw()
        figure.set_layout_engine("none")  # The axes must not move from frame to frame.
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize())
        artist.remove()
    durations = [_FRAME_MILLISECONDS] * (frames - 1) + [_LAST_FRAME_MILLISECONDS]
    images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0)


def label(name: str) -> str:
    """A name that matplotlib does not take for mathematics."""
    return printable(name).replace("$", r"\$")


def _save(ax: Axes, file: Path) -> None:
    try:
        ax.figure.canvas.figure.savefig(file, dpi=DOTS_PER_INCH, bbox_inches="tight")
    except (OSError, ValueError) as error:
        raise InputError(f"{file}: the picture cannot be saved: {error}. Give another file.") from None


def _colour_scale(values: Array) -> Normalize:
    """A field that is constant but for rounding gets one colour."""
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-10 * abs(high) + 1e-290:
        margin = 0.05 * abs(high) if abs(high) > 1e-280 else 1.0
        return Normalize(low - margin, high + margin)
    return Normalize(low, high)


def _draw_directions(ax: Axes, view: View) -> None:
    corner = ax.inset_axes((-0.04, -0.04, 0.18, 0.18), xlim=(-1.3, 1.3), ylim=(-1.1, 1.5), aspect="equal")
    corner.set_axis_off()
    for name, (x, y) in zip("xyz", view.basis[:2].T, strict=True):
        corner.plot([0, x], [0, y], color="0.4", linewidth=1)
        corner.text(1.3 * x, 1.3 * y, name, color="0.3", ha="center", va="center", fontsize=9)


@contextmanager
def _quietly() -> Iterator[None]:
    """A letter that the font lacks, or a machine without a screen, is nothing that the user can mend."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph |Matplotlib currently does not|.*is non-interactive")
        yield
