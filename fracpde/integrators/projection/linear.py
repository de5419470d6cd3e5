"""A linear system with constant matrices, whose data separate into space and time.

For each field i,

    Σ_j M_ij K_ij(∂t)(u_i − u0_i) + Σ_k A_ik u_k = Σ_l a_il(t) f_il,

and u_i = Σ_l b_il(t) d_il where it is prescribed. The sum over j may have terms on the flux, and decay.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from fracpde.arrays import Array, Matrix
from fracpde.system.constraints import Constraints
from fracpde.system.equation import Equation, System
from fracpde.system.projected import Separable, Separation
from fracpde.system.terms import Coupling, MemoryTerm, nodes_of


@dataclass(frozen=True)
class LinearField:
    """One field's equation."""

    equation: Equation
    memory: list[tuple[MemoryTerm, Matrix]]
    blocks: dict[int, Matrix]
    """The matrices A_ik, with the linear reactions in them."""
    loads: Separation
    values: Separation

    @property
    def constraints(self) -> Constraints:
        return self.equation.constraints

    def matrix(self, own: int, s: float) -> Matrix:
        """Return the field's own block in the Laplace domain."""
        return csr_array(sum((float(term.symbol(s)) * mass for term, mass in self.memory), self.blocks[own]))


def linear_fields(system: System) -> list[LinearField] | None:
    """Return the fields of the system, or None if it is not of this form."""
    fields = []
    for row, equation in enumerate(system.equations):
        if (field := _linear_field(equation, row)) is None:
            return None
        fields.append(field)
    return fields


def _linear_field(equation: Equation, row: int) -> LinearField | None:
    if not equation.is_linear:
        return None
    size, blocks = len(equation.initial), {row: equation.stiffness}

    def add(column: int, block: Matrix) -> None:
        blocks[column] = csr_array(blocks[column] + block if column in blocks else block)

    for term in equation.nonlinear:
        assert isinstance(term, Coupling)
        for column, block in term.blocks.items():
            add(column, block)
    load = _separated(equation.load, size)
    values = _separated(equation.constraints.values, len(equation.prescribed))
    if load is None or values is None:
        return None
    loads = [load]
    for reaction in equation.reactions:
        parts = reaction.linear_parts()
        assert parts
        mass = equation.full_mass(reaction.support)
        for column, slope in zip(reaction.reads, parts.slopes, strict=True):
            everywhere = np.zeros(size)
            everywhere[nodes_of(reaction.support)] = slope
            add(column, -mass @ diags_array(everywhere))
        weights = reaction.support.mass if reaction.support else equation.mass
        loads.append(Separation(csr_array(parts.given.shapes @ weights.T), parts.given.amplitudes))
    # The basis must hold the response to each impulse, so its shape comes last among those of the load.
    for impulses in equation.impulses:
        loads.append(Separation(csr_array(np.outer([0, 1], impulses.shape)), [lambda t: 0.0]))
    memory = [(term, equation.full_mass(term.support)) for term in equation.terms_with_memory]
    return LinearField(equation, memory, blocks, _total(loads), values)


def _separated(data: Callable[[float], Array] | None, size: int) -> Separation | None:
    if data is None:
        return Separation(csr_array((1, size)), ())
    return data.separated() if isinstance(data, Separable) else None


def _total(parts: Sequence[Separation]) -> Separation:
    constant = sum((part.shapes[:1] for part in parts[1:]), parts[0].shapes[:1])
    shapes = vstack([constant, *(part.shapes[1:] for part in parts)], format="csr")
    return Separation(shapes, [amplitude for part in parts for amplitude in part.amplitudes])
