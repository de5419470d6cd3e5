"""The first steps after the start or a jump of the data, where the solution is singular.

A power of t − t0 looks the same at every scale, so no first step resolves it. But the error of a step
that ends at t fades: at t0 + T it has shrunk by the factor ((t − t0)/T)^q. Within the layer of length T,
estimates are weighted by that factor, and the first step is so short that it needs no estimate.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.integrators.nonlinear.jacobian_bounds import jacobian_bounds
from fracpde.memory.kernel import Kernel
from fracpde.system.equation import Equation, OdeSystem, System

# The exponent q. Diffusion smooths an early error. Reactions and changing data only dilute it.
_SMOOTHED, _DILUTED = 4.0, 2.0
_MOST_HALVINGS, _HALVINGS_FOR_DECAY, _HALVINGS_FOR_EVERY_STEP = 100, 20, 40
_LARGEST_FOR_EIGENVALUES = 400


class Layer(NamedTuple):
    start: float
    length: float
    exponent: float

    def weight(self, t: float) -> float:
        return 1.0 if t >= self.start + self.length else ((t - self.start) / self.length) ** self.exponent

    def first_step(self, tolerance: float) -> float:
        return self.length * (tolerance / 2) ** (1 / self.exponent)


class LayerChooser:
    """Chooses a layer that is short beside the time scales on which an early error would last."""

    def __init__(self, system: System, tolerance: float, end: float, shows_every_step: bool) -> None:
        self._system, self._tolerance, self._end = system, tolerance, end
        self._shows_every_step = shows_every_step
        equations = system.equations
        self._has_reactions = any(equation.reactions for equation in equations)
        self._lasting_rate = max(_lasting_rate(system, equation) for equation in equations)
        self._is_diffusion = not (
            self._lasting_rate
            or any(equation.reactions or equation.varying or equation.nonlinear for equation in equations)
            or any(term.kernel.order > 1 or term.kernel.variable for e in equations for term in e.memory)
        )
        self._storage = [terms for equation in equations for terms in _capacities(equation) if terms]

    @property
    def errors_fade(self) -> bool:
        """Whether the system is linear diffusion, in which the errors of steps do not accumulate."""
        return self._is_diffusion

    def choose(self, start: float, wait: float, state: Array) -> Layer:
        """Return the layer after the time `start`, when the solution is next needed after `wait`."""
        rate, growth, halvings = self._lasting_rate, 0.0, _HALVINGS_FOR_DECAY
        early = start + self._tolerance**0.5 * wait
        state = self._system.with_prescribed(state, early)
        rate += max(_production_rate(equation, state, early) for equation in self._system.equations)
        if self._has_reactions:
            bounds = jacobian_bounds(self._system, state, early)
            rate, growth = rate + (bounds.strongest + bounds.coupling.sum(axis=1)).max(), bounds.growth.max()
        if self._shows_every_step:
            # Then the first step is a result too, and its error is a few per cent of the change in it.
            stiffness = max(_row_sums(equation, equation.stiffness) for equation in self._system.equations)
            rate = (rate + stiffness + self._inertia(self._end)) * 0.03 / self._tolerance
            halvings = _HALVINGS_FOR_EVERY_STEP
        length = wait
        for count in range(_MOST_HALVINGS if rate else 0):
            inertia = self._inertia(length)
            # A step that does not resolve growth can even land on the wrong sign, so there is hardly a limit.
            if (inertia >= rate or count >= halvings) and inertia >= growth:
                break
            length /= 2
        return Layer(start, length, self._exponent(start, length))

    def _inertia(self, time: float) -> float:
        """Return the least storage of any field at this time scale, per unit of mass."""
        fields = (sum(float(kernel(1 / time)) * share for kernel, share in terms) for terms in self._storage)
        return min(fields, default=math.inf)

    def _exponent(self, start: float, length: float) -> float:
        """Data that behave like (t − t0)^β with β < 0 leave an error that fades with the power 1 + β only."""
        exponent = _SMOOTHED if self._is_diffusion else _DILUTED
        for functional in self._system.data_functionals:
            late, middle, early = (functional(start + length * share) for share in (1, 1e-2, 1e-4))
            if abs(late - middle) + abs(middle - early) > self._tolerance * abs(late):
                exponent = min(exponent, _DILUTED)
                if abs(early) > abs(middle) > abs(late) and abs(middle - early) > abs(late - middle) > 0:
                    power = math.log(abs((late - middle) / (middle - early)), 100)
                    exponent = min(exponent, max(1 + power, 0.1))
        return exponent


def _lasting_rate(system: System, equation: Equation) -> float:
    """Return a bound of the rate at which the constant matrix turns or amplifies a field."""
    free = np.ones(len(equation.initial))
    free[equation.prescribed] = 0
    stiffness = equation.stiffness
    if isinstance(system, OdeSystem):  # A projected model has rows that only report what flows in.
        stiffness = csr_array(diags_array(free) @ stiffness @ diags_array(free))
    rate = _row_sums(equation, stiffness)
    if not (rate and equation.memory):
        return 0.0
    if any(term.kernel.order > 1 for term in equation.memory):
        return rate
    if isinstance(system, OdeSystem) and not _is_semi_definite(stiffness):
        return rate
    if equation.ties:  # A partition makes the matrix unsymmetric, but turns nothing.
        roots = np.sqrt(equation.ties.scale)
        stiffness = csr_array(diags_array(1 / roots) @ stiffness @ diags_array(roots))
    turning = _row_sums(equation, (stiffness - stiffness.T.conj()) / 2)
    return turning if turning > 1e-12 * rate else 0.0


def _production_rate(equation: Equation, state: Array, t: float) -> float:
    """Return the rate of what general terms make or consume. Transport cancels in the sums of columns."""
    blocks = [block for term in equation.nonlinear for block in term.jacobian(state, t).values()]
    rates = sum((np.abs(block.sum(axis=0)) for block in blocks), np.zeros(1)) / equation.mass.diagonal()
    rates = ranks.own(rates)
    return ranks.maximum(float(rates[np.isfinite(rates)].max(initial=0)))


def _is_semi_definite(matrix: Matrix) -> bool:
    if matrix.shape[0] > _LARGEST_FOR_EIGENVALUES:
        return bool((2 * matrix.diagonal().real >= abs(matrix).sum(axis=1) * (1 - 1e-12)).all())
    values = np.linalg.eigvalsh((matrix + matrix.T.conj()).toarray())
    return bool(values[0] >= -1e-12 * abs(values[-1]))


def _row_sums(equation: Equation, matrix: Matrix) -> float:
    return ranks.maximum(float(ranks.own(abs(matrix).sum(axis=1) / np.abs(equation.mass.diagonal())).max()))


def _capacities(equation: Equation) -> Iterator[list[tuple[Kernel, float]]]:
    """Yield the kernels of the field, and of each of its compartments, with their shares of its mass."""
    diagonals = [equation.full_mass(term.support).diagonal() for term in equation.memory]
    singles, mass = [each.node for each in equation.compartments.values()], equation.mass.diagonal()
    for nodes in (np.delete(ranks.own(np.arange(len(mass))), singles), *([node] for node in singles)):
        whole, *parts = ranks.total(np.array([each[nodes].sum() for each in (mass, *diagonals)])).tolist()
        shares = (part / whole for part in parts)
        yield [(term.kernel, share) for term, share in zip(equation.memory, shares, strict=True) if share]
