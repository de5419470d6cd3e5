"""Matrices on uniform grids, from products of the one-dimensional finite element ones."""

from functools import reduce

import numpy as np
from scipy.sparse import csr_array, diags_array, kron


def grid_matrices(*nodes, lengths=(1, 1, 1)):
    """Mass, stiffness and advection (along x) on a box with so many nodes along each side."""
    masses, stiffnesses = [], []
    for count, length in zip(nodes, lengths, strict=False):
        h, ones = length / (count - 1), np.ones(count - 1)
        cells = np.r_[1, 2 * ones[1:], 1]
        masses.append(diags_array([ones, 2 * cells, ones], offsets=[-1, 0, 1]) * h / 6)
        stiffnesses.append(diags_array([-ones, cells, -ones], offsets=[-1, 0, 1]) / h)

    def replacing(axis, factor):
        return csr_array(
            reduce(lambda a, b: kron(a, b, "csr"), [*masses[:axis], factor, *masses[axis + 1 :]])
        )

    slope = diags_array([-0.5, 0.5], offsets=[-1, 1], shape=masses[0].shape)
    stiffness = sum(replacing(axis, factor) for axis, factor in enumerate(stiffnesses))
    return replacing(0, masses[0]), stiffness, replacing(0, slope)


def prescribe(matrix, nodes):
    free = np.ones(matrix.shape[0])
    free[nodes] = 0
    return csr_array(diags_array(free) @ matrix @ diags_array(free) + diags_array(1 - free))


def renumbered(matrix, plan):
    return csr_array(matrix[plan.order][:, plan.order])


def solved(solver, rhs, guess=None):
    out = np.zeros_like(rhs) if guess is None else guess.copy()
    solver.solve(rhs.copy(), out)
    return out


def random_vector(size, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, size)
