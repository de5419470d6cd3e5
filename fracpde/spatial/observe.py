"""The columns of the time series: probes, totals and inflows."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack

from fracpde.arrays import Matrix
from fracpde.spatial.assembly import tidy
from fracpde.spatial.basis import Basis
from fracpde.spatial.inflow import Inflows
from fracpde.temporal.system import Equation, Step


class Observer:
    """All that is linear in the state or in the constraint forces takes one small product each."""

    def __init__(
        self, equations: Sequence[Equation], inflows: Sequence[Inflows], probes: Mapping[str, Basis]
    ) -> None:
        self._equations = equations
        self._weights = equations[0].mass.sum(axis=0)
        self.columns: list[str] = []
        self._totals: list[int] = []
        self._inflows: list[tuple[Inflows, slice]] = []
        at_probes = [csr_array(point.evaluation().T) for point in probes.values()]
        of_state: list[Matrix] = []
        of_constraints: list[Matrix] = []
        for equation, inflow in zip(equations, inflows, strict=True):
            self.columns += [f"{equation.name}@{probe}" for probe in probes]
            self._totals.append(len(self.columns))
            self.columns += [f"{equation.name}:total"]
            self._inflows.append((inflow, slice(len(self.columns), len(self.columns) + len(inflow.names))))
            self.columns += [f"{equation.name}:inflow:{name}" for name in inflow.names]
            of_state.append(vstack([*at_probes, csr_array((1, len(self._weights))), inflow.of_state]))
            padding = csr_array((len(probes) + 1, len(equation.prescribed)))
            of_constraints.append(vstack([padding, inflow.of_constraints]))
        self._of_state = tidy(block_diag(of_state))
        self._of_constraints = tidy(block_diag(of_constraints))

    def __call__(self, step: Step) -> list[float]:
        row = self._of_state @ step.state.ravel()
        row[self._totals] = step.state @ self._weights
        if step.number and self._of_constraints.nnz:
            row += self._of_constraints @ np.concatenate(step.constraint_forces)
        for field, (inflow, columns) in enumerate(self._inflows):
            if inflow.given:
                row[columns] += inflow.given(step.time, check=False)
            for number, shares in enumerate(inflow.of_varying):
                if step.number:
                    forces = step.varying_forces[field][number]
                else:
                    transfer = self._equations[field].varying[number]
                    forces = transfer.apply(transfer.coefficients(step.state, step.time), step.state[field])
                row[columns] += shares @ forces
        return row.tolist()
