"""The kinds of key that a field can have. `Field` declares each key as one of these."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, Literal, NamedTuple

from fracpde.model.checks import Parameters


class KeyRule(NamedTuple):
    """What a coefficient may depend on, and which values it may take."""

    reads_time: bool = False
    reads_fields: bool = False
    rank: Literal["scalar", "vector", "pair", "scalar or matrix"] = "scalar"
    non_negative: bool = False
    covers_mesh: bool = False
    at_start: bool = False
    """If this is set, t means 0, so that an exact solution can serve as the initial value."""


def coefficient(**rule: Any) -> Any:
    """Declare a key whose value may vary in space and by region. The arguments are those of `KeyRule`."""
    return field(default=None, metadata={"rule": KeyRule(**rule)})


def setting(check: Callable[[object, str, Parameters], object]) -> Any:
    """Declare a key that needs no mesh. `check(value, place, parameters)` returns its plain value."""
    return field(default=None, metadata={"check": check})


RATE = KeyRule(reads_time=True, reads_fields=True)
"""The rule of a well's rate and of a cross-diffusivity."""
BOUNDARY = {
    "value": KeyRule(reads_time=True),
    "flux": RATE,
    "transfer": RATE._replace(non_negative=True),
    "incoming": KeyRule(reads_time=True),
    "outflow": KeyRule(),
    "ambient": RATE,
    "compartment": KeyRule(),
    "partition": KeyRule(),
    "permeability": RATE._replace(non_negative=True),
}
