"""Where to refine, and by how much.

The surplus is what a finer solution has beyond its interpolant on the run's mesh. Unlike the error, which
spreads from a corner and travels with the flow, it lies where the error is made. An indicator η that falls
like h^q is least, for a given number of cells in d dimensions, if each cell is divided by (η/θ)^(1/(q+d)).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.mesh import grid
from fracpde.mesh.geometry import radial_weight
from fracpde.mesh.local_refinement import graded, refined_locally
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.shapes import on_planes
from fracpde.mesh.subdivision import Periodic
from fracpde.mesh.topology import mask_of
from fracpde.model.options.schedule import ROUNDING
from fracpde.solution import Snapshot
from fracpde.studies.refinement.comparison import Comparison
from fracpde.studies.refinement.diagnosis import Front, at_centres, held_sides

# Aiming this far below the tolerance is cheaper than another run.
_SAFETY = 1.6
_MOST_DIVISIONS = 16.0
# An inflow below this share of the largest belongs to a tail, which the energy does not see.
_SMALL_INFLOW = 0.1
# A slab that holds this share of an indicator may lie at a jump, where it falls only like h.
_DOMINANT_SHARE = 0.25
# In a layer along a side, one axis of each cell has this share of the indicator. At a point they share alike.
_LAYER_SHARE = 0.85
# Conformity makes local refinement take about this many times the cells that were asked for.
_CLOSURE = 1.5
# A front that sticks does not show where it would go, so it is resolved to this share of the mesh's size.
_REACH = 0.1
# Shorter cells, as a share of the coordinates, would show the rounding of the matrices.
_SHORTEST_SHARE = 1e-9


class Indicator(NamedTuple):
    values: Array
    """Shape (cells, 3): the share of each axis."""
    power: float
    excess: float
    """The factor by which its sum should fall."""


class Surplus:
    """Integrates the squares of each field's surplus and of its gradient, over the cells and over time."""

    def __init__(self) -> None:
        self._time = 0.0
        self._squares: dict[str, Array] = {}
        self._energies: dict[str, Array] = {}
        self._changes: dict[str, Array] = {}

    def __call__(self, comparison: Comparison, snapshot: Snapshot) -> None:
        if not self._squares:
            self._start, self._nodes = snapshot, comparison.shared_nodes()
        # Diffusion forgets what happened long before a frame, so the weight grows towards the next one.
        times, t = comparison.times, snapshot.time
        frame = times[np.searchsorted(times[:-1], t * (1 - ROUNDING))]
        weight, self._time = (t**2 - self._time**2) / frame**2 if frame else 1.0, t
        norms = comparison.norms
        for name, u in snapshot.values.items():
            surplus = self._of(comparison, u)
            energy = norms.volumes[:, None] * (norms.gradients(surplus) ** 2).mean(axis=1)
            self._squares[name] = self._squares.get(name, 0) + weight * norms.squares(surplus)
            self._energies[name] = self._energies.get(name, 0) + weight * energy
            change = np.abs(u - self._start[name])[self._nodes]
            self._changes[name] = np.maximum(self._changes.get(name, 0), change)

    def _of(self, comparison: Comparison, u: Array) -> Array:
        return np.asarray(u - comparison.prolongation @ u[self._nodes])

    def indicators(
        self, comparison: Comparison, excesses: Mapping[str, float], tolerance: float
    ) -> Iterator[Indicator]:
        """`excesses` are the errors over the tolerance, of the fields and columns that count."""
        mesh, norms, request = comparison.solution.mesh, comparison.norms, comparison.request
        degree, parents, corners = mesh.degree, comparison.other.nesting.parents, mesh.points[mesh.cells]
        extents, volumes = np.ptp(corners, axis=1), np.bincount(parents, norms.volumes)
        of_fields = {name: name.replace("@", ":").partition(":")[0] for name in excesses}
        general = max((x for name, x in excesses.items() if of_fields[name] not in self._energies), default=0)
        for name, model in request.problem.models.items():
            by_axis = np.column_stack([np.bincount(parents, each) for each in self._energies[name].T])
            shares = by_axis * extents**2
            shares /= np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
            own = [x for column, x in excesses.items() if of_fields[column] == name]
            # The others may read this field's gradient, whose relative error is about the root of its own.
            passed_on = min(
                max(general, np.sqrt(max(excesses.values()))), np.sqrt(comparison.errors[name]) / tolerance
            )
            excess, energy = max([*own, passed_on]), by_axis.sum(axis=1)
            diffusivity = np.nan_to_num(at_centres(model.diffusivity, mesh, np.arange(len(energy)), {}))
            frames = (comparison.companion.frame(time)[name] for time in comparison.times)
            squares = np.bincount(parents, sum(norms.squares(self._of(comparison, u)) for u in frames))
            # The error of a column is quadratic in the energy norm, and the field's of order degree + 1.
            if (of_field := excesses.get(name, 0)) > 1 / _SAFETY:
                yield Indicator(shares * squares[:, None], 2 * degree + 2, (_SAFETY * of_field) ** 2)
            if excess > 1 / _SAFETY:
                weighted = energy * diffusivity if (energy * diffusivity).any() else energy
                mixed = energy / (energy.sum() or 1) + weighted / (weighted.sum() or 1)
                yield Indicator(shares * mixed[:, None], 2 * degree, _SAFETY * excess)
            sizes = np.sqrt(np.bincount(parents, self._squares[name]) / volumes) * mesh.cell_measures
            for excess, level, distances in _local_goals(comparison, name, excesses):
                # The second derivatives of Green's function weigh the surplus. By the maximum principle, a
                # place that changes more than the column acts on it only in proportion.
                changes = np.maximum(self._changes[name][mesh.cells].max(axis=1), level or 1)
                values = sizes / distances**mesh.dimension / changes
                yield Indicator(shares * values[:, None], degree + 1, _SAFETY * excess)


def _local_goals(
    comparison: Comparison, name: str, excesses: Mapping[str, float]
) -> Iterator[tuple[float, float, Array]]:
    """Yield the excess, the field's level and each cell's distance, for its probes and its small inflows."""
    mesh, scales = comparison.solution.mesh, comparison.scales
    corners = mesh.points[mesh.cells]
    for probe, at in (comparison.request.recording.probes or {}).items():
        if (excess := excesses.get(column := f"{name}@{probe}", 0)) > 1 / _SAFETY:
            distances = np.linalg.norm(corners.mean(axis=1)[:, : len(at)] - at, axis=1)
            yield excess, scales[column], distances + np.linalg.norm(np.ptp(corners, axis=1), axis=1) / 2
    inflows = {column: scale for column, scale in scales.items() if column.startswith(f"{name}:inflow:")}
    for column, scale in inflows.items():
        if excesses.get(column, 0) > 1 and (share := scale / max(inflows.values())) < _SMALL_INFLOW:
            yield excesses[column], share * comparison.typical(name, f"{name}@"), np.ones(len(corners))


def of_rims(comparison: Comparison, excesses: Mapping[str, float], tolerance: float) -> Iterator[Indicator]:
    """Where two held sides meet, their inflows share the flux of a node by length: a first-order error."""
    mesh, norms, parents = comparison.solution.mesh, comparison.norms, comparison.other.nesting.parents
    for name, model in comparison.request.problem.models.items():
        sides = held_sides(mesh, model)
        for side, (own, _) in sides.items():
            if (excess := excesses.get(column := f"{name}:inflow:{side}", 0)) <= 1:
                continue
            is_own = mask_of(own, len(mesh.points))
            others = [facets[~is_own[facets].all(axis=1)] for facets, _ in sides.values()]
            on_rim = (is_own & mask_of(np.concatenate(others), len(is_own)))[
                mesh.cells[:, : mesh.dimension + 1]
            ]
            cells = np.flatnonzero(on_rim.sum(axis=1) >= mesh.dimension - 1)
            frames = (comparison.companion.frame(time)[name] for time in comparison.times)
            slopes = reduce(np.maximum, ((norms.gradients(u) ** 2).sum(axis=2).mean(axis=1) for u in frames))
            slopes = np.sqrt(np.bincount(parents, slopes) / np.bincount(parents))[cells]
            corners = mesh.points[mesh.cells[cells, : mesh.dimension + 1]]
            extents, values = np.ptp(corners, axis=1), np.zeros((len(mesh.cells), 3))
            rim = np.where(on_rim[cells, :, None], corners, np.nan)
            across = extents - (np.fmax.reduce(rim, axis=1) - np.fmin.reduce(rim, axis=1))
            values[cells] = across * (slopes * extents.max(axis=1) ** (mesh.dimension - 2))[:, None]
            # Each of the two cells at a corner misplaces about an eighth of its flux.
            fluxes = values[cells].sum(axis=1) @ at_centres(model.diffusivity, mesh, cells, {}) / 8
            if power := comparison.request.problem.radial_power:
                fluxes *= radial_weight(corners[..., 0].max(initial=0), power)
            yield Indicator(
                values, 1, _SAFETY * np.fmin(excess, fluxes / comparison.scales[column] / tolerance)
            )


def of_borders(misfit: Array, excess: float, tolerance: float) -> Indicator:
    """The chords of a curved border miss its measure at second order."""
    return Indicator(np.outer(misfit, np.ones(3)), 2, _SAFETY * min(excess, misfit.sum() / tolerance))


def spacings_for(fronts: Sequence[Front], mesh: Mesh, degree: int) -> Array:
    """Return the extent along each axis that each cell may have, if it is to resolve the fronts."""
    from scipy.spatial import KDTree

    centres, result = mesh.points[mesh.cells].mean(axis=1), np.full((len(mesh.cells), 3), np.inf)
    reach = _REACH * np.linalg.norm(np.ptp(mesh.points, axis=0))
    for front in fronts:
        is_near = KDTree(centres[front.cells]).query(centres)[0] <= reach
        result[is_near] = np.minimum(result[is_near], front.spacings(degree))
    return result


class Refiner:
    """Refines a mesh of simplices: cell by cell or, if it is a grid and that is cheaper, by whole planes.

    A layer along a side needs cells that are short in one direction only, which planes give.
    """

    def __init__(self, periodic: Periodic) -> None:
        self._periodic, self._by_planes = periodic, False

    def __call__(
        self,
        mesh: Mesh,
        indicators: Sequence[Indicator],
        spacings: Array,
        growth: tuple[float, float],
        wells: Sequence[tuple[Array, float]] = (),
    ) -> Mesh:
        """`spacings` bound the extents of the cells. Their number grows by a factor within `growth`.

        `wells` are points, each with the excess of its field.
        """
        corners, dimension, count = mesh.points[mesh.cells], mesh.dimension, len(mesh.cells)
        extents, shortest = np.ptp(corners, axis=1), _SHORTEST_SHARE * np.ptp(mesh.points, axis=0).max()
        shortest = max(shortest, 1e3 * np.spacing(np.abs(mesh.points).max()))
        indicators = [each for each in indicators if each.values.any() and each.excess > 1]
        least = np.maximum(extents / spacings, 1)
        local = [_divisions(each.values.sum(axis=1), each, dimension) for each in indicators]
        wanted = np.max([least.max(axis=1) * (least.max(axis=1) > 1), *local], axis=0)

        def cells_locally(divisions: Array) -> float:
            return float(count + _CLOSURE * (np.maximum(divisions, 1) ** dimension - 1).sum())

        if (planes := grid.planes_of(mesh)) is not None:
            slabs = _Slabs(planes, corners.mean(axis=1))
            by_slab = np.max([slabs.largest(least * (least > 1)), *map(slabs.divisions, indicators)], axis=0)
            # Planes gain on cells the more, the thinner a layer turns out to be.
            along_axes = [
                each.values.max(axis=1).sum() / each.values.sum() for each in indicators if each.power > 1
            ]
            is_layer = dimension == 1 or bool(min(along_axes, default=0) > _LAYER_SHARE)
            self._by_planes |= is_layer or (slabs.cells(by_slab) <= cells_locally(wanted) and not wells)
            if self._by_planes:
                most = np.clip(slabs.widths / shortest, 1, _MOST_DIVISIONS)
                pieces = slabs.pieces(_within_growth(by_slab, most, slabs.cells, count, growth))
                return on_planes(list(map(grid.divided, planes, pieces)))
        most = np.clip(extents.max(axis=1) / shortest, 1, _MOST_DIVISIONS)
        divisions = _within_growth(wanted, most, cells_locally, count, growth)
        finer = refined_locally(mesh, np.maximum(divisions, 1) ** dimension, self._periodic)
        # The error of a point well falls only like h, or in 3D like √h, but few cells need be that short.
        for point, excess in wells if extents.max(axis=1).min() > _MOST_DIVISIONS**2 * shortest else ():
            finer = graded(
                finer,
                mesh,
                point,
                min((2 * _SAFETY * excess) ** (dimension - 1), _MOST_DIVISIONS**2),
                self._periodic,
            )
        return finer


class _Slabs:
    """The layers of cells between neighbouring planes, axis after axis in one list."""

    def __init__(self, planes: Sequence[Array], centres: Array) -> None:
        self._counts = np.array([len(x) - 1 for x in planes])
        self._starts, self.widths = (
            np.r_[0, np.cumsum(self._counts)],
            np.concatenate(list(map(np.diff, planes))),
        )
        self._of_cells = np.column_stack(
            [np.searchsorted(x, centres[:, k]) - 1 for k, x in enumerate(planes)]
        )
        self._of_cells += self._starts[:-1]

    def largest(self, values: Array) -> Array:
        result = np.zeros(len(self.widths))
        np.maximum.at(result, self._of_cells, values[:, : len(self._counts)])
        return result

    def divisions(self, indicator: Indicator) -> Array:
        """A plane across an axis with few planes adds many cells."""
        sums = np.bincount(self._of_cells.ravel(), indicator.values[:, : len(self._counts)].ravel())
        divisions = _divisions(sums, indicator, 1, 1 / np.repeat(self._counts, self._counts))
        is_dominant = sums > _DOMINANT_SHARE * sums.sum()
        return np.maximum(divisions, is_dominant * min(indicator.excess, _MOST_DIVISIONS))

    def pieces(self, divisions: Array) -> list[Array]:
        return np.split(np.maximum(np.floor(divisions + 0.6), 1).astype(int), self._starts[1:-1])

    def cells(self, divisions: Array) -> float:
        totals = np.array([part.sum() for part in self.pieces(np.minimum(divisions, 1e9))], dtype=float)
        return float(len(self._of_cells) * np.prod(totals / self._counts))


def _divisions(values: Array, indicator: Indicator, dimension: int, costs: Array | float = 1.0) -> Array:
    """Return the factors on 1/h that lower the sum by the excess with the fewest cells. Some are below 1."""
    shape = (values / costs / (values / costs).max()) ** (1 / (indicator.power + dimension))

    def is_enough(factor: float) -> bool:
        return bool(
            values @ np.maximum(factor * shape, 1) ** -indicator.power <= values.sum() / indicator.excess
        )

    return np.asarray(_least(is_enough, 1, 1e9) * shape)


def _within_growth(
    wanted: Array, most: Array, cells: Callable[[Array], float], count: int, growth: tuple[float, float]
) -> Array:
    """Scale the divisions, so that the cells grow in number by a factor within `growth`."""
    target = np.clip(cells(np.minimum(wanted, most)), growth[0] * count, growth[1] * count)
    factor = _least(lambda factor: cells(np.minimum(factor * wanted, most)) >= target, 1e-9, _MOST_DIVISIONS)
    return np.asarray(np.minimum(factor * wanted, most))


def _least(is_enough: Callable[[float], bool], low: float, high: float) -> float:
    while high > 1.01 * low:
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
