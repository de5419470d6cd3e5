"""The Jacobian of the right side, for Newton's method."""

from collections.abc import Iterator
from functools import singledispatch

import numpy as np
from scipy.sparse import block_array, csc_array, csr_array, diags_array

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.system.derivatives.differences import finite, jacobian_columns, reaction_slopes
from fracpde.system.equation import OdeSystem, System
from fracpde.system.terms import Reaction, nodes_of

RELATIVE_STEP = 1e-7


@singledispatch
def jacobian(system: System, state: Array, t: float) -> Matrix:
    """Differentiate `RightSide` by the flattened state. Varying operators keep their present coefficients."""
    size, equations = state.shape[1], system.equations
    blocks = [[csr_array((size, size)) for _ in equations] for _ in equations]
    for i, reaction, j, slope in slopes_of_reactions(system, state, t):
        everywhere = np.zeros(size)
        everywhere[nodes_of(reaction.support)] = finite(slope)
        blocks[i][j] = blocks[i][j] + equations[i].full_mass(reaction.support) @ diags_array(everywhere)
    for i, equation in enumerate(equations):
        for operator in equation.varying:
            blocks[i][i] = blocks[i][i] - operator.matrix(operator.coefficients(state, t))
        for term in equation.nonlinear:
            for j, block in term.jacobian(state, t).items():
                blocks[i][j] = blocks[i][j] - block
    return csr_array(block_array(blocks))


@jacobian.register
def _(system: OdeSystem, state: Array, t: float) -> Matrix:
    matrix = _of_right_side(system, state, t)
    for term in system.equations[0].nonlinear:
        matrix = matrix - term.jacobian(state, t)[0]
    return matrix


def _of_right_side(system: OdeSystem, state: Array, t: float) -> Matrix:
    if system.jacobian and np.isfinite((given := system.jacobian(state, t)).data).all():
        return given
    rows, values = [], []
    for column in jacobian_columns(system.equations[0].reactions[0], state, t, RELATIVE_STEP):
        rows.append(np.flatnonzero(column))
        values.append(column[rows[-1]])
    starts = np.r_[0, np.cumsum([len(part) for part in rows])]
    return csr_array(
        csc_array((finite(np.concatenate(values)), np.concatenate(rows), starts), (state.size,) * 2)
    )


def slopes_of_reactions(system: System, state: Array, t: float) -> Iterator[tuple[int, Reaction, int, Array]]:
    """Yield what `nodal_slopes` does, but exactly wherever a reaction has a finite derivative."""
    for i, equation in enumerate(system.equations):
        for reaction in equation.reactions:
            slopes = np.array(np.nan)
            if reaction.derivatives and reaction.reads:
                slopes = reaction.derivatives(state[:, nodes_of(reaction.support)], t)
            if not ranks.everywhere(np.isfinite(slopes).all()):
                secants = np.array(list(reaction_slopes(reaction, state, t, RELATIVE_STEP)))
                slopes = np.where(np.isfinite(slopes), slopes, secants)
            for j, slope in zip(reaction.reads, slopes, strict=True):
                yield i, reaction, j, slope
