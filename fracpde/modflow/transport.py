"""All that carries and disperses one field, assembled once for each saved flow.

Water that storage takes or gives has its cell's concentration, and so has whatever the flow model's own
balance lacks. With the saturated volumes W of a flow, each cell then obeys

    W · capacity · K(∂t)(c − c0) = Σ_faces Q (c_face − c) + dispersion + Σ_entering Q (incoming − c),

which keeps a uniform c uniform. Water that leaves takes its solute along, and so does not appear.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import InputError, warn
from fracpde.expressions.formula import Formula
from fracpde.model.dispersion import dispersion_tensor
from fracpde.model.packages import PackageModel
from fracpde.model.resolved import FieldModel
from fracpde.modflow.cells import KEPT_FLOWS, Cells
from fracpde.modflow.flow import DRY, Flow
from fracpde.modflow.fluxes import advection, dispersion, dry_rows, peclet_numbers
from fracpde.modflow.limiter import AddedDiffusion, monotone
from fracpde.modflow.locate import cells_at
from fracpde.pointdata.load import PointLoad

_RESOLVED = 1.01
"""The largest Péclet number that does not oscillate, with room for what the flow solver leaves."""
_FOLLOWING_RATE = 1e6
"""In one flow, a dry cell takes up so many times the value of the water that will rise into it."""


class Inlet(NamedTuple):
    """What enters some cells in unit time: the `rates` times the formula."""

    name: str
    formula: Formula
    unknowns: Indices
    rates: Array


class Assembled(NamedTuple):
    """The matrix and the load have their rows times `scale`. The inflows are of_state @ c + given(t)."""

    matrix: Matrix
    load: PointLoad | None
    added: AddedDiffusion | None
    scale: Array
    of_state: Matrix
    given: PointLoad | None


class Transport:
    """A `NonlinearTerm`, though a linear one, with the sources. `names` are those of its inflows."""

    def __init__(
        self, cells: Cells, model: FieldModel, packages: Mapping[str, PackageModel], row: int
    ) -> None:
        self._cells, self._model, self._packages = cells, model, packages
        self._place, self.reads = f"fields.{model.name}", (row,)
        self.is_stabilised: bool = model.settings.get("stabilise", bool(model.carrier))
        self.wells = {
            name: (cells_at(cells.grid, at, f"{self._place}.wells.{name}.at")[:1], rate)
            for name, (at, rate) in model.wells.items()
        }
        water = [*cells.budget.packages, *["storage"] * cells.budget.has_storage, "imbalance"]
        self.names = [*(water if model.carrier else ()), *self.wells]
        self.peclet = 0.0
        """The largest cell Péclet number of the flows so far."""
        self.assembled: Callable[[int], Assembled] = lru_cache(KEPT_FLOWS)(self._assemble)

    def at(self, t: float) -> Assembled:
        return self.assembled(self._cells.budget.number_at(t))

    def residual(self, state: Array, t: float) -> Array:
        assembled = self.at(t)
        result = assembled.matrix @ state[self.reads[0]]
        return result - assembled.load(t) if assembled.load else result

    def jacobian(self, state: Array, t: float) -> Mapping[int, Matrix]:
        return {self.reads[0]: self.at(t).matrix}

    @np.errstate(all="ignore")
    def _assemble(self, number: int) -> Assembled:
        cells, geometry = self._cells, self._cells.geometry
        flow, scale, volumes = cells.flow(number), cells.scale(number), cells.volumes(number)
        tensor = self._diffusivity + dispersion_tensor(flow.discharge, self._dispersivities)
        matrix, cross = dispersion(geometry, tensor, flow.saturation, cells.derivatives(number))
        if self._model.carrier:
            matrix += advection(geometry, flow)
            self._note_peclet(flow, tensor)
        at_own_value, inlets = self._at_own_value(flow), list(self._inlets(number))
        matrix = matrix - diags_array(at_own_value.sum(axis=0), format="csr")
        if (flow.saturation <= DRY).any():
            duration = np.diff([0, *cells.budget.ends])[number]
            matrix += dry_rows(geometry, flow.saturation, volumes * _FOLLOWING_RATE / duration)
        matrix, added = (
            monotone(matrix, cross, cells, number) if self.is_stabilised else (matrix + cross, None)
        )
        matrix = csr_array(diags_array(scale) @ matrix)
        matrix.sort_indices()
        load = cells.load(
            cells.size, ((formula, at, at, rates * scale[at]) for _, formula, at, rates in inlets)
        )
        columns = (
            (each, np.full(len(each.rates), self.names.index(each.name))) for each in inlets if each.name
        )
        given = cells.load(
            len(self.names), ((each.formula, each.unknowns, rows, each.rates) for each, rows in columns)
        )
        return Assembled(matrix, load, added, scale, at_own_value, given)

    def _at_own_value(self, flow: Flow) -> Matrix:
        """Return, for each inflow, the water that enters each cell with the cell's own value."""
        water = {"storage": flow.storage, "imbalance": flow.imbalance}
        for name, cells, rates, _ in flow.exchanges:
            if not (name in self._packages and self._packages[name].evaporates):
                water[name] = water.get(name, 0) + np.bincount(cells, np.minimum(rates, 0), self._cells.size)
        empty = csr_array((1, self._cells.size))
        rows = [
            csr_array(water[name][None]) if name in water and name not in self.wells else empty
            for name in self.names
        ]
        return vstack([empty[:0], *rows], format="csr")

    def _inlets(self, number: int) -> Iterator[Inlet]:
        """A `source` has no name, since it has no column."""
        cells, flow = self._cells, self._cells.flow(number)
        for name, unknowns, rates, records in flow.exchanges:
            if name in self._packages and (is_in := rates > 0).any():
                if auxiliary := self._packages[name].auxiliary:
                    rates = rates * next(
                        records[key] for key in records.dtype.names if key.upper() == auxiliary.upper()
                    )
                yield Inlet(name, self._packages[name].data, unknowns[is_in], rates[is_in])
        for name, (unknowns, rate) in self.wells.items():
            if flow.saturation[unknowns[0]] <= DRY:
                raise InputError(
                    f"{rate.place}: its {cells.grid.describe(unknowns[0])} is dry before t = "
                    f"{cells.budget.ends[number]:.6g}, so no water takes the solute. Put the well deeper."
                )
            yield Inlet(name, rate, unknowns, np.ones(1))
        for piece in self._model.source:
            yield Inlet(
                "", piece.entries[0], unknowns := cells.among(piece.cells), cells.volumes(number)[unknowns]
            )

    @cached_property
    def _dispersivities(self) -> Array:
        lengths = np.array([self._cells.evaluate(self._model.dispersivity, entry) for entry in range(3)])
        least = lengths.min(axis=0)
        self._cells.require(least >= 0, least, f"{self._place}.dispersivity", "Give lengths of 0 or more.")
        return lengths

    @cached_property
    def _diffusivity(self) -> Array:
        """The tensor along the grid's axes. The user's is along those of the map."""
        cells, pieces = self._cells, self._model.diffusivity
        if not pieces:
            return np.zeros((3, 3, 1))
        tensor, axes = np.zeros((3, 3, cells.size)), np.eye(3)
        axes[:2, :2] = cells.grid.rotation
        for piece in pieces:
            entries = np.array([cells.evaluate((piece,), k) for k in range(len(piece.entries))])
            if piece.shape:
                tensor += np.einsum("ai,abn,bj->ijn", axes, entries.reshape(3, 3, -1), axes)
            else:
                tensor += np.eye(3)[..., None] * entries[0]
        least = np.einsum("aan->an", tensor).min(axis=0)
        cells.require(least >= 0, least, f"{self._place}.diffusivity", "Give 0 or more.")
        return tensor

    def _note_peclet(self, flow: Flow, tensor: Array) -> None:
        numbers = peclet_numbers(self._cells.geometry, flow, tensor)
        if self.peclet <= _RESOLVED < numbers.max() and not self.is_stabilised:
            warn(
                f"{self._place}.stabilise: the cell Peclet number reaches {numbers.max():.3g} in "
                f"{self._cells.grid.describe(numbers.argmax())}. Above 1, the solution may oscillate around "
                "fronts. Remove stabilise = false, or refine the flow model there."
            )
        self.peclet = max(self.peclet, float(numbers.max()))
