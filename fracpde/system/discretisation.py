"""What a run needs of space."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

from fracpde.arrays import Array, Matrix
from fracpde.errors import InputError
from fracpde.expressions.reduction import Reduction
from fracpde.support.saving import Saved
from fracpde.system.equation import System
from fracpde.system.step import Step

_Grid = TypeVar("_Grid", covariant=True)


class Discretisation(Protocol[_Grid]):
    """A semi-discrete system, and the way from its states back to the user's terms.

    A class that inherits from this one gets the members that have a body in their simplest form.
    """

    @property
    def system(self) -> System: ...

    @property
    def grid(self) -> _Grid:
        """A `Mesh` if the values lie on nodes, or a `CellGrid` if on cells: one at each of its `points`."""

    @property
    def columns(self) -> list[str]:
        """The names of the columns of the series, without the time."""

    def observe(self, step: Step) -> list[float]:
        """Return the step's values in `columns`."""

    def values(self, state: Array) -> dict[str, Array]:
        """Return each field's values at the grid's points, as new arrays."""

    def at_points(self, points: Array, places: Iterable[str]) -> Matrix:
        """Return the matrix that takes a field's `values` to these points. Errors name their `places`."""

    @property
    def upwinding(self) -> dict[str, float]:
        """For each field with a flow, the share of the upwinding and its limiter, from 0 to 1."""
        return {}

    @property
    def peclet(self) -> dict[str, float]:
        """The largest cell Péclet number of each field with a flow, on a grid that cannot be refined."""
        return {}

    @property
    def keeps_volumes(self) -> bool:
        """Whether the mass matrices give the amounts at all times, as they do unless a water table moves."""
        return True

    def follow(self, step: Step) -> None:
        """Note each accepted step, and the first state, before it is observed."""
        return

    def save(self) -> dict[str, Array]:
        """Return what `follow` has gathered, for a checkpoint."""
        return {}

    def restore(self, saved: Saved) -> None:
        return

    def reduction(self, reduction: Reduction) -> Callable[[Step], float]:
        """Return the function that takes a step to this quantity."""
        raise InputError(
            f"{reduction.place}: this discretisation cannot compute it. Use a column of the series."
        )

    def frame(self, state: Array, t: float) -> dict[str, Array]:
        """Return the arrays of a frame: the fields, and any vectors, which have the shape (points, 3)."""
        return self.values(state)

    def ranges(self, state: Array) -> dict[str, list[float]]:
        """Return the least and the greatest value of each field."""
        return {name: [float(u.min()), float(u.max())] for name, u in self.values(state).items()}

    def errors(self, state: Array, t: float) -> dict[str, dict[str, float]]:
        """Return the "l2" and "max" errors of the fields that have an exact solution."""
        return {}

    def check_result(self, step: Step) -> None:
        """Warn of what the last step shows to be wrong."""
        return
