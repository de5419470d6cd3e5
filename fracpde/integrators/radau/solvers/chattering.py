"""Recognises an iteration that goes back and forth across a jump of a reaction.

Where a reaction drops as its field rises, as where(u > 0, -1, 0) does, the equations of a step may have no
solution. No better Jacobian helps then, but the two sides enclose the true path.
"""

from collections.abc import Callable

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError
from fracpde.system.components import largest

_BISECTIONS = 36
# A row of the mass matrix gathers the jumps of several nodes, of which bisection keeps one.
_SHARE_OF_A_JUMP = 1 / 16


class ChatteringError(ComputationError):
    """The equations of a step have no solution, because a field rests on a jump of a reaction."""


def jumps_between(function: Callable[[Array], Array], first: Array, second: Array, weights: Array) -> bool:
    """Tell whether a function jumps on the line between two arguments. `weights` make its entries alike."""

    def size(values: Array) -> float:
        return largest(np.nan_to_num(np.abs(weights * values)))

    at_first, at_second = function(first), function(second)
    change = size(at_second - at_first)
    least = max(_SHARE_OF_A_JUMP * change, 1e-9 * size(at_first))
    for _ in range(_BISECTIONS):
        if not change > least:
            return False
        at_middle = function(middle := (first + second) / 2)
        before, after = size(at_middle - at_first), size(at_second - at_middle)
        if before > after:
            second, at_second, change = middle, at_middle, before
        else:
            first, at_first, change = middle, at_middle, after
    return change > least
