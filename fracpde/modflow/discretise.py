"""From a problem on a MODFLOW model to the semi-discrete system, and from its states back to the cells."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array, vstack

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import InputError, warn
from fracpde.frame_files import OF_CELLS, CellGrid
from fracpde.model.problem import Problem
from fracpde.model.quantities import Reduction
from fracpde.modflow.cells import Cells, FlowChanges
from fracpde.modflow.drawing import DrawnGrid
from fracpde.modflow.equation import CellField
from fracpde.modflow.flow import DRY
from fracpde.modflow.fluxes import coupled_cells
from fracpde.modflow.geometry import Geometry
from fracpde.modflow.locate import locate_probe
from fracpde.modflow.mesh import ModflowMesh
from fracpde.modflow.series import Series
from fracpde.support.saving import Saved
from fracpde.system.discretisation import Discretisation
from fracpde.system.equation import System
from fracpde.system.step import Step


class FiniteVolumes(Discretisation[CellGrid]):
    """`renumber` takes the graph of the cells to the order of the unknowns."""

    @np.errstate(all="ignore")  # What is not finite is found and reported with its place.
    def __init__(
        self, problem: Problem, renumber: Callable[[Matrix], Indices], probes: Mapping[str, Any], end: float
    ) -> None:
        mesh, self._models = problem.mesh, problem.models
        assert isinstance(mesh, ModflowMesh)
        _check_fields(problem)
        mesh.require_times(end)
        self._cells = cells = Cells(mesh, renumber(coupled_cells(Geometry(mesh.grid))), end)
        located = {name: locate_probe(cells, at, f"output.probes.{name}") for name, at in probes.items()}
        initial = {name: cells.evaluate(model.initial) for name, model in self._models.items()}
        self._fields = [CellField(cells, self._models, name, initial) for name in initial]
        self._carried = {
            each.name: each.transport for each in self._fields if self._models[each.name].carrier
        }
        functionals = [each for field in self._fields for each in field.functionals]
        if not cells.is_constant:
            functionals.append(FlowChanges(cells.budget))
        equations = tuple(field.equation for field in self._fields)
        self._system = System(equations, data_functionals=tuple(functionals), numbering=cells.order)
        self._series, self._grid = Series(cells, self._fields, located), DrawnGrid(mesh)

    @property
    def system(self) -> System:
        return self._system

    @property
    def grid(self) -> CellGrid:
        return self._grid

    @property
    def columns(self) -> list[str]:
        return self._series.columns

    def observe(self, step: Step) -> list[float]:
        return self._series.row(step, self._system.field_values(step.state))

    def follow(self, step: Step) -> None:
        self._series.follow(step)
        for check in filter(None, (field.smearing for field in self._fields)):
            check.sample(self._system.field_values(step.state), step.data_time)

    def check_result(self, step: Step) -> None:
        for check in filter(None, (field.smearing for field in self._fields)):
            check.report(self._system.field_values(step.state), step.data_time)

    def values(self, state: Array) -> dict[str, Array]:
        return dict(zip(self._models, self._system.field_values(state)[:, self._cells.unknowns], strict=True))

    def frame(self, state: Array, t: float) -> dict[str, Array]:
        cells = self._cells
        saturation = cells.flow(cells.budget.number_at(t)).saturation
        return self.values(state) | {OF_CELLS + "saturation": saturation[cells.unknowns]}

    def at_points(self, points: Array, places: Iterable[str]) -> Matrix:
        """A point without an elevation reads its column of cells as a probe does in the first flow."""
        cells, rows = self._cells, []
        for point, place in zip(points, places, strict=True):
            found, weights = locate_probe(cells, point, place)
            rows.append(
                csr_array((weights(cells.flow(0)), cells.order[found], [0, len(found)]), (1, cells.size))
            )
        return vstack(rows, format="csr")

    def reduction(self, reduction: Reduction) -> Callable[[Step], float]:
        """Integrals and means are over the saturated volume, and extremes over the cells that hold water."""
        cells, formula, rows = self._cells, reduction.formula, list(self._models)
        unknowns = cells.among(None if reduction.over is None else cells.mesh.regions[reduction.over])
        if not len(unknowns):
            raise InputError(f'{reduction.place}.over: "{reduction.over}" has no active cell. Name another.')
        function, turn = cells.sample(unknowns, [formula]).bind(formula), block_diag(cells.grid.rotation, 1)

        @np.errstate(all="ignore")
        def value(step: Step) -> float:
            number, state = cells.budget.number_at(step.data_time), self._system.field_values(step.state)
            variables = dict(zip(rows, state[:, unknowns], strict=True))
            for name, (field, axis) in reduction.gradients.items():
                slopes = [part @ state[rows.index(field)] for part in cells.derivatives(number).gradient]
                variables[name] = (turn[axis] @ slopes)[unknowns]
            values, volumes = (
                function(variables | {"t": np.float64(step.data_time)}),
                cells.volumes(number)[unknowns],
            )
            if reduction.kind in ("integral", "mean"):
                return float(volumes @ values / (volumes.sum() if reduction.kind == "mean" else 1))
            is_wet = cells.flow(number).saturation[unknowns] > DRY
            return float(getattr(np, reduction.kind)(values[is_wet] if is_wet.any() else values))

        return value

    def errors(self, state: Array, t: float) -> dict[str, dict[str, float]]:
        cells, errors = self._cells, {}
        volumes = cells.volumes(cells.budget.number_at(t))
        for (name, model), u in zip(self._models.items(), self._system.field_values(state), strict=True):
            if model.exact:
                error = np.zeros(cells.size)
                for piece in model.exact:
                    unknowns, (formula,) = cells.among(piece.cells), piece.entries
                    sample = cells.sample(unknowns, [formula])
                    sample.require_finite(
                        exact := sample.bind(formula)({"t": np.float64(t)}), formula.place, t
                    )
                    error[unknowns] = u[unknowns] - exact
                errors[name] = {"l2": float(np.sqrt(volumes @ error**2)), "max": float(np.abs(error).max())}
        return errors

    @property
    def upwinding(self) -> dict[str, float]:
        return {each.name: float(bool(each.smearing)) for each in self._fields if each.name in self._carried}

    @property
    def peclet(self) -> dict[str, float]:
        return {name: transport.peclet for name, transport in self._carried.items()}

    @property
    def keeps_volumes(self) -> bool:
        return not self._cells.budget.moves_water_table

    def save(self) -> dict[str, Array]:
        return self._series.save() | {"peclet": np.array(list(self.peclet.values()))}

    def restore(self, saved: Saved) -> None:
        self._series.restore(saved)
        for transport, peclet in zip(self._carried.values(), saved["peclet"].tolist(), strict=True):
            transport.peclet = max(transport.peclet, peclet)


def _check_fields(problem: Problem) -> None:
    for name, model in problem.models.items():
        if model.has_flux_memory:
            raise InputError(f"fields.{name}.memory_acts_on: on a MODFLOW model, it acts on the storage.")
        for formula in (formula for piece in model.diffusivity for formula in piece.entries):
            for read in sorted(formula.names & {"t", *problem.models}):
                raise InputError(
                    f"{formula.place}: on a MODFLOW model it cannot depend on {read}. Remove that."
                )
        for _, rate in model.wells.values():
            for read in sorted(rate.names & problem.models.keys()):
                raise InputError(
                    f"{rate.place}: on a MODFLOW model it cannot depend on {read}. Use a reaction."
                )
    if not any(model.carrier for model in problem.models.values()):
        warn('fields: no field moves with the flow. Give those that should carried_by = "modflow".')
