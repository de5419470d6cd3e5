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

from fracpde.arrays import Array, Matrix
from fracpde.memory.kernel import Kernel
from fracpde.system.components import largest
from fracpde.system.derivatives.jacobian_bounds import jacobian_bounds
from fracpde.system.equation import Equation, System

# The exponent q. Diffusion smooths an early error. Reactions and changing data only dilute it.
_EXPONENT_OF_DIFFUSION, _GENERAL_EXPONENT = 4.0, 2.0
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
        self._lasting_rate = max(
            _lasting_rate(system, equation, equation.stiffness) for equation in equations
        )
        self._fluxes = [
            (term, e, _lasting_rate(system, e, e.full_mass(term.support)))
            for e in equations
            for term in e.flux_memory
        ]
        self._is_diffusion = not (
            self._lasting_rate
            or any(rate for _, _, rate in self._fluxes)
            or not system.has_only_matrices
            or any(term.kernel.order > 1 for e in equations for term in e.memory)
        )
        self._storage = list(_capacities(system))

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
        fluxes = [(term, own) for term, _, own in self._fluxes if own]
        if self._shows_every_step:
            # Then the first step is a result too, and its error is a few per cent of the change in it.
            stiffness = max(_row_sums(equation, equation.stiffness) for equation in self._system.equations)
            rate = (rate + stiffness + self._inertia(self._end)) * 0.03 / self._tolerance
            fluxes = [
                (term, _row_sums(e, e.full_mass(term.support)) * 0.03 / self._tolerance)
                for term, e, _ in self._fluxes
            ]
            halvings = _HALVINGS_FOR_EVERY_STEP
        length = wait
        for count in range(_MOST_HALVINGS if rate or fluxes else 0):
            of_fluxes = sum(own * float(term.kernel(1 / length)) for term, own in fluxes)
            inertia = self._inertia(length)
            # A step that does not resolve growth can even land on the wrong sign, so there is hardly a limit.
            if (inertia >= rate + of_fluxes or count >= halvings) and inertia >= growth:
                break
            length /= 2
        return Layer(start, length, self._exponent(start, length))

    def _inertia(self, time: float) -> float:
        """Return the least storage of any component at this time scale, per unit of mass."""
        inertia = np.atleast_1d(sum(float(kernel(1 / time)) * shares for kernel, shares in self._storage))
        return float(np.min(inertia[inertia > 0], initial=math.inf))

    def _exponent(self, start: float, length: float) -> float:
        """Data that behave like (t − t0)^β with β < 0 leave an error that fades with the power 1 + β only."""
        exponent = _EXPONENT_OF_DIFFUSION if self._is_diffusion else _GENERAL_EXPONENT
        for term, _, _ in self._fluxes:
            # The flux goes like (t − t0)^(α − 1), so an error in its coefficient fades with the power α.
            if term.changing and term.changing.reads:
                slope = math.log2(float(term.kernel(2 / length) / term.kernel(1 / length)))
                exponent = min(exponent, max(1 - slope, 0.1))
        for functional in self._system.data_functionals:
            late, middle, early = (functional(start + length * share) for share in (1, 1e-2, 1e-4))
            if abs(late - middle) + abs(middle - early) > self._tolerance * abs(late):
                exponent = min(exponent, _GENERAL_EXPONENT)
                if abs(early) > abs(middle) > abs(late) and abs(middle - early) > abs(late - middle) > 0:
                    power = math.log(abs((late - middle) / (middle - early)), 100)
                    exponent = min(exponent, max(1 + power, 0.1))
        return exponent


def _lasting_rate(system: System, equation: Equation, stiffness: Matrix) -> float:
    """Return a bound of the rate at which a matrix of the equation turns or amplifies its field."""
    free = np.ones(len(equation.initial))
    free[equation.prescribed] = 0
    if not system.is_on_mesh:  # A projected model has rows that only report what flows in.
        stiffness = csr_array(diags_array(free) @ stiffness @ diags_array(free))
    rate = _row_sums(equation, stiffness)
    if not (rate and equation.memory):
        return 0.0
    if any(term.kernel.order > 1 for term in equation.memory):
        return rate
    if not system.is_on_mesh and not _is_semi_definite(stiffness):
        return rate
    stiffness = equation.constraints.balanced(stiffness)
    turning = _row_sums(equation, (stiffness - stiffness.T.conj()) / 2)
    return turning if turning > 1e-12 * rate else 0.0


def _production_rate(equation: Equation, state: Array, t: float) -> float:
    """Return the rate of what general terms make or consume. Transport cancels in the sums of columns."""
    blocks = [block for term in equation.nonlinear for block in term.jacobian(state, t).values()]
    rates = sum((np.abs(block.sum(axis=0)) for block in blocks), np.zeros(1)) / equation.mass.diagonal()
    return largest(np.where(np.isfinite(rates), rates, 0))


def _is_semi_definite(matrix: Matrix) -> bool:
    if matrix.shape[0] > _LARGEST_FOR_EIGENVALUES:
        return bool((2 * matrix.diagonal().real >= abs(matrix).sum(axis=1) * (1 - 1e-12)).all())
    values = np.linalg.eigvalsh((matrix + matrix.T.conj()).toarray())
    return bool(values[0] >= -1e-12 * abs(values[-1]))


def _row_sums(equation: Equation, matrix: Matrix) -> float:
    return largest(abs(matrix).sum(axis=1) / np.abs(equation.mass.diagonal()))


def _capacities(system: System) -> Iterator[tuple[Kernel, Array]]:
    """Yield the kernel of each memory term, with its share of the mass of each component."""
    masses = np.array([equation.mass.diagonal() for equation in system.equations])
    whole = system.components.sums(masses)
    for row, equation in enumerate(system.equations):
        for term in equation.memory:
            own = np.zeros_like(masses)
            own[row] = equation.full_mass(term.support).diagonal()
            yield term.kernel, system.components.sums(own) / whole
