"""What a run would cost on the mesh, in units of one solve with the work on its vector of a basis.

It rests on counts, never on a clock, so that a run can be repeated exactly. It may be off by a factor of 2.
"""

import math
from collections.abc import Sequence

import numpy as np

from fracpde.integrators.projection.check import shortest_time
from fracpde.integrators.projection.linear import LinearField
from fracpde.integrators.radau.control.stops import Stops

_FEWEST_STEPS, _STEPS_FOR_A_DECADE, _AT_TOLERANCE = 16, 6.3, 1e-3
_DECADES_OF_A_LAYER = 1.5
# A step takes a real and a complex solve, and its share of the factors. Memory adds the work on the modes.
_LOCAL_STEP, _STEP_WITH_MEMORY = 1.4, 2.5
_DOUBLING = 100
_WAVE_ORDER = 1.85


def cost_on_the_mesh(fields: Sequence[LinearField], stops: Stops, tolerance: float) -> float:
    decades = math.log10(stops.end / shortest_time(stops)) + _DECADES_OF_A_LAYER
    layer = _STEPS_FOR_A_DECADE * decades * (_AT_TOLERANCE / tolerance) ** 0.25
    steps = _FEWEST_STEPS + layer * (1 + len(stops.jumps) / 2) + len(stops.bends)
    is_local = all(term.kernel.is_local for field in fields for term, _ in field.memory)
    return steps * (_LOCAL_STEP if is_local else _STEP_WITH_MEMORY)


def affordable(cost: float, size: int) -> float:
    """Return how many vectors can be added to a basis of this size for this cost."""
    # The work on a vector grows with the basis. It is one unit at half of _DOUBLING vectors.
    start = size + _DOUBLING / 2
    return math.sqrt(start**2 + 2 * _DOUBLING * cost) - start


def carries_waves(fields: Sequence[LinearField], stops: Stops) -> bool:
    """Tell whether a memory law hardly damps the fastest changes that matter. No small basis holds those."""
    s = 1j / shortest_time(stops)
    orders = [2 / np.pi * np.angle(term.kernel(s)) for field in fields for term, _ in field.memory]
    return bool(np.abs(orders).max() > _WAVE_ORDER)
