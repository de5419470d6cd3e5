"""The groups of unknowns that share an error scale."""

from typing import NamedTuple


class CompartmentNode(NamedTuple):
    """A node that holds a well-mixed volume and not the field. Its errors have a scale of their own."""

    node: int
    least_share: float
    """Its scale is at least this share of the field's, or it would chase the first traces that arrive."""
