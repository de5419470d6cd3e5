"""A stability region in the complex plane, and its picture."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fracpde.arrays import Array
from fracpde.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 600


class Region:
    """The ξ for which ω(z) − ξ V(z) has no zero in the unit disc. `stability.region` makes it.

    Attributes:
        boundary: The boundary locus, which is the closed curve ω/V over |z| = 1. The edge of the region is
            a part of it.

    Example:
        >>> import fracpde as fp
        >>> fp.stability.region(0.5, jacobian=-2).boundary.dtype
        dtype('complex128')
    """

    def __init__(self, symbol: Array, right_side: Array) -> None:
        self.boundary: Array = symbol / right_side
        self._poles = int(_windings(right_side, np.zeros(1), 0.0)[0])
        self._usual_size = abs(symbol).max() / abs(right_side).max()

    def contains(self, xi: ArrayLike) -> Array:
        """Test points of the complex plane.

        Args:
            xi: One value of ξ = step^α λ, or an array of them.

        Returns:
            For each, whether it is stable.

        Example:
            >>> import fracpde as fp
            >>> fp.stability.region(0.5, jacobian=-2).contains([-0.1 + 0.1j, -1.0]).tolist()
            [True, False]
        """
        points = np.asarray(xi)
        if points.dtype.kind not in "iufc" or not np.isfinite(points).all():
            raise InputError(f"xi: {xi!r} cannot be used. Give finite real or complex numbers.")
        flat = points.ravel()
        zeros = np.full(flat.shape, self._poles)
        rising = np.argsort(flat.imag, kind="stable")
        heights, starts = np.unique(flat.imag[rising], return_index=True)
        for height, row in zip(heights, np.split(rising, starts)[1:], strict=True):
            zeros[row] += _windings(self.boundary, flat.real[row], height)
        return zeros.reshape(points.shape) == 0

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        extent: tuple[float, float, float, float] | None = None,
        color: str = "C0",
        label: str | None = None,
    ) -> "Axes":
        """Shade the region and draw its edge.

        Args:
            ax: The matplotlib axes, which several regions may share. By default a new pyplot figure is made.
            extent: The left, right, bottom and top of the view.
            color: A matplotlib colour.
            label: The entry for a legend.

        Returns:
            The axes.

        Example:
            >>> import fracpde as fp
            >>> fp.stability.region(0.5, jacobian=-2).plot().figure.savefig("region.png")
        """
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots()[1]
        left, right, bottom, top = self._natural_extent() if extent is None else _checked(extent)
        x, y = np.linspace(left, right, _PIXELS), np.linspace(bottom, top, _PIXELS)
        stable = self.contains(x + 1j * y[:, None]).astype(float)
        ax.contourf(x, y, stable, levels=[0.5, 1.5], colors=[color], alpha=0.25)
        if 0 < stable.mean() < 1:
            ax.contour(x, y, stable, levels=[0.5], colors=[color], linewidths=1.2)
        ax.plot([], [], color=color, label=label)
        ax.axhline(0, color="0.6", linewidth=0.5)
        ax.axvline(0, color="0.6", linewidth=0.5)
        ax.set(xlim=(left, right), ylim=(bottom, top), xlabel="Re ξ", ylabel="Im ξ")
        return ax

    def _natural_extent(self) -> tuple[float, float, float, float]:
        """A square round the locus, or round its inner part if a pole of ω/V sends it far away."""
        sizes = abs(self.boundary)
        radius = 5 * self._usual_size if sizes.max() > 2000 * self._usual_size else np.inf
        near = np.r_[0, self.boundary[sizes <= radius]]
        x, y = (near.real.min() + near.real.max()) / 2, (near.imag.min() + near.imag.max()) / 2
        half = 0.6 * max(np.ptp(near.real), np.ptp(near.imag))
        return x - half, x + half, y - half, y + half


def _checked(extent: ArrayLike) -> tuple[float, float, float, float]:
    sides = np.asarray(extent)
    are_numbers = sides.shape == (4,) and sides.dtype.kind in "iuf"
    if not (are_numbers and all(0 < d < np.inf for d in np.diff(sides)[::2])):
        raise InputError(f"extent: {extent!r} cannot be used. Give (left, right, bottom, top).")
    return sides[0], sides[1], sides[2], sides[3]


def _windings(curve: Array, x: Array, height: float) -> Array:
    """Turns of a closed polygon round the points x + i·height: its signed crossings to their right."""
    above = curve.imag > height
    edges = np.flatnonzero(above != np.roll(above, 1))
    start, stop = curve[edges - 1], curve[edges]
    crossings = start.real + (height - start.imag) / (stop - start).imag * (stop - start).real
    return (crossings > x[:, None]) @ np.where(above[edges], 1, -1)
