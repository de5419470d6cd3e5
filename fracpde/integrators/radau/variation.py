"""How much each component varies, so that a datum does not loosen the tolerance.

A head of 1800 m that moves by 0.1 m must be as accurate as one that moves about zero. So where the size of a
component is far above the range that it has covered, the range takes its place.
"""

import numpy as np

from fracpde.arrays import Array
from fracpde.support.saving import Saved
from fracpde.system.components import Components

# The change from the size to the range begins where the one is this many times the other.
_LEAST_RATIO = 4.0
# Smaller variations are lost in the rounding of the size: as a share of it, and times the tolerance.
_LEAST_VARIATION, _RELATIVE_NOISE = 1e-6, 1e-11
# A transient that dies away is followed down to this share of the range, as a decay to zero would be.
_LEAST_REMAINDER = 1e-3


def without_datum(sizes: Array, ranges: Array, tolerance: float, remainders: Array | None = None) -> Array:
    """Return the scales of components that have these sizes and vary over these ranges."""
    blend = _LEAST_RATIO**2 * ranges * (ranges / (sizes + 1e-300))
    varied = ranges if remainders is None else np.clip(remainders, _LEAST_REMAINDER * ranges, ranges)
    share = np.clip(blend / (ranges + 1e-300), 0, 1)  # It reaches 1 where the blend takes over.
    noise = max(_LEAST_VARIATION, _RELATIVE_NOISE / tolerance) * sizes
    return np.minimum(sizes, np.maximum(np.maximum(varied + share * (ranges - varied), blend), noise))


class Variation:
    """Before the time `early`, a range counts as what it will be then if it keeps growing."""

    def __init__(self, components: Components, initial: Array, tolerance: float, early: float) -> None:
        self._components, self._tolerance, self._early = components, tolerance, early
        self._extremes, self._activity = components.extremes(initial.real), np.full(len(components), np.inf)
        self._growth, self.has_datum = 1.0, initial.dtype == float
        self._look_for_datum()

    def begin(self, t: float) -> None:
        """Prepare for a step that ends at this time."""
        self._growth = max(self._early / t, 1.0)

    def scales(self, state: Array) -> Array:
        extremes = self._components.extremes(state)
        ranges = self._growth * np.maximum(extremes, self._extremes).sum(axis=0)
        remainders = self._growth * np.maximum(extremes.sum(axis=0), self._activity)
        return without_datum(extremes.max(axis=0), ranges, self._tolerance, remainders)

    def accept(self, state: Array, slope: Array, t: float) -> None:
        """`slope` is the mean rate of change in the step. Times t, it tells what a transient has left."""
        self._extremes = np.maximum(self._extremes, self._components.extremes(state))
        self._activity = t * self._components.norms(slope)
        self._look_for_datum()

    def save(self) -> dict[str, Array]:
        return {"variation": np.vstack([self._extremes, self._activity])}

    def restore(self, saved: Saved) -> None:
        """A run from an earlier release goes on with its sizes."""
        self._extremes[:] = np.inf
        if "variation" in saved:
            self._extremes, self._activity = saved["variation"][:2], saved["variation"][2]
        self._look_for_datum()

    def _look_for_datum(self) -> None:
        """A range never shrinks, so once no component has a datum, none will have."""
        self.has_datum &= bool((self._extremes.max(axis=0) > _LEAST_RATIO * self._extremes.sum(axis=0)).any())
