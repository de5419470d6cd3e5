"""The error within an initial layer, where the controller accepts steps that are far from the tolerance."""

import math

import numpy as np

from fracpde.arrays import Array
from fracpde.support.saving import Saved

SHORTEST_AFTER_A_JUMP = 1e-9
"""As a share of t: the shortest first step after a jump, whose time is known only roughly."""
# An error fades at least with this power of the time since the jump; see `control/initial_layer.py`.
_FADING_EXPONENT = 2.0


class LayerError:
    """`error` is the relative error in the last step: its own, or what is left of those before it."""

    def __init__(self) -> None:
        self.error = self._jump = self._left = self._first_step = 0.0

    @property
    def follows_start(self) -> bool:
        return self._jump == 0

    @property
    def is_cut_short(self) -> bool:
        """Whether the first step could not be as short as the next output would have needed."""
        return 0 < self._first_step <= SHORTEST_AFTER_A_JUMP * self._jump

    def note_trial(self, error: float) -> None:
        """The step after a jump has no estimate. That of the next trial, of the same size, stands for it."""
        if self.error == math.inf:
            self._left = max(self._left, error)

    def accept(self, began: float, time: float, own: float) -> None:
        if own == math.inf:
            self.error, self._jump, self._left, self._first_step = own, began, 0.0, time - began
            return
        self.error = max(own, self._left)
        self._left = self.error * ((began - self._jump) / (time - self._jump)) ** _FADING_EXPONENT

    def save(self) -> dict[str, Array]:
        return {"numbers": np.array([self.error, self._jump, self._left, self._first_step])}

    def restore(self, saved: Saved) -> None:
        self.error, self._jump, self._left, self._first_step = saved.get("numbers", np.zeros(4)).tolist()
