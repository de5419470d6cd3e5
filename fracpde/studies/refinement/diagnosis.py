"""What a comparison of two meshes cannot tell: fronts that stick on both, and columns without a limit."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import FracpdeError
from fracpde.expressions.formula import Formula
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.topology import first_equal, mask_of
from fracpde.model.binding.borders import variables_at
from fracpde.model.options.recording import Recording
from fracpde.model.problem import Problem
from fracpde.model.regions import DEFAULT
from fracpde.model.resolved import Coefficient, FieldModel
from fracpde.pointdata.sample import position
from fracpde.studies.refinement.norms import Norms

# In thicknesses of a front. Beyond the widest, Allen-Cahn's front sticks even on a mesh twice as fine.
_WIDEST_SPACING, _AMPLE_SPACING = 2.0, 1.25
# Where nodes are that far apart, Fisher's front, the flattest, changes by this share of its height in a cell.
_STEEP_SHARE = 0.2
_LEVELS = np.linspace(0, 1, 7)
_SAME_PLACE = 1e-9

Variables = Mapping[str, Array | float]


def _in_cells(formula: Formula, mesh: Mesh, nodes: Indices, owners: Indices, others: Variables) -> Array:
    """Return its value at the centre of each row of nodes, or NaN where that cannot be told."""
    centre = np.full((nodes.shape[1], 1), 1 / nodes.shape[1])
    known = {name: x[:, 0] for name, x in variables_at(formula, mesh, nodes, owners, centre).items()}
    if formula.names <= {*known, *others}:
        with np.errstate(all="ignore"), suppress(FracpdeError):
            return np.broadcast_to(np.asarray(formula.bind(known)(others), dtype=float), len(nodes))
    return np.full(len(nodes), np.nan)


def at_centres(coefficient: Coefficient, mesh: Mesh, cells: Indices, others: Variables) -> Array:
    """Return a coefficient in these cells, where the time and the fields are `others`.

    Of a matrix it is the mean of the diagonal.
    """
    result = np.zeros(len(cells))
    for piece in coefficient:
        own = np.ones(len(cells), dtype=bool) if piece.cells is None else np.isin(cells, piece.cells)
        local = {name: value[own] if np.ndim(value) else value for name, value in others.items()}  # type: ignore[index]
        entries = piece.entries[:: piece.shape[0] + 1] if len(piece.shape) == 2 else piece.entries
        if own.any():
            values = [_in_cells(entry, mesh, mesh.cells[cells[own]], cells[own], local) for entry in entries]
            result[own] = np.mean(values, axis=0)
    return result


class Front(NamedTuple):
    """The cells in which a field has a front that is thinner than they are."""

    field: str
    cells: Indices
    thickness: float
    spacing: float
    normal: Array
    """The largest size of each component of its normal."""

    def spacings(self, degree: int) -> Array:
        """Return the extent along each axis of cells that resolve it."""
        return np.asarray(_AMPLE_SPACING * self.thickness * degree / np.maximum(self.normal, _SAME_PLACE))

    def warning(self, mesh: Mesh) -> str:
        return (
            f"fields.{self.field}: near {position(mesh.points[mesh.cells[self.cells[0], 0]])} its reaction "
            f"makes a front about {self.thickness:.2g} thick, and the nodes of the mesh are "
            f"{self.spacing:.2g} apart. Such a front sticks or runs at a wrong speed, and the error may be "
            "far larger than its estimate. Give mesh.tolerance, or cells no longer than that thickness."
        )


def has_fronts(model: FieldModel) -> bool:
    """Dispersion widens a front by an amount that only the flow tells, so it is left to the comparison."""
    reads_itself = any(model.name in piece.entries[0].names for piece in model.reaction)
    return bool(reads_itself and model.diffusivity and not model.dispersivity)


def thin_fronts(
    problem: Problem, norms: Norms, t: float, values: Variables, steep_share: float = _STEEP_SHARE
) -> Iterator[Front]:
    """Compare the cells in which a field is steep with sqrt(diffusivity / growth), where growth = ∂f/∂u > 0.

    `values` has the fields at the nodes, and the compartments.
    """
    mesh = norms.mesh
    for name in (name for name, model in problem.models.items() if has_fronts(model)):
        model, u = problem.models[name], np.asarray(values[name])
        jumps = np.ptp(u[mesh.cells], axis=1)
        if np.ptp(u) <= _SAME_PLACE * np.abs(u).max():
            continue
        if not len(cells := np.flatnonzero(jumps > steep_share * np.ptp(u))):
            continue
        nodes, jumps = mesh.cells[cells], jumps[cells]
        means = {key: np.asarray(x)[nodes].mean(axis=1) if np.ndim(x) else x for key, x in values.items()}
        means["t"] = np.float64(t)
        levels = u[nodes].min(axis=1) + np.outer(_LEVELS, jumps)
        rates = [at_centres(model.reaction, mesh, cells, means | {name: level}) for level in levels]
        gradients = norms.gradients(u)[cells].mean(axis=1)
        slopes = np.linalg.norm(gradients, axis=1)
        with np.errstate(all="ignore"):
            growth = np.fmax.reduce(np.diff(rates, axis=0) / np.diff(levels, axis=0))
            thickness = np.sqrt(at_centres(model.diffusivity, mesh, cells, means) / growth)
            widths = np.linalg.norm(np.ptp(mesh.points[nodes], axis=1), axis=1)
            spacing = np.minimum(jumps / slopes, widths) / mesh.degree
            is_thin = (growth > 0) & (thickness > 0) & (slopes > 0) & (spacing > _WIDEST_SPACING * thickness)
        if is_thin.any():
            normal = np.abs(gradients[is_thin] / slopes[is_thin, None]).max(axis=0)
            yield Front(name, cells[is_thin], thickness[is_thin].min(), spacing[is_thin].max(), normal)


def unbounded_columns(problem: Problem, recording: Recording, end: float) -> dict[str, str]:
    """Return the columns whose true values are infinite, each with the cause and the remedy."""
    mesh, found = problem.mesh, {}
    near = _SAME_PLACE * np.ptp(mesh.points, axis=0).max()
    for name, model in problem.models.items():
        if not (model.diffusivity or model.dispersivity):
            continue
        for well, (at, rate) in model.wells.items():
            is_point = mesh.dimension > 1 or (problem.radial_power and abs(at[0]) <= near)
            if not is_point or rate.constant == 0:
                continue
            for column, stated in recording.quantities.items():
                if rate.constant and stated == {"max" if rate.constant > 0 else "min": name}:
                    found[column] = f'{name} is infinite at the point well "{well}". Take a probe instead.'
            for probe, place in (recording.probes or {}).items():
                if all(abs(x - y) <= near for x, y in zip(place, at, strict=False)):
                    found[f"{name}@{probe}"] = (
                        f'it lies on the point well "{well}", where {name} is infinite. Put the probe at the '
                        "radius of the bore."
                    )
        for pair in _jumps_of_values(mesh, model, end):
            for side, other in (pair, pair[::-1]):
                found[f"{name}:inflow:{side}"] = (
                    f'the value of {name} jumps where "{side}" meets "{other}", so the flux there is '
                    "infinite. Let the values meet, or give one of the two a transfer."
                )
    return found


def held_sides(mesh: Mesh, model: FieldModel) -> dict[str, tuple[Indices, Formula]]:
    """Return for each column of inflow the outer facets on which the field has a value, with that value."""
    conditions = {name: each for name, each in model.boundary.items() if name in (*mesh.boundaries, DEFAULT)}
    if mesh.dimension == 1 or all(each.kind != "value" for each in conditions.values()):
        return {}
    outer = mesh.outer_facets.nodes
    members = {
        name: mask_of(first_equal(np.concatenate([outer, part.nodes]))[len(outer) :], len(outer) + len(part))[
            : len(outer)
        ]
        for name, part in mesh.boundaries.items()
    }
    members.setdefault(DEFAULT, ~np.any([np.zeros(len(outer), dtype=bool), *members.values()], axis=0))
    names = list(conditions)
    ruling = np.full(len(outer), names.index(DEFAULT) if DEFAULT in names else -1)
    for number, name in enumerate(names):
        ruling[members[name] & (name != DEFAULT)] = number
    sides = {}
    for name, member in members.items():
        for number, condition in enumerate(conditions.values()):
            if condition.kind == "value" and (own := member & (ruling == number)).any():
                sides[name] = outer[own], condition.data
    return sides


def _jumps_of_values(mesh: Mesh, model: FieldModel, t: float) -> Iterator[tuple[str, str]]:
    """Yield the pairs of boundaries that hold a field at different values where they meet."""
    sides, now = held_sides(mesh, model), {"t": np.float64(t)}
    for pair in combinations([name for name, (_, value) in sides.items() if not value.arrays], 2):
        both = [sides[name] for name in pair]
        nodes = np.intersect1d(both[0][0], both[1][0])
        if len(nodes) >= mesh.dimension - 1:
            one, other = (_in_cells(value, mesh, nodes[:, None], nodes, now) for _, value in both)
            every = np.concatenate(
                [one, other, *(_in_cells(value, mesh, facets, nodes, now) for facets, value in both)]
            )
            if np.abs(one - other).max() > max(
                np.sqrt(_SAME_PLACE) * np.ptp(every), _SAME_PLACE * np.abs(every).max()
            ):
                yield pair
