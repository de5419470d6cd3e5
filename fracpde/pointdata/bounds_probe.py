"""Finds, before a run, how much of the upwinding and its limiter a field needs.

The plain scheme is the more accurate and the cheaper one, but it undershoots beside what the mesh does not
resolve. That shows in one implicit step, (A + W) u = b, whose mass matrix W lets the flow pass some cells
everywhere. Its right side is, in turn, each shape that the field's data have in space. A shape of one sign
should give a response of that sign.

The share is continuous in the data, so that a fit meets no jump, and it does not depend on the steps.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.system.equation import Equation
from fracpde.system.projected import Separable
from fracpde.system.terms import nodes_of

_UNDERSHOOTS = (0.02, 0.03)
"""As shares of a response: the plain scheme serves up to the first, and the full limiter from the second."""
_PECLET_NUMBERS = (1.0, 1.1)
_LINEAR_PECLET_NUMBERS = (2.0, 2.2)
"""The probe sees no moving front. Up to 2, a linear one overshoots by under 1.5% beyond its inlet."""
_LONG_STEP, _SHORT_STEP = 16, 1
"""The cells that the flow passes. The first agrees best with the undershoot of developed plumes, and the
second with that beside a front which has just left its start."""
_SLUG_FACTOR = 4 / 3
"""A slug undershoots so much more as it passes than in one implicit step, which averages over its path."""
_SAMPLED_TIMES = np.array([0.001, 0.03, 0.2, 0.45, 0.8])
_MOST_SHAPES, _MOST_ITERATIONS, _ACCURACY = 16, 500, 1e-8

Shape = tuple[Array, Array]
"""A load, and the prescribed values."""


def needed_share(
    equation: Equation, row: int, start: Array, peclet: tuple[float, float], end: float
) -> float:
    """Return 0 if the plain `equation` keeps its bounds, 1 if it does not, and in between near the limit.

    Args:
        equation: The field's equation, with a constant flow and without upwinding.
        row: Its row in `start`.
        start: The initial state.
        peclet: The largest cell Péclet number along the flow, and the largest of all, which counts the
            transverse dispersion too.
        end: Data that do not separate into space and time are sampled up to this time.
    """
    along, largest = peclet
    most = _ramp(largest, _PECLET_NUMBERS)
    least = _ramp(along, _LINEAR_PECLET_NUMBERS if ranks.everywhere(equation.is_linear) else _PECLET_NUMBERS)
    if least >= most:
        return most
    with np.errstate(all="ignore"):
        times = end * _SAMPLED_TIMES
        probe, outlets = _Probe(equation, row, start, times, _LONG_STEP), _ramp(along, _PECLET_NUMBERS)
        undershoot = max(probe.undershoot(probe.shapes()), outlets and outlets * probe.at_outlets())
        if probe.starts_uneven or ranks.anywhere(equation.constraints.values):
            probe = _Probe(equation, row, start, times, _SHORT_STEP)
            of_slugs = _SLUG_FACTOR * probe.undershoot(probe.initial_values())
            undershoot = max(undershoot, of_slugs, probe.undershoot(probe.boundary_values()))
    return min(most, max(least, _ramp(undershoot, _UNDERSHOOTS)))


def _ramp(value: float, ends: tuple[float, float]) -> float:
    """Rise from 0 to 1 with a continuous slope. The margin keeps rounding from lifting it off zero."""
    x = min(max((value / (1 + 1e-6) - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)
    return x * x * (3 - 2 * x)


class _Probe:
    def __init__(self, equation: Equation, row: int, start: Array, times: Array, cells: int) -> None:
        self._equation, self._row, self._start, self._times = equation, row, start, times
        self._constraints, self._operator = equation.constraints, equation.stiffness
        for reaction in equation.reactions:
            if row in reaction.reads and (parts := reaction.linear_parts()):
                decay = np.zeros(len(equation.initial))
                decay[nodes_of(reaction.support)] = np.maximum(-parts.slopes[reaction.reads.index(row)], 0)
                self._operator = self._operator + equation.full_mass(reaction.support) @ diags_array(decay)
        flows = abs(equation.stiffness - equation.stiffness.T).sum(axis=1) / 2
        flows += _ACCURACY * ranks.maximum(ranks.own(flows).max())
        ranks.update_ghosts(rates := flows / (cells * equation.mass.sum(axis=0)))
        self._mass = equation.mass @ diags_array(np.where(np.isfinite(rates), rates, 0))
        self._matrix = csr_array(self._operator + self._mass)
        self._reduced = self._constraints.reduced(self._matrix)
        self._is_given = np.isin(self._constraints.nodes, self._constraints.given)
        self._level = self._constraints.level(len(equation.initial))
        self._range = [
            sign * ranks.maximum((sign * equation.initial / self._level).max()) for sign in (-1, 1)
        ]

    def undershoot(self, shapes: Iterable[Shape]) -> float:
        """Return the largest undershoot of a response to one of the shapes, as a share of that response."""
        worst, seen = 0.0, list[Array]()
        for shape in shapes:
            size = _size(joined := np.concatenate(shape))
            if not size or any(_size(joined / size - other) < _ACCURACY for other in seen):
                continue
            seen.append(joined / size)
            if len(seen) > _MOST_SHAPES or not np.isfinite(size) or worst > _UNDERSHOOTS[1] * (1 + 1e-5):
                return np.inf
            signs = [
                sign for sign in (1, -1) if _size(np.maximum(sign * joined, 0)) > _UNDERSHOOTS[0] * size / 10
            ]
            responses = [
                self._response(*(np.maximum(sign * part / size, 0) for part in shape)) for sign in signs
            ]
            ratio = max(_size(np.minimum(u, 0)) for u in responses) / (max(map(_size, responses)) or 1.0)
            worst = max(worst, ratio if np.isfinite(ratio) else np.inf)
        return worst

    def at_outlets(self) -> float:
        """Return the oscillation before the walls and sinks that a plume of height 1 may reach later."""
        entering, leaving = (self._operator.sum(axis=axis) for axis in (1, 0))
        inlets = np.maximum(entering - leaving, 0)
        is_outlet = inlets <= _ACCURACY * np.abs(self._matrix.diagonal())
        values = (self._is_given & is_outlet[self._constraints.nodes]).astype(float)
        return _size(np.minimum(self._response(np.abs(entering) - inlets, values), 0))

    def shapes(self) -> Iterator[Shape]:
        """Yield the data, less what keeps the field at its lowest initial value."""
        equation, level, low = self._equation, self._level, self._range[0]
        background, no_values = low * level, np.zeros(len(equation.prescribed))
        rounding = _ACCURACY * abs(low) * np.abs(self._matrix.diagonal())
        for load in self._sampled(equation.load, equation.stiffness @ background):
            yield load * (np.abs(load) > rounding), no_values
        yield from self.boundary_values()
        yield from self.initial_values()
        state = self._start.copy()
        state[self._row] = background
        for reaction in equation.reactions:
            mass = reaction.support.mass if reaction.support else equation.mass
            for t in self._times:
                yield mass @ reaction.evaluate(state[:, nodes_of(reaction.support)], t), no_values

    @property
    def starts_uneven(self) -> bool:
        return bool(self._range[0] < self._range[1])

    def initial_values(self) -> Iterator[Shape]:
        for sign, bound in zip((1, -1), self._range, strict=True) if self.starts_uneven else ():
            excess = sign * (self._equation.initial - bound * self._level)
            yield self._mass @ excess, np.zeros(len(self._constraints.nodes))

    def boundary_values(self) -> Iterator[Shape]:
        background = self._range[0] * self._level[self._constraints.nodes] * self._is_given
        return ((0 * self._level, values) for values in self._sampled(self._constraints.values, background))

    def _sampled(self, data: Callable[[float], Array] | None, offset: Array) -> Iterator[Array]:
        separation = data.separated() if isinstance(data, Separable) else None
        counts = set(ranks.gathered(separation.shapes.shape[0] if separation else int(data is None)))
        if len(counts) > 1 or counts == {0}:
            yield from ((0 if data is None else data(t)) - offset for t in self._times)
        elif separation:
            yield from (separation.shapes[[k]].toarray()[0] - offset * (k == 0) for k in range(*counts))
        else:
            yield -offset

    def _response(self, load: Array, values: Array) -> Array:
        constraints, given = self._constraints, np.zeros(len(load))
        constraints.impose(given, values)
        rhs = constraints.fold(load - self._matrix @ given)
        rhs[constraints.nodes] = 0
        return ranks.own(given + constraints.trial(solve_roughly(self._reduced, rhs)))


def _size(values: Array) -> float:
    return ranks.maximum(float(np.nan_to_num(np.abs(values), nan=np.inf, posinf=np.inf).max(initial=0)))


def _inner(first: Array, second: Array) -> np.float64:
    return np.float64(ranks.total(float(ranks.own(first) @ ranks.own(second))))


def solve_roughly(matrix: Matrix, rhs: Array, accuracy: float = _ACCURACY) -> Array:
    """Solve by BiCGSTAB with Jacobi's scaling, or return NaN. A factor would cost as much as a short run."""
    diagonal = matrix.diagonal()

    def apply(x: Array) -> Array:
        ranks.update_ghosts(x)
        return matrix @ x / diagonal

    x, residual = np.zeros(len(rhs)), rhs / diagonal
    direction, aim = residual.copy(), accuracy**2 * _inner(residual, residual)
    shadow = residual + np.sqrt(_inner(residual, residual) / ranks.total(len(ranks.own(rhs))))
    overlap = _inner(shadow, residual)
    for _ in range(_MOST_ITERATIONS):
        if _inner(residual, residual) <= aim:
            ranks.update_ghosts(x)
            return x
        image = apply(direction)
        alpha = overlap / _inner(shadow, image)
        residual = residual - alpha * image
        second = apply(residual)
        omega = _inner(second, residual) / (_inner(second, second) or 1.0)
        x += alpha * direction + omega * residual
        residual = residual - omega * second
        before, overlap = overlap, _inner(shadow, residual)
        direction = residual + (overlap / before) * (alpha / omega) * (direction - omega * image)
    return np.full(len(rhs), np.nan)
