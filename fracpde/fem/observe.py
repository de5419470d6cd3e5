"""The columns of the time series: probes, totals and inflows."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack

from fracpde.arrays import Array, Matrix
from fracpde.fem.assembly import tidy
from fracpde.fem.basis import Basis
from fracpde.fem.equation import FieldTerms
from fracpde.fem.inflow import Inflows
from fracpde.system import Equation, Step, Support


class Observer:
    """All that is linear in the state or in the constraint forces takes one small product each."""

    def __init__(
        self, equations: Sequence[Equation], terms: Sequence[FieldTerms], probes: Mapping[str, Basis]
    ) -> None:
        self._equations, self._terms = equations, terms
        self._nonlinear = [operator for field in terms for operator in field.varying if operator.reads]
        self.columns: list[str] = []
        self._integrals: list[tuple[int, int, Array]] = []
        self._inflows: list[tuple[Inflows, slice]] = []
        volumes = equations[0].mass.sum(axis=0)
        at_probes = [csr_array(point.evaluation().T) for point in probes.values()]
        of_state: list[Matrix] = []
        of_constraints: list[Matrix] = []
        for row, (equation, field) in enumerate(zip(equations, terms, strict=True)):
            first, inflow = len(self.columns), Inflows(field)
            self.columns += [f"{equation.name}@{probe}" for probe in probes]
            for name, weights in (("total", volumes), ("stored", field.stored())):
                if weights is not None:
                    self._integrals.append((len(self.columns), row, weights))
                    self.columns.append(f"{equation.name}:{name}")
            before = len(self.columns) - first
            self._inflows.append((inflow, slice(len(self.columns), len(self.columns) + len(inflow.names))))
            self.columns += [f"{equation.name}:inflow:{name}" for name in inflow.names]
            padding = csr_array((before - len(probes), len(volumes)))
            of_state.append(vstack([*at_probes, padding, inflow.of_state]))
            of_constraints.append(
                vstack([csr_array((before, len(equation.prescribed))), inflow.of_constraints])
            )
        self._of_state = tidy(block_diag(of_state))
        self._of_constraints = tidy(block_diag(of_constraints))

    def __call__(self, step: Step) -> list[float]:
        state = step.state
        if not step.number:
            step = self._with_initial_forces(step)
        for operator in self._nonlinear:
            operator.review(state, step.data_time)
        row = self._of_state @ state.ravel() if self._of_state.data.size else np.zeros(len(self.columns))
        for column, field, weights in self._integrals:
            row[column] = weights.dot(state[field])
        if self._of_constraints.data.size:
            row += self._of_constraints @ np.concatenate(step.constraint_residuals)
        for (inflow, columns), varying in zip(self._inflows, step.varying_products, strict=True):
            if inflow.given:
                row[columns] += inflow.given(step.data_time, check=False)
            for shares, forces in zip(inflow.of_varying, varying, strict=False):
                row[columns] += shares @ forces
        return row.tolist()

    @np.errstate(all="ignore")
    def _with_initial_forces(self, step: Step) -> Step:
        """No step has been taken, so the residual is that of the initial state, with nothing being stored."""
        state, constraints, varying = step.state, [], []
        for u, equation, terms in zip(state, self._equations, self._terms, strict=True):
            forces = tuple(operator.apply(operator.start, u) for operator in terms.varying)
            residual = sum(forces, equation.stiffness @ u) - (
                terms.load(0.0, check=False) if terms.load else 0
            )
            for reaction in equation.reactions:
                support = reaction.support or Support(slice(None), equation.mass)
                rates = reaction.evaluate(state[:, support.nodes], 0.0)
                residual -= support.mass @ np.where(np.isfinite(rates), rates, 0)
            constraints.append(residual[equation.prescribed])
            varying.append(forces)
        return step._replace(constraint_residuals=tuple(constraints), varying_products=tuple(varying))
