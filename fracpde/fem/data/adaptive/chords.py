"""Lines across thin sheets. To cover a sheet with pieces as small as it is thin would take too many.

A piece is replaced by parallel chords that cross the sheet, and each chord is then halved as any piece is.
"""

from dataclasses import replace

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.expressions.remainder import remainder
from fracpde.fem.data.adaptive.integrand import Integrand
from fracpde.fem.data.adaptive.pieces import Pieces
from fracpde.mesh.cells import CELL_TYPES

_TRIAL_HALVINGS, _MOST_CROSSINGS = 28, 8
_GOLDEN = (5**0.5 - 1) / 2


def chords(integrand: Integrand, pieces: Pieces, count: int, t: float, rng: np.random.Generator) -> Pieces:
    """Replace each piece by `count` chords, whose weighted mean is an unbiased estimate of its own."""
    kind = pieces.kind
    edges = kind.edges[_crossing_edges(integrand, pieces, t), :2]
    shift = rng.random((2, 1, len(pieces)))
    steps = np.arange(count)[:, None]
    lattice = np.array([(steps + shift[0]) / count, (steps * _GOLDEN + shift[1]) % 1])
    start, end = np.empty((2, kind.dimension, count, len(pieces)))
    weights = np.empty((count, len(pieces)))
    along, corners = _in_simplex if kind.is_simplex else _in_cube, kind.with_degree(1).nodes
    for first, second in np.unique(edges, axis=0):
        these = (edges == (first, second)).all(axis=1)
        start[..., these], end[..., these], weights[:, these] = along(
            corners, first, second, lattice[..., these]
        )
    lines = _segments(pieces, start, end)
    return replace(lines, share=lines.share * weights.ravel())


def _in_simplex(corners: Array, first: int, second: int, lattice: Array) -> tuple[Array, Array, Array]:
    """Return the ends of evenly spaced chords parallel to an edge, and their lengths over the mean length."""
    others = np.delete(corners, [first, second], axis=0)[:, :, None, None]
    length, far = 1 - lattice[0] ** (1 / len(others)), others[0] + lattice[1] * (others[-1] - others[0])
    start, end = (far + length * (corners[k][:, None, None] - far) for k in (first, second))
    return start, end, length * corners.shape[1]


def _in_cube(corners: Array, first: int, second: int, lattice: Array) -> tuple[Array, Array, Array]:
    axis = int(np.abs(corners[first] - corners[second]).argmax())
    across = lattice[: corners.shape[1] - 1]
    return np.insert(across, axis, 0, axis=0), np.insert(across, axis, 1, axis=0), np.ones(across.shape[1:])


def _segments(pieces: Pieces, start: Array, end: Array) -> Pieces:
    """Return the segments between these reference points, (dimension, segments[, pieces])."""
    line = CELL_TYPES["line"].with_degree(1 if pieces.kind.is_simplex and pieces.kind.degree == 1 else 2)
    nodal = np.stack([pieces.at(start + s * (end - start)) for s in line.nodes[:, 0]], axis=1)
    count = start.shape[1]
    element, share, depth = (np.tile(a, count) for a in (pieces.element, pieces.share / count, pieces.depth))
    return Pieces(line, nodal.reshape(*nodal.shape[:2], -1), element, share, depth)


def _crossing_edges(integrand: Integrand, pieces: Pieces, t: float) -> Indices:
    """Choose for each piece the edge that meets the sheet on the shortest stretch, and so most steeply."""
    ends = pieces.kind.nodes[pieces.kind.edges[:, :2]].T
    trial = _segments(pieces, ends[:, 0], ends[:, 1])
    total, node = len(trial), integrand.formula.node
    along = np.broadcast_to(trial.kind.nodes.T[:, :, None], (1, *trial.nodal.shape[1:]))
    trial = replace(trial, nodal=np.concatenate([trial.nodal, along]), element=np.arange(total))
    floor = 1e-2 * remainder(node, integrand.box(pieces, t, t))[1]
    stretch = np.full(total, np.inf)
    for _ in range(_TRIAL_HALVINGS):
        trial = trial.halved()
        trial = trial[remainder(node, integrand.box(trial, t, t))[1] >= floor[trial.element % len(pieces)]]
        first, last = np.ones(total), np.zeros(total)
        np.minimum.at(first, trial.element, trial.nodal[-1, 0])
        np.maximum.at(last, trial.element, trial.nodal[-1, 1])
        stretch = np.where(first < last, last - first, stretch)
        trial = trial[np.bincount(trial.element, minlength=total)[trial.element] <= _MOST_CROSSINGS]
    return stretch.reshape(-1, len(pieces)).argmin(axis=0)
