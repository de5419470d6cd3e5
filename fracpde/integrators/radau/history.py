"""A memory term under collocation.

With D the tableau's derivative matrix, the modes  y_k' + λ_k y_k = u'  take the values

    Y_k = R_k (Z + y_k),    R_k = D (D + h λ_k)⁻¹,

at the nodes of a step. So the term is  K(D/h) Z + Σ_k w_k R_k y_k:  a small matrix times the increments,
plus a past that is known. The modes never enter a linear solve.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.radau.tableau import Tableau
from fracpde.memory.convolution.modes import require_within_horizon
from fracpde.memory.kernel import Kernel
from fracpde.memory.spectrum import Modes, transfer_matrix
from fracpde.support.saving import Saved, restore_parts, save_parts

_COLUMNS_IN_CACHE = 512
# From about here on, the linear solver has loaded numba anyway.
_COMPILED_SIZE = 8000
_SIZES_REMEMBERED = 64
# Modes for shorter steps are added two decades at a time.
_MARGIN = 100.0


class Band(NamedTuple):
    """The times that the modes resolve, and how accurately."""

    shortest: float
    horizon: float
    accuracy: float


class _Coefficients(NamedTuple):
    """What depends on the size of the step. The rows [y | Z] are multiplied from the left."""

    matrix: Array
    past: Array
    decay: Array
    intake: Array
    # The collocation defect of mode k is proportional to a_k = of_value_k y_k + of_increments_k · Z. It adds
    # to the error of the term and to that of the mode.
    defect_past: Array
    defect_matrix: Array
    defect_decay: Array
    defect_intake: Array
    # These are the factors of `matrix` and `defect_matrix`, by mode.
    responses: Array
    to_term: Array
    of_increments: Array


class CollocationHistory:
    """The modes of a kernel of order up to 1, and the estimate of their error."""

    nodal_keys = ("values", "errors")

    def __init__(self, kernel: Kernel, tableau: Tableau, band: Band, like: Array) -> None:
        self._kernel, self._tableau = kernel, tableau
        modes = self._modes_for(band)
        self._use(modes, band, np.zeros((len(modes.rates), len(like)), like.dtype))
        self._errors: Array | None = None

    def resolve(self, size: float) -> None:
        """Add faster modes if a step of this size needs them. That does not change the history."""
        if size >= self._band.shortest or not len(self._values):
            return
        band = self._band._replace(shortest=size / _MARGIN)
        modes = self._modes_for(band)
        transfer = transfer_matrix(self.modes.rates, modes.rates, self._band.shortest, band.horizon)
        self._use(modes, band, transfer @ self._values)
        self._errors = None if self._errors is None else transfer @ self._errors

    def matrix(self, size: float) -> Array:
        return self._coefficients(size).matrix

    def apply(self, size: float, increments: Array) -> Array:
        return self._coefficients(size).matrix @ increments

    def past(self, size: float) -> Array:
        return self._coefficients(size).past @ self._values

    def advance(self, size: float, increments: Array) -> None:
        if len(self._values):
            step = self._coefficients(size)
            _relax(self._values, step.decay, step.intake, increments)

    def error_past(self, size: float, increments: Array | None) -> Array:
        """Return the error of the term, but for `matrix` times the increments of the input's error.

        Without the `increments` of the input itself, the step's defect is left out.
        """
        step = self._coefficients(size)
        if self._errors is None:
            self._errors = np.zeros_like(self._values)
        past = step.past @ self._errors
        if increments is not None:
            past += step.defect_past @ self._values + step.defect_matrix @ increments
        return past

    def advance_error(self, size: float, increments: Array | None, error_increments: Array) -> None:
        """Call this after `error_past` and before `advance`."""
        assert self._errors is not None
        step = self._coefficients(size)
        if not len(self._values):
            return
        if increments is None:
            self._errors = step.decay * self._errors + step.intake @ error_increments
        else:
            both = np.concatenate([increments, error_increments])
            _relax(self._errors, step.defect_decay, step.defect_intake, both, self._values)

    def save(self) -> dict[str, Array]:
        saved = {"values": self._values.copy(), "band": np.array(self._band)}
        saved |= {key: np.array(part) for key, part in self.modes._asdict().items()}
        return saved if self._errors is None else saved | {"errors": self._errors.copy()}

    def restore(self, saved: Saved) -> None:
        modes = Modes(saved["rates"], saved["weights"], float(saved["slope"]))
        self._use(modes, Band(*saved["band"].tolist()), saved["values"].copy())
        self._errors = saved["errors"].copy() if "errors" in saved else None

    def require_horizon(self, end: float) -> None:
        if not self._kernel.is_local:
            require_within_horizon(end, self._band.horizon)

    def _modes_for(self, band: Band) -> Modes:
        return self._kernel.modes(*band)

    def _use(self, modes: Modes, band: Band, values: Array) -> None:
        self.modes, self._band, self._values = modes, band, values
        self._coefficients: Callable[[float], _Coefficients] = lru_cache(_SIZES_REMEMBERED)(
            partial(_coefficients, modes, self._tableau)
        )


class InertialHistory:
    """A kernel of order above 1:  low(s) (u − u0) + high(s) (u' − rate),  less the damping of t · rate."""

    nodal_keys = ("velocity", "low.values", "low.errors", "high.values", "high.errors")

    def __init__(self, kernel: Kernel, tableau: Tableau, band: Band, rate: Array) -> None:
        low, high, self._damping = kernel.split_at_first_order()
        self._tableau, self._rate = tableau, rate
        self._low, self._high = (CollocationHistory(part, tableau, band, rate) for part in (low, high))
        self._parts = {"low": self._low, "high": self._high}
        self._time, self._velocity, self._velocity_error = 0.0, rate.copy(), np.zeros_like(rate)

    def modes(self, s: Array) -> Array:
        return self._low.modes(s) + s * self._high.modes(s)

    def resolve(self, size: float) -> None:
        for part in self._parts.values():
            part.resolve(size)

    def matrix(self, size: float) -> Array:
        return self._low.matrix(size) + self._high.matrix(size) @ self._tableau.derivative / size

    def apply(self, size: float, increments: Array) -> Array:
        return self.matrix(size) @ increments

    def past(self, size: float) -> Array:
        past = self._low.past(size) + self._high.past(size)
        past -= self._high.matrix(size).sum(axis=1, keepdims=True) * self._velocity
        if self._damping.powers:
            times = (self._time + size * self._tableau.nodes).tolist()
            past -= np.outer([t * self._damping.mean(t) for t in times], self._rate)
        return past

    def advance(self, size: float, increments: Array) -> None:
        changes = self._velocity_increments(size, increments)
        self._low.advance(size, increments)
        self._high.advance(size, changes)
        self._time, self._velocity = self._time + size, self._velocity + changes[-1]

    def error_past(self, size: float, increments: Array | None) -> Array:
        changes = None if increments is None else self._velocity_increments(size, increments)
        past = self._low.error_past(size, increments) + self._high.error_past(size, changes)
        return past + self._high.matrix(size) @ self._velocity_error_past(changes)

    def advance_error(self, size: float, increments: Array | None, error_increments: Array) -> None:
        changes = None if increments is None else self._velocity_increments(size, increments)
        errors = self._tableau.derivative @ error_increments / size + self._velocity_error_past(changes)
        self._low.advance_error(size, increments, error_increments)
        self._high.advance_error(size, changes, errors)
        self._velocity_error = self._velocity_error + errors[-1]

    def save(self) -> dict[str, Array]:
        own = {"time": np.array(self._time), "velocity": np.array([self._velocity, self._velocity_error])}
        return save_parts(self._parts) | own

    def restore(self, saved: Saved) -> None:
        restore_parts(self._parts, saved)
        self._time, (self._velocity, self._velocity_error) = float(saved["time"]), saved["velocity"]

    def require_horizon(self, end: float) -> None:
        for part in self._parts.values():
            part.require_horizon(end)

    def _velocity_increments(self, size: float, increments: Array) -> Array:
        return self._tableau.derivative @ increments / size - self._velocity

    def _velocity_error_past(self, changes: Array | None) -> Array:
        leading = np.zeros_like(self._velocity) if changes is None else self._tableau.leading @ changes
        return -np.outer(self._tableau.projected_power, leading) - self._velocity_error


History = CollocationHistory | InertialHistory


def history_of(kernel: Kernel, tableau: Tableau, band: Band, rate: Array) -> History:
    """Return the empty history of a memory term. `rate` is u'(0) at its nodes."""
    return (InertialHistory if kernel.order > 1 else CollocationHistory)(kernel, tableau, band, rate)


def _coefficients(modes: Modes, tableau: Tableau, size: float) -> _Coefficients:
    weights, eigenvalues, power = modes.weights, tableau.eigenvalues, tableau.projected_power
    scaled = size * modes.rates[:, None]
    responses = tableau.function(eigenvalues / (eigenvalues + scaled))
    # For a slow mode R_k is close to the identity, and the difference is what matters.
    losses = tableau.function(scaled / (eigenvalues + scaled))
    of_value, of_increments = -losses.sum(axis=2) @ tableau.leading, tableau.leading @ responses
    to_term, to_mode = (responses @ power).T * weights, -(losses[:, -1] @ power)[:, None]
    decay = 1 - losses[:, -1].sum(axis=1, keepdims=True)
    return _Coefficients(
        matrix=np.tensordot(weights, responses, 1) + modes.slope / size * tableau.derivative,
        past=responses.sum(axis=2).T * weights,
        decay=decay,
        intake=responses[:, -1].copy(),
        defect_past=to_term * of_value,
        defect_matrix=to_term @ of_increments,
        defect_decay=np.hstack([decay, to_mode * of_value[:, None]]),
        defect_intake=np.hstack([to_mode * of_increments, responses[:, -1]]),
        responses=responses,
        to_term=to_term,
        of_increments=of_increments,
    )


def _relax(modes: Array, decay: Array, intake: Array, inputs: Array, others: Array | None = None) -> None:
    """modes ← decay[:, 0] · modes + decay[:, 1] · others + intake @ inputs"""
    size = modes.shape[1]
    if size >= _COMPILED_SIZE and modes.dtype == float:
        from fracpde.memory.relaxation_kernel import relax

        relax(modes, decay, intake, tuple(np.ascontiguousarray(inputs)), others)
        return
    for start in range(0, size, _COLUMNS_IN_CACHE):
        columns = slice(start, start + _COLUMNS_IN_CACHE)
        part = modes[:, columns]
        part *= decay[:, :1]
        part += intake @ inputs[:, columns]
        if others is not None:
            part += decay[:, 1:] * others[:, columns]
