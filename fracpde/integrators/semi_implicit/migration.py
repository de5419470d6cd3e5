"""Brings the saved state of a fixed step from an earlier format of checkpoint up to date."""

import re

import numpy as np

from fracpde.integrators.semi_implicit.start_up import Phase
from fracpde.support.saving import Saved

# The keys of format 1, as patterns, and what they are called now. The first match counts.
_FORMAT_1_KEYS = {
    r"pace\.": "controller.",
    r"stepper\.verdict\.turning": "integrator.stiffness.frequency",
    r"stepper\.verdict\.": "integrator.stiffness.",
    r"stepper\.ceiling": "integrator.bound",
    r"stepper\.(.*)opening": r"integrator.\1starting_values",
    r"stepper\.": "integrator.",
    r"guard\.looked": "integrator.splitting.checked_at",
    r"guard\.": "integrator.splitting.",
    r"": "integrator.",
}


def migrated(saved: Saved) -> Saved:
    """Return the state under today's keys."""
    if "stepper.counts" not in saved:
        return saved
    state = {_renamed(key): value for key, value in saved.items()}
    number, last_forced_implicit, was_implicit, can_iterate, implicit_steps = saved["stepper.counts"].tolist()
    if not can_iterate:
        phase = Phase.WITHOUT_ITERATION
    elif number <= last_forced_implicit:
        phase = (Phase.THIRD, Phase.SECOND, Phase.FIRST)[last_forced_implicit - number]
    else:
        phase = Phase.AFTER_IMPLICIT if was_implicit else Phase.REGULAR
    return state | {"integrator.counts": np.array([number, phase.value, implicit_steps])}


def _renamed(key: str) -> str:
    pattern = next(pattern for pattern in _FORMAT_1_KEYS if re.match(pattern, key))
    return re.sub(f"^{pattern}", _FORMAT_1_KEYS[pattern], key)
