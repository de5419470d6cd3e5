"""Algebraic flux correction: it undoes as much of the upwinding's diffusion as makes no new extreme."""

from collections.abc import Callable, Mapping

import numpy as np

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.serial.limiter import limited_fluxes


class FluxLimiter:
    """A `FluxCorrection` for the field in `row`. `upwinding(state, t)` is the diffusion d_ij, or None."""

    def __init__(
        self,
        row: int,
        prescribed: Indices,
        upwinding: Callable[[Array, float], Matrix | None],
        reads: tuple[int, ...] = (),
    ) -> None:
        self._row, self._prescribed, self.upwinding = row, prescribed, upwinding
        self.reads = tuple(sorted({row, *reads}))

    def residual(self, state: Array, t: float) -> Array:
        if (upwinding := self.upwinding(state, t)) is None:
            return np.zeros_like(state[0])
        return -limited_fluxes(upwinding, state[self._row], self._prescribed)

    def exchange_rates(self, state: Array, t: float) -> Array:
        upwinding = self.upwinding(state, t)
        return np.zeros_like(state[0]) if upwinding is None else upwinding.sum(axis=1)

    def jacobian(self, state: Array, t: float) -> Mapping[int, Matrix]:
        return {}
