"""Pictures of a field. pyvista makes and renders the scene; matplotlib frames and labels it."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.mesh.mesh import Mesh
from fracpde.model.checks import numbers_in
from fracpde.output.text import printable
from fracpde.plotting.flow_lines import draw_flow_lines
from fracpde.plotting.layers import Layer
from fracpde.plotting.paint import paint
from fracpde.plotting.render import COLOURS, render
from fracpde.plotting.scene import View, make_scene, outlines

DOTS_PER_INCH = 150
_ANIMATION_DOTS_PER_INCH = 100
_WIDEST_INCHES, _TALLEST_INCHES = 6.0, 4.8
_ARROWS_INCHES = 0.7
_OVERSAMPLING = 1.5
_MOST_SLENDER = 6.0
_FRAME_MILLISECONDS, _LAST_FRAME_MILLISECONDS = 120, 1200


class FieldFrames(NamedTuple):
    """Some frames of one field, which share a scale of colours."""

    name: str
    times: Array
    values: Array
    """Shape (times, points)."""
    limits: tuple[float, float] | None = None
    flux: Array | None = None
    """The vectors whose flow lines are drawn over a still picture."""


class Pictures:
    """Fields on one mesh. They are rendered together, since starting to render takes seconds."""

    def __init__(
        self, mesh: Mesh, view: View, fields: Sequence[FieldFrames], *, animated: bool = False
    ) -> None:
        self._where = f" in layer {mesh.number}" if isinstance(mesh, Layer) else ""
        if isinstance(mesh, Layer):
            fields = [field._replace(values=field.values[:, mesh.owners]) for field in fields]
        self.fields = fields
        self._mesh, self._view = mesh, view
        self._scales = [_colour_scale(field) for field in fields]
        self._starts = np.cumsum([0, *(len(field.times) for field in fields)])
        self._scene = make_scene(mesh, view, np.concatenate([field.values for field in fields]))
        self._low, self._high = self._scene.points[:, :2].min(axis=0), self._scene.points[:, :2].max(axis=0)
        self._outlines = outlines(mesh, view) if mesh.dimension == len(view.axes) == 2 else None
        width, height = self._high - self._low
        # A slender flat mesh is stretched, and its axes tell by how much.
        most = _MOST_SLENDER if view.axes else 50.0
        self._shape = 0.6 if view.is_graph else np.clip(height / max(width, 1e-9 * height), 1 / most, most)
        self._inches = min(_WIDEST_INCHES, _TALLEST_INCHES / self._shape) * np.array([1, self._shape])
        dots = _ANIMATION_DOTS_PER_INCH if animated else DOTS_PER_INCH
        self._images = self._render(_OVERSAMPLING * dots) if mesh.dimension > 1 else None

    @property
    def inches(self) -> tuple[float, float]:
        """The size of a figure for one field."""
        width, height = self._inches.tolist()
        return max(width + (1.0 if self._view.is_graph else 2.2), 3.6), max(height + 1.0, 2.0)

    def lay_out(self, ax: Axes, field: int = 0) -> None:
        name, scale, axes = label(self.fields[field].name), self._scales[field], self._view.axes
        if self._view.is_graph:
            low, high = scale.inverse(np.array([-0.04, 1.04]))
            ax.set(xlabel=axes, ylabel=name, xlim=(self._low[0], self._high[0]), ylim=(low, high))
            ax.grid(alpha=0.3)
            return
        margin = (0 if self._outlines is not None else 0.03) * (self._high - self._low)
        ax.set_xlim(self._low[0] - margin[0], self._high[0] + margin[0])
        ax.set_ylim(self._low[1] - margin[1], self._high[1] + margin[1])
        ax.set_box_aspect(self._shape)
        if axes:
            ax.set(xlabel=axes[0], ylabel=axes[1])
        else:
            ax.set_axis_off()
            _draw_directions(ax, self._view, self._inches)
        if self._outlines is not None:
            for edges, colour in zip(self._outlines, ("0.1", "0.85"), strict=True):
                ax.add_collection(LineCollection(list(edges), colors=colour, linewidths=0.5), autolim=False)
        if (flux := self.fields[field].flux) is not None:
            draw_flow_lines(ax, self._mesh, self._view, flux)
        width = 0.18 / self._inches[0]
        bar = ax.inset_axes((1 + width, 0, width, 1))
        ax.figure.colorbar(ScalarMappable(scale, COLOURS), cax=bar, label=name)

    def draw(self, ax: Axes, field: int = 0, frame: int = 0) -> Artist:
        name, times = self.fields[field][:2]
        ax.set_title(f"{label(name)}{self._where} at t = {times[frame]:.4g}")
        row = self._starts[field] + frame
        if self._images is not None:
            extent = self._low[0], self._high[0], self._low[1], self._high[1]
            return ax.imshow(self._images[row], extent=extent, aspect="auto")
        ends, values = self._scene.points[self._scene.cells], self._scene.values[row][self._scene.cells]
        if self._view.is_graph:
            lines = LineCollection(list(np.stack([ends[..., 0], values], axis=-1)), linewidths=2)
        else:
            order = np.argsort(ends[..., 2].sum(axis=1))
            colours = matplotlib.colormaps[COLOURS](self._scales[field](values[order].mean(axis=1)))
            lines = LineCollection(list(ends[order, :, :2]), colors=colours, linewidths=3)
        lines.set_capstyle("round")
        return ax.add_collection(lines, autolim=False)

    def figure(self, field: int) -> Figure:
        """All frames of a field in one figure. Only a graph can show more than one."""
        figure = Figure(self.inches, layout="constrained")
        self.lay_out(ax := figure.subplots(), field)
        name, times = self.fields[field][:2]
        artists = [self.draw(ax, field, frame) for frame in range(len(times))]
        if len(times) > 1:
            colours = matplotlib.colormaps[COLOURS](np.linspace(0.9, 0, len(times)))
            for artist, colour, time in zip(artists, colours, times, strict=True):
                artist.set(color=colour, label=f"t = {time:.4g}")
            ax.set_title(label(name))
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return figure

    def _render(self, dots_per_inch: float) -> Array:
        scene, (width, height) = self._scene, self._high - self._low
        stretched = scene.points * [1, self._shape * width / height, 1]
        across, up = np.ceil(dots_per_inch * self._inches).astype(int).tolist()
        by_field = zip(self._scales, np.split(scene.values, self._starts[1:-1]), strict=True)
        levels = np.concatenate([np.asarray(scale(values)) for scale, values in by_field])
        arguments = stretched, scene.cells, levels, scene.shade, (across, up)
        # In a plane no cell hides another, so painting is exact, and it is quicker to start.
        images = None if self._view.axes else render(*arguments)
        return paint(*arguments) if images is None else images


def plot_field(
    mesh: Mesh, view: View, field: FieldFrames, file: str | os.PathLike[str] | None, ax: Axes | None
) -> Axes:
    picture = Pictures(mesh, view, [field])
    on_screen = ax is None and file is None
    if on_screen:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=picture.inches, layout="constrained").subplots()
    elif ax is None:
        ax = Figure(picture.inches, layout="constrained").subplots()
    picture.lay_out(ax)
    picture.draw(ax)
    with _without_font_warnings():
        if file is not None:
            _save(ax, Path(file))
        elif on_screen:
            pyplot.show()
    return ax


def save_png(figure: Figure, file: BinaryIO) -> None:
    with _without_font_warnings():
        figure.savefig(file, format="png", dpi=DOTS_PER_INCH, bbox_inches="tight")


def save_animation(mesh: Mesh, view: View, field: FieldFrames, file: BinaryIO) -> None:
    """A GIF of all the frames of a field."""
    from PIL import Image

    picture, frames = Pictures(mesh, view, [field], animated=True), len(field.times)
    figure = Figure(picture.inches, dpi=_ANIMATION_DOTS_PER_INCH, layout="constrained")
    canvas, ax = FigureCanvasAgg(figure), figure.subplots()
    picture.lay_out(ax)
    images = []
    for frame in range(frames):
        artist = picture.draw(ax, frame=frame)
        with _without_font_warnings():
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


def _colour_scale(field: FieldFrames) -> Normalize:
    """A field that is constant but for rounding gets one colour."""
    if field.limits is not None:
        limits = numbers_in(field.limits, "limits")
        if len(limits) != 2 or not 0 < float(limits[1]) - float(limits[0]) < 1e300:
            raise InputError(
                f"limits: {field.limits!r} is no range. Give the lowest value, then the highest."
            )
        return Normalize(*limits)
    low, high = float(field.values.min()), float(field.values.max())
    if high - low <= 1e-10 * abs(high) + 1e-290:
        margin = 0.05 * abs(high) if abs(high) > 1e-280 else 1.0
        return Normalize(low - margin, high + margin)
    return Normalize(low, high)


def _draw_directions(ax: Axes, view: View, inches: Array) -> None:
    width, height = (_ARROWS_INCHES / inches).tolist()
    corner = ax.inset_axes((-0.8 * width, 0, width, height), xlim=(-1.4, 1.4), ylim=(-1.4, 1.4))
    corner.set_axis_off()
    for name, (x, y) in zip("xyz", view.basis[:2].T, strict=True):
        corner.plot([0, x], [0, y], color="0.4", linewidth=1)
        corner.text(1.3 * x, 1.3 * y, name, color="0.3", ha="center", va="center", fontsize=9)


@contextmanager
def _without_font_warnings() -> Iterator[None]:
    """A letter that the font lacks, or a machine without a screen, is nothing that the user can mend."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph |Matplotlib currently does not|.*is non-interactive")
        yield
