"""A step from its request to its proposal, and the check that it stayed finite."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError
from fracpde.integrators.discontinuities import Jump
from fracpde.integrators.semi_implicit.operator import Reacted
from fracpde.integrators.semi_implicit.stiffness import Verdict
from fracpde.system import Step

Ceilings = Sequence[tuple[Array, ...]]
"""For each field and each of its varying operators, the coefficients that the constant matrix holds."""


class Stride(NamedTuple):
    """A step to take."""

    size: float
    time: float
    data_time: float
    """When the data are read: `time`, or just before it if they jump there."""
    jumps: Sequence[Jump] = ()


class Trial(NamedTuple):
    stride: Stride
    step: Step
    reacted: list[Reacted]
    verdict: Verdict
    ceilings: Ceilings
    is_implicit: bool
    restarts: bool
    """Whether something changed abruptly, so that there is nothing yet to extrapolate from."""


def not_finite(
    names: Sequence[str], values: Array | Sequence[Reacted], t: float, has_automatic_kappa: bool
) -> ComputationError:
    """The error for the first of these named values that is not finite."""
    pairs = zip(names, values, strict=True)
    name = next((name for name, part in pairs if not np.vdot(part, part).real < np.inf), "a field")
    advice = "Try a smaller step" if has_automatic_kappa else 'Try kappa = "auto" or a smaller step'
    return ComputationError(
        f"The solution stopped being finite at t = {t:g} ({name}). It may truly blow up, or a reaction may "
        f"be undefined there, as sqrt(u) is below 0. {advice}; a tolerance locates a blow-up."
    )
