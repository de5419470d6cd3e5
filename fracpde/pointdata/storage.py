"""A field's `storage`, with errors in the user's terms."""

from collections.abc import Callable
from typing import Self

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import ComputationError, InputError
from fracpde.model.resolved import FieldModel
from fracpde.pointdata.inverse import IncreasingFunction
from fracpde.pointdata.undershoot import UNDERSHOOT


class StorageFunction(IncreasingFunction):
    """The `NonlinearStorage` of the field `name`. `position` describes where an unknown lies."""

    reads: tuple[int, ...] = ()

    def __init__(
        self,
        name: str,
        function: Callable[[Array], Array],
        initial: Array,
        is_uniform: bool,
        position: Callable[[int], str],
    ) -> None:
        self._name, self._place, self._position = name, f"fields.{name}.storage", position
        super().__init__(function, initial, is_uniform)

    def given(self, fields: Array) -> Self:
        return self

    def check_start(self, u: Array) -> None:
        if fault := self._fault(u, 0.0):
            raise InputError(f"{self._place}: {fault}")

    def check(self, w: Array, t: float) -> None:
        if fault := self._fault(self.inverse(w), UNDERSHOOT):
            raise ComputationError(f"{self._place}: at t = {t:.6g} {fault}")

    def _fault(self, u: Array, slack: float) -> str | None:
        low, high = self.range
        margin = slack * ranks.maximum(np.abs(u).max())
        beyond = np.maximum(low - margin - u, u - high - margin * (high <= 0))
        if low < high and beyond.max() <= 0:
            return None
        name, worst = self._name, int(beyond.argmax() if low < high else u.argmax())
        where = self._position(worst)
        extent = f" It increases only from {low:.3g} to {high:.3g}." if low < high else ""
        return (
            f"it does not increase with {name}, or is undefined, at {name} = {u[worst]:.6g} at {where}."
            f"{extent} Give the amount that a unit of volume holds, which must rise with {name}, such as "
            f'"0.3*{name} + 2*{name}/(1 + {name})".'
        )


def require_own_field(model: FieldModel) -> None:
    for formula in (piece.entries[0] for piece in model.storage):
        if model.name not in formula.names:
            raise InputError(
                f"{formula.place}: it does not depend on {model.name}. Give the stored amount, "
                f'such as "0.3*{model.name}", or a capacity in its place.'
            )
