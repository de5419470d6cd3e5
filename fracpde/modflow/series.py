"""The columns of the series: probes, amounts, and an inflow for each way in which the mass changes."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Matrix
from fracpde.errors import InputError
from fracpde.modflow.cells import Cells
from fracpde.modflow.equation import CellField
from fracpde.modflow.locate import Probe
from fracpde.support.saving import Saved
from fracpde.system.step import Step

WATER_TABLE = "water_table"


class Series:
    """The saturated volumes jump from one flow to the next, and with them what the water holds.

    The inflow `water_table` is that gain, as a mean rate over the new flow.
    """

    def __init__(self, cells: Cells, fields: list[CellField], probes: Mapping[str, Probe]) -> None:
        self._cells, self._fields, self._probes = cells, fields, probes
        self._readings = lru_cache(1)(self._probe_matrix)
        self._names, self.columns = list[list[str]](), list[str]()
        for field in fields:
            names = [*field.transport.names, *[WATER_TABLE] * cells.budget.moves_water_table]
            names += ["decay"] * bool(cells.budget.moves_water_table and field.plain_decay)
            names += [name for name in field.held if name not in field.packages]
            for name in {name for name in names if names.count(name) > 1}:
                raise InputError(f'fields.{field.name}: two of its inflows are called "{name}". Rename one.')
            self._names.append(names)
            self.columns += [f"{field.name}@{probe}" for probe in probes]
            self.columns += [
                f"{field.name}:{name}" for name in ("total", "stored", *(f"inflow:{n}" for n in names))
            ]
        self._gains = np.zeros(len(fields))
        self._last: tuple[int, Array, Array] | None = None

    def follow(self, step: Step) -> None:
        budget = self._cells.budget
        if not budget.moves_water_table:
            return
        number = budget.number_at(step.data_time)
        volumes = self._cells.volumes(number)
        if self._last and (earlier := self._last[0]) < number:
            self._gains = (
                self._last[2] @ (volumes - self._last[1]) / (budget.ends[number] - budget.ends[earlier])
            )
        self._last = number, volumes, step.state * [field.capacity for field in self._fields]

    def save(self) -> dict[str, Array]:
        return {WATER_TABLE: self._gains}

    def restore(self, saved: Saved) -> None:
        self._gains = saved[WATER_TABLE].copy()

    def row(self, step: Step, values: Array) -> list[float]:
        """`values` are the fields, which differ from the state where the storage is nonlinear."""
        budget, t, row = self._cells.budget, step.data_time, []
        number = budget.number_at(t)
        volumes = self._cells.volumes(number)
        for k, (field, names, u) in enumerate(zip(self._fields, self._names, values, strict=True)):
            assembled, inflows = field.transport.assembled(number), np.zeros(len(names))
            inflows[: len(field.transport.names)] = assembled.of_state @ u + (
                assembled.given(t, False) if assembled.given else 0
            )
            if budget.moves_water_table and t <= budget.ends[-1] * (1 + 1e-12):
                inflows[names.index(WATER_TABLE)] = self._gains[k]
            stored = volumes @ (field.capacity * step.state[k])
            if budget.moves_water_table and field.plain_decay:  # Otherwise `HeldAmounts` has this column.
                inflows[names.index("decay")] = -field.plain_decay * stored
            residuals = np.zeros(len(u) * bool(field.held))
            residuals[field.equation.prescribed] = step.constraint_residuals[k]
            for name, (unknowns, _) in field.held.items():
                inflows[names.index(name)] += (residuals[unknowns] / assembled.scale[unknowns]).sum()
            row += [*self._readings(number) @ u, volumes @ u, stored, *inflows]
        return [float(value) for value in row]

    def _probe_matrix(self, number: int) -> Matrix:
        probes, flow = self._probes.values(), self._cells.flow(number)
        weights = np.concatenate([[], *(weigh(flow) for _, weigh in probes)])
        cells = np.concatenate([np.empty(0, np.intp), *(cells for cells, _ in probes)])
        starts = np.cumsum([0, *(len(cells) for cells, _ in probes)])
        return csr_array((weights, cells, starts), (len(probes), self._cells.size))
