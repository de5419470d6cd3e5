"""The borders of the groups that a condition states: how far the cells miss them, and cuts along them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.expressions import tree
from fracpde.expressions.formula import Formula
from fracpde.expressions.operations import COMPARISONS
from fracpde.mesh.cells import CELL_TYPES, CellType
from fracpde.mesh.data import array_component
from fracpde.mesh.geometry import cell_measures, radial_weight
from fracpde.mesh.grid import distinct_coordinates, planes_of
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.shapes import on_planes
from fracpde.mesh.subdivision import Edges, Periodic, Subdivision
from fracpde.mesh.topology import chunks, mask_of
from fracpde.model.names import POSITION
from fracpde.model.resolved import FieldModel

_LARGEST_MISS = 0.02
_SAMPLES, _MOST_SAMPLES_A_CELL = 200_000, 2048
# A border nearer to a node than this share of an edge is left there. A cut would only make a sliver,
# which does less harm between the planes of a grid.
_SLIVER, _THINNEST_LAYER = 1e-2, 1e-6
# Along an edge that lies in the border, rounding makes a condition change more often than this.
_MOST_CROSSINGS = 4
# A border that crosses an axis at more places is curved or oblique.
_MOST_PLANES = 16
_DATA = ("initial", "initial_rate", "source", "exact")


def variables_at(
    formula: Formula, mesh: Mesh, nodes: Indices, owners: Indices, weights: Array
) -> dict[str, Array]:
    """Return what a formula reads of the mesh, with the shape (rows of `nodes`, points).

    `weights` are the shape functions (nodes, points), or (rows, nodes, points) if the rows differ.
    """

    def interpolated(values: Array) -> Array:
        local = values[nodes].astype(float)  # Differences keep a constant exact, as `x == 0.1` needs.
        return np.asarray(local[:, :1] + ((local - local[:, :1])[:, None] @ weights)[:, 0])

    variables = {
        name: interpolated(x)
        for name, x in zip(POSITION, mesh.points.T, strict=True)
        if name in formula.names
    }
    for name, array in formula.arrays.items():
        data, on_nodes = array_component(mesh, *array)
        variables[name] = interpolated(data) if on_nodes else data[owners, None].astype(float)
    return variables


class Border(NamedTuple):
    """The condition of a region, which selects cells, or of a boundary, which selects outer facets."""

    formula: Formula
    of_region: bool

    def holds(self, mesh: Mesh, nodes: Indices, owners: Indices, weights: Array) -> Array:
        shape, variables = (
            (len(nodes), weights.shape[-1]),
            variables_at(self.formula, mesh, nodes, owners, weights),
        )
        flat = {name: np.broadcast_to(values, shape).ravel() for name, values in variables.items()}
        with np.errstate(all="ignore"):
            values = self.formula.bind(flat)({}) if len(nodes) else 0
        return np.broadcast_to(np.asarray(values) == 1, math.prod(shape)).reshape(shape)

    def parts(self, mesh: Mesh) -> tuple[CellType, Indices, Indices]:
        if self.of_region:
            return CELL_TYPES[mesh.cell_type], mesh.cells, np.arange(len(mesh.cells))
        return CELL_TYPES[mesh.facet_type], mesh.outer_facets.nodes, mesh.outer_facets.owners

    def shares(self, mesh: Mesh) -> tuple[Array, Array]:
        """Return whether each cell or facet is selected, and the share of it in which the condition holds."""
        kind, nodes, owners = self.parts(mesh)

        def sampled(rows: Indices, fewest: int) -> Array:
            count = min(max(_SAMPLES // max(len(rows), 1), fewest), _MOST_SAMPLES_A_CELL)
            weights = _sample_weights(kind, 1 << count.bit_length() >> 1)
            parts = [rows[part] for part in chunks(len(rows), _SAMPLES // weights.shape[1])] or [rows]
            return np.concatenate([self.holds(mesh, nodes[part], owners[part], weights) for part in parts])

        found = sampled(np.arange(len(nodes)), 1)
        shares, mixed = found[:, 0].astype(float), np.flatnonzero(found.any(axis=1) & ~found.all(axis=1))
        inner = sampled(mixed, 32)[:, 1 + kind.corners :]
        shares[mixed] = inner.mean(axis=1).clip(_THINNEST_LAYER, 1 - _THINNEST_LAYER)
        return found[:, 0], shares

    def crossings(self, edges: Edges, cut: Indices, margin: float) -> tuple[Array, Array]:
        """Return the share of each edge at which the border first crosses it, or 0, and how often it does.

        Only the edges of the cells or facets `cut` are searched.
        """
        mesh, line = edges.mesh, CELL_TYPES["line"].with_degree(edges.mesh.degree)
        _, nodes, owners = self.parts(mesh)
        around = edges.of_cells[owners[cut]]
        is_own = (edges.nodes[around, :2, None] == nodes[cut, None, None]).any(axis=3).all(axis=2)
        rows = np.flatnonzero(mask_of(around[is_own], len(edges.twin)))
        s = np.linspace(margin, 1 - margin, min(max(_SAMPLES // len(rows), 16), _MOST_SAMPLES_A_CELL))
        found = self.holds(mesh, edges.nodes[rows], edges.owners[rows], line.values(s[None]))
        changes = np.diff(found, axis=1)
        is_crossed = changes.any(axis=1) & (changes.sum(axis=1) <= _MOST_CROSSINGS)
        rows, changes, start = rows[is_crossed], changes[is_crossed], found[is_crossed, 0]
        low, high = s[changes.argmax(axis=1)], s[changes.argmax(axis=1) + 1]
        for _ in range(np.finfo(float).nmant):
            middle = (low + high) / 2
            weights = line.values(middle[None]).T[..., None]
            is_before = self.holds(mesh, edges.nodes[rows], edges.owners[rows], weights)[:, 0] == start
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        shares = np.zeros(len(edges.twin))
        shares[edges.twin[rows]] = high
        counts = np.zeros(len(shares), dtype=int)
        counts[rows] = changes.sum(axis=1)
        return shares[edges.twin], counts

    def cut_parts(self, mesh: Mesh) -> Indices:
        """Return the cells or facets through which the border runs."""
        return np.flatnonzero(self.shares(mesh)[1] % 1) if self.parts(mesh)[0].dimension else np.arange(0)


@dataclass(frozen=True)
class Borders:
    each: tuple[Border, ...]
    periodic: Periodic = ()

    def are_missed(self, mesh: Mesh) -> bool:
        return any(len(border.cut_parts(mesh)) for border in self.each)

    def miss_a_group(self, mesh: Mesh) -> bool:
        """Tell whether a condition holds at no centre, but somewhere else."""
        found = (border.shares(mesh) for border in self.each if border.parts(mesh)[0].dimension)
        return any(shares.any() and not is_selected.any() for is_selected, shares in found)

    def misfit(self, mesh: Mesh) -> Array:
        """Return for each cell the share of a group's measure that it has on the wrong side."""
        result = np.zeros(len(mesh.cells))
        for border in (border for border in self.each if border.parts(mesh)[0].dimension):
            (kind, nodes, owners), (is_selected, shares) = border.parts(mesh), border.shares(mesh)
            measures = cell_measures(mesh.points, nodes, kind)
            np.add.at(result, owners, measures * np.abs(shares - is_selected) / (measures @ shares or 1))
        return result

    def warnings(self, mesh: Mesh, radial_power: int) -> Iterator[str]:
        """Warn of each region whose cells miss its measure."""
        for border in (
            border
            for border in self.each
            if border.formula.place.startswith("mesh.regions") and mesh.dimension
        ):
            is_selected, shares = border.shares(mesh)
            measures = cell_measures(mesh.points, mesh.cells, CELL_TYPES[mesh.cell_type])
            if radial_power:
                measures *= radial_weight(mesh.points[mesh.cells, 0].mean(axis=1), radial_power)
            actual, stated = measures @ is_selected, measures @ shares
            if abs(actual - stated) > _LARGEST_MISS * stated:
                noun = "volume" if radial_power else ("length", "area", "volume")[mesh.dimension - 1]
                yield (
                    f"{border.formula.place}: a region consists of whole cells, and these have the {noun} "
                    f"{actual:.3g}, where the condition states {stated:.3g}. Give mesh.tolerance, so that "
                    "the mesh follows the border, or put the border of a layer into mesh.edges."
                )

    def followed(self, mesh: Mesh) -> Subdivision:
        """Cut the simplices where a border crosses their edges. Other cells stay as they are."""
        result, margin = Subdivision.identity(mesh), _SLIVER if mesh.dimension > 1 else _THINNEST_LAYER
        for border in self.each if CELL_TYPES[mesh.cell_type].is_simplex else ():
            is_open = np.ones(len(result.mesh.cells), dtype=bool)
            for number in range(_MOST_CROSSINGS):
                cut = border.cut_parts(result.mesh)
                if not len(cut := cut[is_open[border.parts(result.mesh)[2][cut]]]):
                    break
                edges = Edges(result.mesh, self.periodic)
                shares, counts = border.crossings(edges, cut, margin)
                if not number:  # One cut is enough, unless an edge leads in and out again.
                    is_open = counts[edges.of_cells].max(axis=1) > 1
                finer = edges.split(shares)
                result, is_open = result.then(finer), is_open[finer.parents]
                if not is_open.any():
                    break
        return result

    def aligned(self, mesh: Mesh) -> Mesh:
        """Give a grid the planes that take in a border whole, if a few planes can."""
        for border in self.each:
            trial, cut = mesh, border.cut_parts(mesh)
            for _ in range(_MOST_CROSSINGS):
                if not len(cut) or (planes := planes_of(trial)) is None:
                    break
                edges = Edges(trial)
                shares = border.crossings(edges, cut, _THINNEST_LAYER)[0]
                start, end = trial.points[edges.nodes[shares > 0].T]
                points, along = start + shares[shares > 0, None] * (end - start), start != end
                for axis, x in enumerate(planes):
                    new = distinct_coordinates(points[along[:, axis] & (along.sum(axis=1) == 1), axis])
                    if len(new) <= _MOST_PLANES or mesh.dimension == 1:
                        planes[axis] = distinct_coordinates(np.r_[x, new])
                cut = border.cut_parts(trial := on_planes(planes))
            mesh = mesh if len(cut) else trial
        return mesh


def jumps_of(models: Iterable[FieldModel]) -> tuple[Border, ...]:
    """Return the comparisons of the position in the coefficients, such as that of where(x < 1, 5, 0.1).

    A jump within a cell may hide between the points of quadrature on two meshes alike. Initial values and
    sources are integrated adaptively, and need no border.
    """
    found: dict[str, Border] = {}
    coefficients = (each for model in models for key, each in model.coefficients.items() if key not in _DATA)
    for formula in (entry for pieces in coefficients for piece in pieces for entry in piece.entries):
        for node in tree.walk(formula.node):
            if node.operation in map(COMPARISONS.get, ("<", "<=", ">", ">=")) and node.names <= {*POSITION}:
                found.setdefault(node.key, Border(Formula(formula.place, node), of_region=True))
    return tuple(found.values())


@cache
def _sample_weights(kind: CellType, count: int) -> Array:
    """The shape functions at the centre, just inside each corner, and at points that fill the cell evenly."""
    corners, dimension = kind.nodes[: kind.corners], kind.dimension
    centre = corners.mean(axis=0)
    steps = np.array([1 / count, (np.sqrt(5) - 1) / 2, np.sqrt(2) - 1])[:dimension]
    X = (np.arange(count)[:, None] + 0.5) * steps % 1
    if kind.is_simplex:
        X = np.diff(np.sort(X, axis=1), axis=1, prepend=0)
    return kind.values(np.vstack([centre, corners + _THINNEST_LAYER * (centre - corners), X]).T)
