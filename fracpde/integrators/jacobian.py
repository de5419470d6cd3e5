"""The Jacobian of the right side, for Newton's method."""

from functools import singledispatch

import numpy as np
from scipy.sparse import block_array, csc_array, csr_array, diags_array

from fracpde.arrays import Array, Matrix
from fracpde.integrators.differences import finite, jacobian_columns, nodal_slopes
from fracpde.system import OdeSystem, System, nodes_of

_RELATIVE_STEP = 1e-7


@singledispatch
def jacobian(system: System, state: Array, t: float) -> Matrix:
    """Differentiate `RightSide` by the flattened state. Varying operators keep their present coefficients."""
    size, equations = state.shape[1], system.equations
    blocks = [[csr_array((size, size)) for _ in equations] for _ in equations]
    for i, reaction, j, slope in nodal_slopes(system, state, t, _RELATIVE_STEP):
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
    rows, values = [], []
    for column in jacobian_columns(system.equations[0].reactions[0], state, t, _RELATIVE_STEP):
        rows.append(np.flatnonzero(column))
        values.append(column[rows[-1]])
    starts = np.r_[0, np.cumsum([len(part) for part in rows])]
    return csr_array(
        csc_array((finite(np.concatenate(values)), np.concatenate(rows), starts), (state.size,) * 2)
    )
