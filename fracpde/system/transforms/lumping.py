"""Lumps the masses where the cells are too coarse for a consistent mass to keep a field within its data.

A step's matrix is  r M + A,  with r the rate of storage and reaction. It keeps signs only while the negative
couplings of A outweigh the positive ones of r M, which on a line means r h² ≤ 6 D. Beyond that, a layer
thinner than a cell makes the field oscillate, and a stiff reaction or a dry soil amplifies that. Such nodes
move their couplings onto the diagonal, which keeps all integrals. Elsewhere nothing changes.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.errors import ComputationError
from fracpde.system.components import largest
from fracpde.system.derivatives.jacobian_bounds import jacobian_bounds
from fracpde.system.equation import Equation, System
from fracpde.system.terms import Support

# Lumping sets in gradually between these values of r m_ii / a_ii, so that results are continuous in the
# parameters. On a line, signs are lost at 2.
_ONSET, _FULL_LUMPING = 1.0, 2.0
# A field that spreads this many times as fast at one value as at another forms fronts, on any mesh.
_FRONT_CONTRAST = 10.0
_SAMPLES_OF_THE_RANGE, _INSET = 40, 1e-9
_TIMES_OF_THE_DATA = (1e-3, 0.37, 1.0)


@np.errstate(all="ignore")
def with_lumping(system: System, duration: float, names: Collection[str]) -> System:
    """Return the system for a run of this length, or the same object if its cells resolve these fields."""
    rows = [row for row, each in enumerate(system.equations) if each.name in names and _can_be_lumped(each)]
    if not rows:
        return system
    times = [share * duration for share in _TIMES_OF_THE_DATA] if np.isfinite(duration) else [0.0]
    initial = system.initial_state()
    states = [system.with_prescribed(initial, t) for t in times]
    damping = np.max(
        [jacobian_bounds(system, *pair).strongest for pair in zip(states, times, strict=True)], 0
    )
    equations = list(system.equations)
    for row in rows:
        equation = equations[row]
        # A linear exchange between fields makes no layer, however fast it is.
        reaction = 0 if equation.is_linear and equation.reads - {row} else damping[row]
        rates = reaction * equation.mass.diagonal() + _storage(equation, initial[row], duration)
        transport = np.max([_transport(equation, initial, t, duration) for t in times], 0)
        contrast = _contrast(system, row, times[-1], duration)
        excess = np.fmax(rates / transport, contrast / _FRONT_CONTRAST)
        shares = np.clip(np.nan_to_num((excess - _ONSET) / (_FULL_LUMPING - _ONSET)), 0, 1)
        ranks.update_ghosts(shares)
        equations[row] = lumped(equation, shares) if largest(shares) else equation
    is_same = all(new is old for new, old in zip(equations, system.equations, strict=True))
    return system if is_same else replace(system, equations=tuple(equations))


def lumped(equation: Equation, shares: Array) -> Equation:
    """Move each entry of each mass matrix onto the diagonal, by the larger share of its two nodes."""

    def moved(support: Support) -> Support:
        entries, nodes = support.mass.tocoo(), np.arange(len(shares))[support.nodes]
        parts = entries.data * np.maximum(shares[entries.row], shares[nodes[entries.col]])
        places = np.r_[entries.row, nodes[entries.col]], np.r_[entries.col, entries.col]
        mass = csr_array((np.r_[entries.data - parts, parts], places), entries.shape)
        mass.eliminate_zeros()
        return Support(support.nodes, mass)

    return equation.with_masses(moved)


def lumped_nodes(mass: Matrix) -> Array:
    """Tell for each node whether its row holds the diagonal alone."""
    return np.diff(mass.indptr) == 1


def _can_be_lumped(equation: Equation) -> bool:
    """Waves have no maximum principle, and the negative masses of degree 2 cannot be moved."""
    is_wave = any(term.kernel.order > 1 for term in equation.memory)
    return (
        not is_wave
        and ranks.anywhere(not lumped_nodes(equation.mass).all())
        and ranks.everywhere(equation.mass.data.min() >= 0)
    )


def _storage(equation: Equation, u: Array, duration: float) -> Array:
    terms = (
        float(term.symbol(1 / duration).real) * equation.full_mass(term.support).diagonal()
        for term in equation.memory
    )
    return sum(terms, np.zeros(len(u))) / _mobile_share(equation, u)


def _contrast(system: System, row: int, t: float, duration: float) -> Array:
    """Return by what factor diffusivity over capacity differs between the ends of the data's range."""
    equation = system.equations[row]
    operators = [*equation.varying, *(term.changing for term in equation.flux_memory)]
    if not (equation.storage or any(operator and operator.reads for operator in operators)):
        return np.zeros(system.nodes)
    initial, count = system.initial_state(), _SAMPLES_OF_THE_RANGE if system.data_functionals else 1
    states = (system.with_prescribed(initial, time) for time in np.linspace(t, 1e-3 * t, count).tolist())
    highest, lowest = np.max([system.blocks.extremes(each) for each in chain([initial], states)], axis=0) * [
        [1],
        [-1],
    ]
    speeds = []
    for levels in (
        highest,
        lowest + _INSET * (highest - lowest),
    ):  # Zero itself has no size for a difference.
        state = np.repeat(levels[:, None], system.nodes, axis=1)
        speeds.append(_transport(equation, state, t, duration) * _mobile_share(equation, state[row]))
    ratios = np.nan_to_num(np.maximum(*speeds) / np.minimum(*speeds))
    return np.where(np.isfinite(speeds).all(axis=0), ratios, 0)


def _mobile_share(equation: Equation, u: Array) -> Array | float:
    """Return du/dw, where w is what is stored."""
    return equation.storage.inverse_slope(equation.storage.stored(u)) if equation.storage else 1.0


def _transport(equation: Equation, state: Array, t: float, duration: float) -> Array:
    """Return the rate of exchange with the neighbours. Unlike the diagonal, it counts advection too."""
    try:
        with ranks.together():
            matrices = [operator.matrix(operator.coefficients(state, t)) for operator in equation.varying]
            matrices += [block for term in equation.nonlinear for block in term.jacobian(state, t).values()]
            matrices += [_remembered_flux(equation, state, t, duration)] if equation.flux_memory else []
    except ComputationError:  # The run will report that at its time.
        return np.full(state.shape[1], np.inf)
    return np.sum([abs(matrix).sum(axis=1) for matrix in (equation.stiffness, *matrices)], axis=0) / 2


def _remembered_flux(equation: Equation, state: Array, t: float, duration: float) -> Matrix:
    """Return the matrix of the terms on the flux, for a change over this duration."""
    total = csr_array(equation.mass.shape)
    for term in equation.flux_memory:
        support = term.support
        if support and term.changing:
            support = replace(support, mass=term.changing.matrix(state, t))
        total = total + float(term.symbol(1 / duration).real) * equation.full_mass(support)
    return total
