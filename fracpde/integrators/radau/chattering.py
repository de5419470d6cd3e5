"""Recognises an iteration that goes back and forth across a jump of a reaction.

Where a reaction drops as its field rises, as where(u > 0, -1, 0) does, the equations of a step may have no
solution. No better Jacobian helps then, but the two sides enclose the true path.
"""

from collections.abc import Callable

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError

_BISECTIONS = 36
# A row of the mass matrix gathers the jumps of several nodes, of which bisection keeps one.
_SHARE_OF_A_JUMP = 1 / 16


class ChatteringError(ComputationError):
    """The equations of a step have no solution, because a field rests on a jump of a reaction."""


def jumps_between(function: Callable[[Array], Array], first: Array, second: Array, entry: int) -> bool:
    """Tell whether this entry of the flattened function jumps on the line between two arguments."""
    at_first, at_second = (function(x).flat[entry] for x in (first, second))
    least = _SHARE_OF_A_JUMP * abs(at_second - at_first)
    for _ in range(_BISECTIONS):
        middle = (first + second) / 2
        if not abs(at_second - at_first) > least or np.array_equal(middle, first):
            break
        at_middle = function(middle).flat[entry]
        if abs(at_middle - at_first) > abs(at_second - at_middle):
            second, at_second = middle, at_middle
        else:
            first, at_first = middle, at_middle
    return bool(abs(at_second - at_first) > max(least, 1e-9 * abs(at_first)))
