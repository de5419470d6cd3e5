"""What one run hands to the next of a study, so that results are smooth functions of the parameters."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np


class RecordedStep(NamedTuple):
    size: float
    lands: bool
    """Whether it ends on a stop: a jump or a bend of the data, or the end."""


@dataclass(frozen=True)
class WarmStart:
    """A run that is given one, even an empty one, does not estimate its accumulated error.

    Studies use only the methods. The fields are for the integrators.
    """

    steps: tuple[RecordedStep, ...] = ()
    slack: float = 1.0
    bases: object = None
    """Those of a projection. The unknowns must keep their order."""
    is_frozen: bool = False

    @property
    def step_count(self) -> int:
        return len(self.steps)

    @property
    def has_basis(self) -> bool:
        return self.bases is not None

    def with_slack(self, slack: float) -> "WarmStart":
        """The steps are repeated until one fails, errs by `slack` tolerances, or misses a stop by much."""
        return replace(self, slack=slack)

    def with_basis_of(self, other: "WarmStart | None", frozen: bool = False) -> "WarmStart":
        """A run extends the basis where it must. If `frozen`, it takes the basis, or its lack, unchecked.

        Without a basis, the result is small enough to be sent to another process.
        """
        return replace(self, bases=other and other.bases, is_frozen=frozen)

    def has_steps_of(self, other: "WarmStart") -> bool:
        """Steps that follow a moving jump of the data may differ a little."""
        own, others = ([step.size for step in each.steps] for each in (self, other))
        return len(own) == len(others) and np.allclose(own, others, rtol=0.2, atol=0)
