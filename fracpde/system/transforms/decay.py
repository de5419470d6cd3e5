"""Decay of all that a field holds, mobile or trapped, in ordinary time: each K(s) becomes K(s + k)."""

from dataclasses import replace

import numpy as np

from fracpde.system.equation import Equation
from fracpde.system.terms import MemoryTerm, nodes_of


def with_decay(equation: Equation, rate: float) -> Equation:
    """Return the equation with this rate of decay. Its single nodes hold other things than the field."""
    if not rate:
        return equation
    memory = [replace(term, decay=rate) if is_of_field(equation, term) else term for term in equation.memory]
    flux_memory = [replace(term, decay=rate) for term in equation.flux_memory]
    return replace(equation, memory=tuple(memory), flux_memory=tuple(flux_memory))


def is_of_field(equation: Equation, term: MemoryTerm) -> bool:
    """Tell whether the term stores the field, and not the content of a single node."""
    nodes = nodes_of(term.support)
    return isinstance(nodes, slice) or not np.isin(nodes, [n for n, _ in equation.singles.values()]).any()
