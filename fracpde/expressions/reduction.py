"""A formula that is reduced over space to one number."""

from collections.abc import Mapping
from dataclasses import dataclass

from fracpde.expressions.formula import Formula


@dataclass(frozen=True)
class Reduction:
    """The "integral", "mean", "max" or "min" of a formula `over` a region, a boundary, or else the body."""

    kind: str
    formula: Formula
    over: str | None
    gradients: Mapping[str, tuple[str, int]]
    """For each name in the formula such as u_x, the field and the axis."""
    place: str
