"""The corrected start, which keeps second order after rough initial data or a jump.

Two implicit steps come first, and the history takes the change in the first of them with an extra weight
(Jin, Li and Zhou's correction of BDF2). The next step extrapolates at first order, so that the penalty
terms telescope. The same sequence follows a jump of the data or a sudden stiffening of the reactions.
"""

from enum import Enum


class Phase(Enum):
    """Where the coming step stands. The values are stored in checkpoints."""

    FIRST = 1
    SECOND = 2
    THIRD = 3
    AFTER_IMPLICIT = 4
    """The start is over, but the last step was implicit because of stiffness."""
    REGULAR = 5
    WITHOUT_ITERATION = 6
    """An implicit step has failed, so all the remaining steps are semi-implicit."""

    @property
    def must_be_implicit(self) -> bool:
        return self in (Phase.FIRST, Phase.SECOND)

    @property
    def follows_implicit_step(self) -> bool:
        return self in (Phase.SECOND, Phase.THIRD, Phase.AFTER_IMPLICIT)

    @property
    def is_past_start(self) -> bool:
        return self.value > Phase.THIRD.value

    def after_implicit_step(self) -> "Phase":
        return Phase(min(self.value + 1, Phase.AFTER_IMPLICIT.value))
