"""The coefficients of Radau IIA, and the polynomials that go with them.

A step of length h is the interval 0 ≤ x ≤ 1. Its solution is the polynomial that takes the start's value
at x = 0 and satisfies the equation at the nodes c_i, of which the last is 1. The unknowns are the
increments Z_i = u(c_i) − u(0).
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre
from numpy.typing import ArrayLike

from fracpde.arrays import Array


class Overlap(NamedTuple):
    """What takes the increments of a step and of the one before it to a guess, and to an error estimate."""

    continuation: Array
    """Continues the old polynomial to the increments of the new step."""
    of_new: Array
    of_old: Array
    """of_new @ new − of_old @ old is the largest error of the new polynomial."""


class Tableau:
    """Radau IIA with an odd number of stages. Its order is 2 · stages − 1 at the ends of steps."""

    def __init__(self, stages: int) -> None:
        self.stages = stages
        nodes = np.sort((Legendre.basis(stages, [0, 1]) - Legendre.basis(stages - 1, [0, 1])).roots().real)
        nodes[-1] = 1.0
        self.nodes: Array = nodes
        self._powers = np.arange(1.0, stages + 1)
        self._monomials = np.linalg.inv(nodes[:, None] ** self._powers)
        self.derivative: Array = self._powers * nodes[:, None] ** (self._powers - 1) @ self._monomials
        """Takes the increments to the slopes at the nodes. It is the inverse of the Runge-Kutta matrix."""
        self.weights: Array = np.linalg.inv(self.derivative)[-1]
        """Takes values at the nodes to their mean over the step."""
        self.last: Array = np.eye(stages)[-1]
        self.leading: Array = self._monomials[-1]
        """Takes the increments to the coefficient of the highest power of x."""
        values, vectors = np.linalg.eig(self.derivative)
        order = np.argsort(np.abs(values.imag))
        self.eigenvalues: Array = values[order]
        """Those of `derivative`. The first is real."""
        self.eigenvectors: Array = vectors[:, order]
        self.inverse_eigenvectors: Array = np.linalg.inv(self.eigenvectors)
        self._roots = [0.0, *nodes.tolist()]
        self._peak = float(np.abs(Polynomial.fromroots(self._roots)(np.linspace(0, 1, 1001))).max())

        self.check_points: Array = (np.r_[0, nodes[:-1]] + nodes) / 2
        """Points between the nodes, at which the defect of the polynomial is sampled."""
        both = np.r_[nodes, self.check_points]
        self.projection_defect: Array = _projection(both, stages - 1, nodes) - np.eye(stages, 2 * stages)
        """Takes a function's values at the nodes and check points to Πf − f at the nodes, where Π is the
        L² projection onto the polynomials of degree stages − 1."""
        self.projected_power: Array = self.projection_defect @ both**stages
        """Πf − f at the nodes for f = x^stages."""
        points = np.array([0.25, 0.5, 0.75])
        self.bulge: Array = self.basis(points) - points[:, None] * self.basis(1.0)
        """Takes the increments to the polynomial's distances from its chord."""
        self.overlap = lru_cache(256)(self._overlap)
        self.lasting_part = lru_cache(16)(self._lasting_part)
        self._to_legendre = np.linalg.inv(legendre.legvander(2 * nodes - 1, stages - 1))

    def basis(self, x: ArrayLike) -> Array:
        """Return the weights that take the increments to u(x) − u(0), with a row for each x."""
        return np.asarray(x)[..., None] ** self._powers @ self._monomials

    def stage_basis(self, x: ArrayLike) -> Array:
        """Return the weights that interpolate values at the nodes alone, with a row for each x."""
        return legendre.legvander(2 * np.asarray(x) - 1, self.stages - 1) @ self._to_legendre

    def error_shape(self, x: float) -> float:
        """Return the size of the polynomial's error at x, relative to its largest within the step."""
        return abs(math.prod([x - root for root in self._roots])) / self._peak

    def fastest_decay(self, tolerance: float) -> float:
        """Return the least exp(−z) for which a step interpolates exp(−z x) to the tolerance."""
        degree = self.stages + 1
        return math.exp(-((tolerance * math.factorial(degree) / self._peak) ** (1 / degree)))

    def function(self, values: Array) -> Array:
        """Return the real matrices f(`derivative`), given f at the eigenvalues along the last axis."""
        return ((self.eigenvectors * values[..., None, :]) @ self.inverse_eigenvectors).real

    def _overlap(self, ratio: float) -> Overlap:
        """The new step is `ratio` times as long as the old one."""
        # The two are compared at the old step's last inner node, or nearer its end if the new one is short.
        back = (1 - self.nodes[-2]) / max(ratio, 1)
        end, shape = self.basis(1.0), self.error_shape(-back)
        return Overlap(
            self.basis(1 + ratio * self.nodes) - end,
            self.basis(-back) / shape,
            (self.basis(1 - back * ratio) - end) / shape,
        )

    def _lasting_part(self, x: float) -> Array:
        """Return the weights that take an error at the nodes to x, less its two highest Legendre terms.

        Those hold the pattern of the step's own defect, which does not accumulate.
        """
        return _projection(self.nodes, self.stages - 3, x)[0]


@cache
def radau_tableau(stages: int) -> Tableau:
    return Tableau(stages)


def _projection(points: Array, degree: int, x: ArrayLike) -> Array:
    """Interpolate at the points, drop the Legendre polynomials above this degree, and evaluate at x."""
    coefficients = np.linalg.inv(legendre.legvander(2 * points - 1, len(points) - 1))
    return legendre.legvander(2 * np.asarray(x) - 1, degree) @ coefficients[: degree + 1]
