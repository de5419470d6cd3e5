"""The columns of the time series: probes, totals and inflows."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, vstack

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.errors import ComputationError
from fracpde.fem.assembly import tidy
from fracpde.fem.basis import Basis
from fracpde.fem.data.forcing import Forcing
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance
from fracpde.system.equation import System
from fracpde.system.projected import Subspace
from fracpde.system.step import ProjectedStep, Step
from fracpde.system.terms import Support


class Observer:
    """Computes a row of the series. What is linear in the state or in the residuals takes one product."""

    def __init__(
        self,
        system: System,
        builders: Sequence[EquationBuilder],
        balances: Sequence[Balance],
        probes: Mapping[str, Basis],
        volumes: Array,
    ) -> None:
        """`volumes` integrate a field over the mesh."""
        volumes = ranks.without_ghosts(volumes)
        self._system, self._builders, equations = system, builders, system.equations
        self._checks = [check for builder in builders for check in builder.state_checks]
        self._checks += [part.warn_if_negative for each in builders for part in each.varying if part.reads]
        self.columns: list[str] = []
        self._integrals: list[tuple[int, int, Array]] = []
        self._stored: list[tuple[int, int, Array]] = []
        self._given: list[tuple[slice, Forcing]] = []
        self._of_varying: list[tuple[slice, int, int, Matrix]] = []
        self._of_fields: list[tuple[slice, Callable[[Array, float], Array]]] = []
        self._constants: list[tuple[int, list[float]]] = []
        self._starts: list[int] = []
        self._projected: tuple[Subspace, Array] | None = None
        at_probes = [csr_array(point.evaluation().T) for point in probes.values()]
        of_state, of_residuals = [], []
        for row, (equation, balance) in enumerate(zip(equations, balances, strict=True)):
            self._starts.append(len(self.columns))
            integrals = {"total": volumes}
            integrals |= {name: ranks.without_ghosts(weights) for name, weights in balance.integrals.items()}
            self.columns += [f"{equation.name}@{probe}" for probe in probes]
            for name, weights in integrals.items():
                self._integrals.append((len(self.columns), row, weights))
                self.columns.append(f"{equation.name}:{name}")
            if equation.storage:
                integrals["stored"] = volumes
                self._stored.append((len(self.columns), row, volumes))
                self.columns.append(f"{equation.name}:stored")
            inflows = slice(len(self.columns), len(self.columns) + len(balance.names))
            self.columns += [f"{equation.name}:inflow:{name}" for name in balance.names]
            if given := balance.given.finish():
                self._given.append((inflows, given))
            self._of_fields += [(inflows, function) for function in balance.of_fields]
            for operator, shares in balance.of_varying.items():
                self._of_varying.append((inflows, row, equation.varying.index(operator), _at_owned(shares)))
            blank = csr_array((len(integrals), len(volumes)))
            of_state.append(_at_owned(vstack([*at_probes, blank, balance.of_state])))
            padding = csr_array((len(probes) + len(integrals), len(equation.prescribed)))
            of_residuals.append(vstack([padding, _at_owned(balance.of_residual)[:, equation.prescribed]]))
        self._end_of_fields = len(self.columns)
        compartments = system.components.singles
        self.columns += compartments
        places = np.arange(len(compartments)), [each.node for each in compartments.values()]
        picks = csr_array(
            (np.ones(len(compartments)), places), (len(compartments), len(equations) * len(volumes))
        )
        self._of_state = tidy(vstack([block_diag(of_state), picks]))
        self._of_residuals = tidy(block_diag([*of_residuals, csr_array((len(compartments), 0))]))

    def __call__(self, step: Step) -> list[float]:
        stored = step
        if self._stored:
            step = self._with_field_values(step)
        if not step.number and step.remainder is None:
            step = self._with_initial_residuals(step)
        for check in self._checks:
            check(step.state, step.data_time)
        row = self._of_combination(step) if isinstance(step, ProjectedStep) else self._of(step.state)
        for column, field, weights in self._stored:
            row[column] = weights.dot(stored.state[field])
        if self._of_residuals.data.size:
            row += self._of_residuals @ np.concatenate(step.constraint_residuals)
        for columns, given in self._given:
            row[columns] += _given_inflows(given, step)
        for columns, field, number, shares in self._of_varying:
            row[columns] += shares @ step.varying_products[field][number]
        for columns, function in self._of_fields:
            row[columns] += function(step.state, step.data_time)
        if step.remainder is not None:
            row += self._of(step.remainder)
        values: list[float] = ranks.total(row).tolist()
        for position, constants in self._constants:
            values[position:position] = constants
        return values

    def check_result(self, step: Step) -> None:
        """Warn of what the last step shows to be wrong."""
        for check in (check for builder in self._builders for check in builder.final_checks):
            check(self._system.field_values(step.state), step.data_time)

    def insert_field(self, number: int, columns: list[str], values: list[float]) -> None:
        """Add the columns of a field that never changes, as the field of this number."""
        position = [*self._starts, self._end_of_fields][number]
        self._end_of_fields += len(columns)
        self._starts[number:] = [position, *(start + len(columns) for start in self._starts[number:])]
        self.columns[position:position] = columns
        self._constants.append((position, values))

    def _of(self, state: Array) -> Array:
        """Return the part of a row that is linear in the state."""
        size = self._of_state.shape[0]
        row = self._of_state @ state.ravel() if self._of_state.data.size else np.zeros(size)
        for column, field, weights in self._integrals:
            row[column] = weights.dot(state[field])
        return row

    def _of_combination(self, step: ProjectedStep) -> Array:
        """Return the same without computing the state on the mesh."""
        subspace = step.combination.subspace
        if self._projected is None or self._projected[0] is not subspace:
            functionals = self._of_state
            for column, field, weights in self._integrals:
                places = np.full(len(weights), column), np.arange(len(weights)) + field * len(weights)
                functionals = functionals + csr_array((weights, places), functionals.shape)
            self._projected = subspace, subspace.products(functionals)
        return self._projected[1] @ np.concatenate(step.combination.coefficients)

    def _with_field_values(self, step: Step) -> Step:
        """Convert a step of stored values, whose equations hold the varying operators in one term."""
        state, products = self._system.field_values(step.state), list(step.varying_products)
        for field in {field for _, field, _, _ in self._of_varying}:
            operators = self._system.equations[field].varying
            if len(products[field]) != len(operators):
                products[field] = tuple(
                    part.apply(part.coefficients(state, step.data_time), state[field]) for part in operators
                )
        return step._replace(state=state, varying_products=tuple(products))

    @np.errstate(all="ignore")
    def _with_initial_residuals(self, step: Step) -> Step:
        """Before the first step, take the residual of the initial state without the storage term."""
        state, residuals, varying = step.state, [], []
        for u, equation, builder in zip(state, self._system.equations, self._builders, strict=True):
            products = tuple(
                part.apply(part.start if equation.memory else part.coefficients(state, 0.0), u)
                for part in builder.varying
            )
            residual = sum(products, equation.stiffness @ u) - builder.load(0.0, check=False)
            for term in equation.nonlinear:
                with suppress(ComputationError):  # It need not be defined at t = 0.
                    residual += np.nan_to_num(term.residual(state, 0.0), posinf=0, neginf=0)
            for reaction in equation.reactions:
                support = reaction.support or Support(slice(None), equation.mass)
                rates = reaction.evaluate(state[:, support.nodes], 0.0)
                residual -= support.mass @ np.where(np.isfinite(rates), rates, 0)
            residuals.append(residual[equation.prescribed])
            varying.append(products)
        return step._replace(constraint_residuals=tuple(residuals), varying_products=tuple(varying))


def _at_owned(matrix: Matrix) -> Matrix:
    """Leave out the columns of ghosts, so that the rows of the ranks add up."""
    if not ranks.is_shared():
        return matrix
    return tidy(matrix @ diags_array(ranks.without_ghosts(np.ones(matrix.shape[1]))))


def _given_inflows(given: Forcing, step: Step) -> Array:
    if step.data_average is None:
        return given(step.data_time, check=False)
    places, times, weights = step.data_average
    averaged, rest = given.split(places)
    inflows = rest(step.data_time, check=False)
    return inflows if averaged is None else inflows + averaged.weighted_sums(times, weights[None])[0]
