"""Carries a basis from one run to the next, as in a fit. The unknowns must keep their order."""

from dataclasses import dataclass
from typing import NamedTuple

from fracpde.arrays import Array
from fracpde.integrators.projection.basis import Basis


class CheckedBases(NamedTuple):
    """A basis for each field. Nothing changes them any more."""

    bases: list[Basis]
    coarse_sizes: tuple[int, ...]
    """The sizes of the smaller model with which they were compared."""
    errors: Array


@dataclass
class BasisReuse:
    """A run starts from the `earlier` bases, and records in `used` those that it ends with, if it projects.

    If `frozen`, it takes them as they are, without a solve or a check, and it steps on the mesh if there are
    none. The result is then a smooth function of the parameters, which must be close to the earlier ones.
    """

    earlier: CheckedBases | None = None
    frozen: bool = False
    used: CheckedBases | None = None

    def again(self, frozen: bool) -> "BasisReuse":
        """Return the object for a run that is to start from the bases used."""
        return BasisReuse(self.used, frozen)
