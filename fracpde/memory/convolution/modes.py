"""The default history: a few real modes, advanced once in a block of steps."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from numpy.typing import DTypeLike

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.memory.convolution.exponentials import Exponentials, fit_exponentials, sample_times
from fracpde.memory.convolution.weights import Weights
from fracpde.support.saving import Saved

EXTENSION = 128
"""A history serves this many times the planned run, so that a finished run can be extended."""

_SHORTEST_HORIZON = 2**20
BLOCK = 16
_ACCURACY = 1e-10
# Fractional BDF weights carry a part that decays geometrically and may oscillate; it must fit in the window.
_WINDOWS = (8, 24, 40, 96, 192, 320)
_LAGS_BY_SERIES = 512
_COLUMNS_IN_CACHE = 1024
# From about here on, the linear solver has loaded numba anyway.
_COMPILED_SIZE = 16_000


class ExponentialSumHistory:
    """Σ_{j<n} ω_{n−j} v_j from a few dozen modes, a short window and one open block.

    A derivative is summed as Σ W_{n−j} (v_j − v_{j−1}) with the cumulative weights W, since a relative
    error in them is harmless where one in ω is amplified by cancellation. Beyond the window, W is a sum
    of exponentials. At the start of a block, one matrix product gives what all earlier values contribute
    to each of its steps. Each step then adds the block's own values, and its value takes the used row.
    """

    def __init__(self, weights: Weights, size: int, dtype: DTypeLike, steps: int) -> None:
        self._weights, self._steps = weights, steps
        self._horizon = horizon_in_steps(steps)
        window, modes = _fit_weights(weights, self._horizon)
        self._arrange(window, modes, size, dtype)
        self._filled = 0

    @property
    def vectors(self) -> int:
        return len(self._rows) * self._rows.itemsize // 8

    def past(self) -> Array:
        self._close_if_full()
        return self._within_block[self._filled] @ self._rows[-BLOCK:][: self._filled + 1]

    def append(self, value: Array) -> None:
        self._close_if_full()
        self._rows[self._filled - BLOCK] = value
        self._filled += 1

    def subtract_past(self, u: Array | None, initial: Array, leading: float, out: Array) -> None:
        """Append u − initial if there is a u. Then subtract `past` from `out`, and add leading · initial.

        Only for a history that `is_compiled`.
        """
        from fracpde.memory.convolution.mode_kernel import subtract_rows

        if u is not None:
            self._close_if_full()
            np.subtract(u, initial, out=self._rows[self._filled - BLOCK])
            self._filled += 1
        self._close_if_full()
        subtract_rows(self._within_block[self._filled], self._padded[-BLOCK:], leading, initial, out)

    def past_of_block(self) -> Array:
        """At the start of a block, return `past` for each of its steps as if all its values were zero."""
        self._close_if_full()
        return self._rows[-BLOCK:]

    def extend(self, values: Array) -> None:
        """After `past_of_block`: append the block's first values."""
        self._filled = len(values)
        self._rows[-BLOCK:][: self._filled] = values

    def save(self) -> dict[str, Array]:
        self._close_if_full()
        counts = {"filled": self._filled, "window": self._window, "horizon": self._horizon}
        arrays = {key: np.array(count) for key, count in counts.items()}
        return {"rows": self._rows.copy(), **self._modes._asdict(), **arrays}

    def restore(self, saved: Saved) -> None:
        self._horizon = int(saved["horizon"])
        require_within_horizon(self._steps * self._weights.step, self._horizon * self._weights.step)
        modes, rows = Exponentials(saved["rates"], saved["amplitudes"]), saved["rows"]
        self._arrange(int(saved["window"]), modes, rows.shape[1], rows.dtype)
        self._rows[:], self._filled = rows, int(saved["filled"])

    def _arrange(self, window: int, modes: Exponentials, size: int, dtype: DTypeLike) -> None:
        """The rows are [modes | window | block]; the modes stand at the time of the window's oldest row."""
        self._window, self._modes = window, modes
        omega = self._weights.first(window + BLOCK + 1)
        self._within_block = [np.r_[omega[k:0:-1], 1.0] for k in range(BLOCK)]
        ahead = np.arange(BLOCK)
        from_window = omega[window + ahead[:, None] - np.arange(window)]
        response = np.exp(-np.outer(modes.rates, ahead[::-1]))
        intake = np.pad(response, ((0, 0), (1, 0)))
        if _sums_increments(self._weights):
            from_window[:, 0] = -self._weights.cumulative(window + BLOCK)[window - 1 + ahead]
            intake -= np.pad(response, ((0, 0), (0, 1)))
        else:
            from_window[:, 0] = 0
        from_modes = modes.amplitudes * np.exp(-np.outer(window + ahead, modes.rates))
        parts = (np.exp(-BLOCK * modes.rates)[:, None], intake, np.hstack([from_modes, from_window]), window)
        count = len(modes.rates) + window + BLOCK
        self._close: Callable[[], None]
        self.is_compiled = size >= _COMPILED_SIZE and np.dtype(dtype) == float
        if self.is_compiled:
            from fracpde.memory.convolution.mode_kernel import BlockCloser, lined_rows

            self._padded = padded = lined_rows(count, size)
            self._rows, self._close = padded[:, :size], BlockCloser(*parts, padded)
        else:
            self._rows = np.zeros((count, size), dtype)
            self._close = partial(_close_with_numpy, *parts, self._rows)

    def _close_if_full(self) -> None:
        if self._filled == BLOCK:
            self._close()
            self._filled = 0


def _close_with_numpy(decay: Array, intake: Array, readout: Array, window: int, all_rows: Array) -> None:
    count = len(decay)
    for start in range(0, all_rows.shape[1], _COLUMNS_IN_CACHE):
        rows = all_rows[:, start : start + _COLUMNS_IN_CACHE]
        modes = rows[:count]
        modes *= decay
        modes += intake @ rows[count : count + BLOCK + 1]
        rows[count : count + window] = rows[-window:]
        np.matmul(readout, rows[:-BLOCK], out=rows[-BLOCK:])


def horizon_in_steps(steps: int) -> int:
    return max(_SHORTEST_HORIZON, EXTENSION * steps)


def require_within_horizon(end: float, horizon: float) -> None:
    if end > horizon * (1 + 1e-9):
        raise InputError(
            f"time.end: the history of the saved run is accurate as far as t = {horizon:g}, not to {end:g}. "
            "Choose an earlier end, or run again from the start."
        )


def _sums_increments(weights: Weights) -> bool:
    """The cumulative weights of an integral grow, but its own weights decay and do not cancel."""
    return weights.kernel.order >= 0


@lru_cache(maxsize=64)
def _fit_weights(weights: Weights, horizon: int) -> tuple[int, Exponentials]:
    increments = _sums_increments(weights)
    near = weights.cumulative(_LAGS_BY_SERIES) if increments else weights.first(_LAGS_BY_SERIES)
    for window in _WINDOWS:
        # Every lag just past the window, where an oscillation could slip between sparser samples.
        lags = np.union1d(window + np.arange(8), np.round(sample_times(window, horizon)))
        is_near = lags < _LAGS_BY_SERIES
        values = np.r_[near[lags[is_near].astype(int)], _far_weights(weights, lags[~is_near], increments)]
        # The size of the whole kernel at that lag: the weights themselves may pass through zero.
        scales = np.abs(weights.symbol(1 / lags)) / (1 if increments else lags)
        if modes := fit_exponentials(lags, values, scales, _ACCURACY):
            return window, modes
    raise InputError(
        "method.history: real modes cannot represent these weights accurately. "
        'Lower method.weight_order, or use history = "direct".'
    )


def _far_weights(weights: Weights, lags: Array, cumulative: bool, points: int = 28) -> Array:
    """Cauchy's integral of symbol(x) (1 − x)^(−n−1), on Weideman's Talbot contour scaled to each lag."""
    angles = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
    turn = 0.6407 * angles
    contour = -0.6122 + 0.5017 * angles / np.tan(turn) + 0.2645j * angles
    slope = 0.5017 * (1 / np.tan(turn) - turn / np.sin(turn) ** 2) + 0.2645j
    x = points * contour / lags[:, None]
    # NumPy's complex log1p loses the digits that matter at large lags.
    logarithm = x * np.polynomial.polynomial.polyval(x, 1 / np.arange(1.0, 20))
    integrand = weights.symbol(x) * np.exp((lags[:, None] + 1) * logarithm) * slope
    return 2 * (integrand / x if cumulative else integrand).imag.sum(axis=1) / lags
