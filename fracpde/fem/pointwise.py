"""A rate that depends on the fields, taken at points: on a wall, in a well, across a membrane.

With f the formula, R_k the matrices that read its variables from the state, and W a matrix of weights, the
right side gains  W f(R_1 u_1, R_2 u_2, ..., t).  The parts of f that are linear with constant coefficients
become matrices, so a linear problem keeps its one factorisation.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, sparray

from fracpde.arrays import Array, Matrix
from fracpde.expressions import tree
from fracpde.expressions.formula import Formula
from fracpde.expressions.linear import linear_parts
from fracpde.fem.assembly import tidy
from fracpde.fem.basis import Basis
from fracpde.fem.data.forcing import through
from fracpde.fem.data.functionals import scattered
from fracpde.fem.data.sampling import Sample
from fracpde.fem.domain import Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance
from fracpde.pointdata.undershoot import Function, limits_of_rate, with_undershoot
from fracpde.system.terms import Coupling

_DIFFERENCE_STEP = 1e-7


class Reading(NamedTuple):
    """A variable at the points is `matrix` times the values of `field`."""

    field: str
    matrix: Matrix


class PointwiseRate:
    """The formula at the points of a basis. `further` has its variables that are no field or compartment."""

    def __init__(
        self, domain: Domain, formula: Formula, basis: Basis, further: Mapping[str, Reading] | None = None
    ) -> None:
        self._basis = basis
        self._rows = {name: row for row, name in enumerate(domain.models)}
        self._readings = readings(domain, formula.names, basis) | dict(further or {})
        given, coefficients, rest = linear_parts(formula.node, self._readings)
        self._given, self._rest = formula.with_node(given), formula.with_node(rest)
        self._sample = Sample.of(basis, [formula])
        self._coefficients = {
            name: self._sample.at_start(formula.with_node(node)) for name, node in coefficients.items()
        }
        self._nonlinear = None
        if self._rest.constant != 0:
            read = {name: reading for name, reading in self._readings.items() if name in rest.names}
            self._nonlinear = _NonlinearRate(domain, self._rest, basis, self._sample, read)

    def add_to(self, equation: EquationBuilder, name: str, weights: sparray) -> None:
        """Add  weights @ rate  to the right side of the field `name`."""
        weights = csr_array(weights)
        equation.load.add([self._given], [(self._basis, through(weights))])
        # The search for switches in time knows only the fields, so other variables count as numbers there.
        others = {
            key: tree.constant(1 + k / 7) for k, key in enumerate(self._readings) if key not in self._rows
        }
        rest, where = self._rest.with_node(tree.substitute(self._rest.node, others)), self._basis.elements
        equation.depends_on([self._given], where, is_source="t" not in self._rest.names)
        equation.depends_on([rest], where)
        blocks = {field: tidy(-block) for field, block in self._blocks(weights).items()}
        # The constant matrix may only consume or move mass, because the integrators take its errors to fade.
        if name in blocks and not self._produces(name, weights):
            equation.leakage += blocks[name].sum(axis=1)
            equation.stiffness = tidy(equation.stiffness + blocks.pop(name))
        if blocks:
            equation.nonlinear.append(Coupling({self._rows[field]: part for field, part in blocks.items()}))
        if self._nonlinear:
            equation.nonlinear.append(_WeightedRate(self._nonlinear, -weights))

    def add_to_balance(self, balance: Balance, name: str, weights: sparray) -> None:
        """Add  weights @ rate  to the inflows of the field `name`."""
        blocks = self._blocks(csr_array(weights))
        if name in blocks:
            balance.of_state += blocks.pop(name)
        weights = csr_array(balance.of_owned_nodes(weights, self._basis))
        balance.given.add([self._given], [(self._basis, through(weights))])
        if blocks := {key: block for key, block in self._blocks(weights).items() if key != name}:
            balance.of_fields.append(Coupling({self._rows[key]: blocks[key] for key in blocks}).residual)
        if rate := self._nonlinear:
            balance.of_fields.append(lambda state, t: weights @ rate.values(state, t, check=False))

    def _blocks(self, weights: Matrix) -> dict[str, Matrix]:
        blocks: dict[str, Matrix] = {}
        for name, values in self._coefficients.items():
            field, matrix = self._readings[name]
            block = csr_array(weights @ diags_array(values) @ matrix)
            if block.count_nonzero():
                blocks[field] = blocks[field] + block if field in blocks else block
        return blocks

    def _produces(self, field: str, weights: Matrix) -> bool:
        net, gross = weights.sum(axis=0), abs(weights).sum(axis=0)
        own = (values for name, values in self._coefficients.items() if self._readings[name].field == field)
        return any((values * net > 1e-12 * np.abs(values) * gross).any() for values in own)


def readings(domain: Domain, names: Iterable[str], basis: Basis) -> dict[str, Reading]:
    """Return how to read the fields and compartments among these names at the points."""
    found, fields = {}, sorted(set(names).intersection(domain.models))
    if fields:
        values = csr_array(basis.evaluation().T)
        found = {name: Reading(name, values) for name in fields}
    points, space = basis.shape[0] * basis.shape[1], domain.space
    for name in sorted(set(names).intersection(domain.compartments)):
        _, host, node = domain.compartments[name]
        places = np.arange(points), np.full(points, space.unknown_of_node[node])
        found[name] = Reading(host, csr_array((np.ones(points), places), shape=(points, space.size)))
    return found


def integration_weights(basis: Basis) -> Matrix:
    """Return the matrix from a density at the points to its integral with each shape function."""
    return csr_array(basis.evaluation() @ diags_array(basis.weights.ravel()))


class _NonlinearRate:
    def __init__(
        self, domain: Domain, formula: Formula, basis: Basis, sample: Sample, read: Mapping[str, Reading]
    ) -> None:
        names, nodes = list(domain.models), domain.space.node_of_unknown
        self.read = {name: (names.index(field), matrix) for name, (field, matrix) in read.items()}
        self._formula, self._sample = formula, sample
        start = {name: matrix @ domain.initial[field][nodes] for name, (field, matrix) in read.items()}
        fields = [name for name in read if name in domain.initial]
        initial = {**domain.initial, **domain.uniform_start}
        self._lowest = limits_of_rate(formula, scattered(formula, basis.elements), initial, list(read))
        self._peaks = {name: float(domain.initial[field].max()) for name, (field, _) in read.items()}
        self._bound = sample.bind(formula)
        # Shape functions of degree 2 can undershoot between nodes whose values are all valid.
        valid = {name: start[name].clip(domain.initial[name].min(), self._peaks[name]) for name in fields}
        sample.at_start(formula, start | valid)
        self._slope = cache(self._bound_slope)

    @np.errstate(all="ignore")
    def values(self, state: Array, t: float, *, check: bool = True) -> Array:
        values = np.asarray(self._function(state)(self._variables(state, t)))
        if not check:
            return np.where(np.isfinite(values), values, 0)
        self._sample.require_finite(values, self._formula.place, t)
        return values

    @np.errstate(all="ignore")
    def slopes(self, state: Array, t: float) -> dict[str, Array]:
        """Return the derivative by each variable. Differences stand in where there is no exact one."""
        variables, function, slopes = self._variables(state, t), self._function(state), {}
        for name, (row, _) in self.read.items():
            exact, u = self._slope(name), variables[name]
            slope = exact(variables) if exact else np.full(len(u), np.nan)
            for limited, limit in self._lowest.items():
                slope = np.where(variables[limited] < limit, np.nan, slope)
            if not np.isfinite(slope).all():
                step = _DIFFERENCE_STEP * (np.abs(u) + (1e-3 * np.abs(state[row]).max() or 1.0))
                secant = (function(variables | {name: u + step}) - function(variables)) / step
                slope = np.where(np.isfinite(slope), slope, np.where(np.isfinite(secant), secant, 0))
            slopes[name] = slope
        return slopes

    def _function(self, state: Array) -> Function:
        """An undershoot is judged by the whole field, which may be far larger than it is at these points."""
        peaks = {key: max(self._peaks[key], float(state[row].max())) for key, (row, _) in self.read.items()}
        return with_undershoot(self._bound, self._lowest, peaks)

    def _variables(self, state: Array, t: float) -> dict[str, Array]:
        fields = {name: matrix @ state[row] for name, (row, matrix) in self.read.items()}
        return fields | {"t": np.array(t, dtype=float)[()]}

    def _bound_slope(self, name: str) -> Callable[[Mapping[str, Array]], Array] | None:
        slope = self._formula.derivative(name)
        return self._sample.bind(slope) if slope else None


class _WeightedRate:
    """The `NonlinearTerm` and `LocalRate`  weights @ rate."""

    def __init__(self, rate: _NonlinearRate, weights: Matrix) -> None:
        self._rate, self._weights = rate, weights
        self.reads = tuple(sorted({row for row, _ in rate.read.values()}))

    def residual(self, state: Array, t: float) -> Array:
        return self._weights @ self._rate.values(state, t)

    def jacobian(self, state: Array, t: float) -> Mapping[int, Matrix]:
        blocks: dict[int, Matrix] = {}
        for name, slope in self._rate.slopes(state, t).items():
            row, matrix = self._rate.read[name]
            block = csr_array(self._weights @ (diags_array(slope) @ matrix))
            blocks[row] = blocks[row] + block if row in blocks else block
        return blocks

    def production_slopes(self, state: Array, t: float, row: int) -> Array:
        made, read = -self._weights.sum(axis=0), self._rate.read
        slopes = self._rate.slopes(state, t).items()
        return np.sum([(made * slope) @ read[name][1] for name, slope in slopes if read[name][0] == row], 0)
