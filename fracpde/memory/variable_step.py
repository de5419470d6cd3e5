"""A memory term for steps of changing size.

Within each step u is a parabola, and the kernel is integrated against its slope exactly. The parabola
goes through the value one *present* step further back, interpolated if need be. So the leading
coefficient depends on the present step alone, and each size of step needs one matrix. At order 1 this
is BDF2 in quasi-constant steps.
"""

import numpy as np
from scipy.linalg.blas import get_blas_funcs
from scipy.special import exprel, hyp1f1

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.memory.exponentials import Exponentials, fit_exponentials, sample_times
from fracpde.memory.kernel import Kernel, Power
from fracpde.memory.modes import EXTENSION, require_within_horizon
from fracpde.saving import Savable, Saved, restore_parts, save_parts

# A mode that decays by this many e-folds in a step remembers only that step, and is not stored.
_FORGOTTEN = 36.0


class VariableMemory:
    """Terms of order up to 1 convolve u'. Higher ones convolve the slope of u' − rate."""

    def __init__(
        self, kernel: Kernel, initial: Array, rate: Array | None, shortest: float, end: float, accuracy: float
    ) -> None:
        # s (s + μ)^(α−1) = (s + μ) · s (s + μ)^(α−2)
        reduced = [power._replace(order=power.order - 1) for power in kernel.powers if power.order > 1]
        self._damping = Kernel(tuple(Power(a, w * shift, shift) for a, w, shift in reduced if shift))
        low = Kernel(kernel.up_to_first_order().powers + self._damping.powers)
        self._rate = np.zeros_like(initial) if rate is None else rate
        self._low = _Convolution(low, initial, shortest, end, accuracy)
        self._parts: dict[str, Savable] = {"low": self._low}
        self._has_inertia = bool(reduced)
        if self._has_inertia:
            self._parts["slope"] = self._slope = _Convolution(
                Kernel.of_order(1), initial, shortest, end, accuracy
            )
            self._parts["high"] = self._high = _Convolution(
                Kernel(tuple(reduced)), self._rate, shortest, end, accuracy
            )
        self._time = 0.0

    def leading(self, step: float) -> float:
        leading = self._low.leading(step)
        return (
            leading + self._high.leading(step) * self._slope.leading(step) if self._has_inertia else leading
        )

    def past(self, step: float) -> Array:
        past = self._low.past(step)
        if self._has_inertia:
            t = self._time + step
            past += self._high.leading(step) * self._slope_past(step) + self._high.past(step)
            past -= t * self._damping.moments(t)[0] * self._rate
        return past

    def append(self, u: Array, step: float) -> None:
        if self._has_inertia:
            self._high.append(self._slope.leading(step) * u + self._slope_past(step), step)
            self._slope.append(u, step)
        self._low.append(u, step)
        self._time += step

    def save(self) -> dict[str, Array]:
        return save_parts(self._parts) | {"time": np.array(self._time)}

    def restore(self, saved: Saved) -> None:
        restore_parts(self._parts, saved)
        self._time = float(saved["time"])

    def _slope_past(self, step: float) -> Array:
        past = self._slope.past(step)
        # Before t = 0 the field is taken to move at its initial rate, not to rest.
        return past if self._time else past - self._rate / 2


class _Convolution:
    """∫ k(t − s) u'(s) ds for orders up to 1, with k as a sum of exponentials outside the present step."""

    def __init__(self, kernel: Kernel, initial: Array, shortest: float, end: float, accuracy: float) -> None:
        self._kernel, self._end, self._horizon = kernel, end, EXTENSION * end
        self._modes = _fit_kernel(kernel, shortest, self._horizon, accuracy)
        # Rows: u, its last two changes, the bend of the last step's parabola, and the modes.
        self._rows = np.zeros((4 + len(self._modes.rates), len(initial)), initial.dtype)
        self._rows[0] = initial
        self._steps = (np.inf, np.inf)
        self._awake = 0
        self._known: tuple[tuple[float, ...], _StepCoefficients] | None = None

    def leading(self, step: float) -> float:
        return self._coefficients(step).leading

    def past(self, step: float) -> Array:
        return self._coefficients(step).past @ self._rows[: 4 + self._awake]

    def append(self, u: Array, step: float) -> None:
        rows, coefficients = self._rows, self._coefficients(step)
        awake = len(coefficients.decay)
        if awake > self._awake:
            rows[4 + self._awake : 4 + awake] = coefficients.waking @ rows[1:4:2]
        change = u - rows[0]
        rows[3] = change - coefficients.change_before @ rows[1:3]
        rows[2] = rows[1]
        rows[1] = change
        rows[0] = u
        if awake:
            modes = rows[4 : 4 + awake]
            modes *= coefficients.decay
            gemm = get_blas_funcs("gemm", (modes,))
            gemm(1.0, rows[1:4].T, coefficients.intake.T, beta=1.0, c=modes.T, overwrite_c=True)
        self._awake, self._steps = awake, (step, self._steps[0])

    def save(self) -> dict[str, Array]:
        return {
            "rows": self._rows[: 4 + self._awake].copy(),
            "steps": np.array(self._steps),
            "horizon": np.array(self._horizon),
            **self._modes._asdict(),
        }

    def restore(self, saved: Saved) -> None:
        self._horizon, self._modes = (
            float(saved["horizon"]),
            Exponentials(saved["rates"], saved["amplitudes"]),
        )
        if not self._kernel.is_local:
            require_within_horizon(self._end, self._horizon)
        self._rows = np.zeros((4 + len(self._modes.rates), self._rows.shape[1]), self._rows.dtype)
        self._rows[: len(saved["rows"])] = saved["rows"]
        self._awake = len(saved["rows"]) - 4
        self._steps = (float(saved["steps"][0]), float(saved["steps"][1]))
        self._known = None

    def _coefficients(self, step: float) -> "_StepCoefficients":
        key = (step, *self._steps)
        if self._known is None or self._known[0] != key:
            self._known = (key, _StepCoefficients(self._kernel, self._modes, self._awake, *key))
        return self._known[1]


class _StepCoefficients:
    """All that depends on the sizes of this step and the two before it."""

    def __init__(
        self, kernel: Kernel, modes: Exponentials, awake: int, step: float, last: float, before: float
    ) -> None:
        mean, weighted_mean = kernel.moments(step)
        of_bend = mean / 2 - weighted_mean
        self.leading = mean + of_bend
        # u_n − u(t_n − step) from the last two changes. Steps before the first are infinite.
        curve = step * (last - step) / (last + before) if np.isfinite(before) else 0.0
        self.change_before = np.array([(step + curve) / last, -curve / before])

        rates = modes.rates[modes.rates * step < _FORGOTTEN]
        self.decay = np.exp(-rates * step)[:, None]
        self.intake = np.insert(_response(rates * step), 1, 0.0, axis=1)
        self.waking = _response(rates[awake:] * last) if np.isfinite(last) else np.zeros((len(rates), 2))
        reach = np.zeros(max(awake, len(rates)))
        reach[: len(rates)] = modes.amplitudes[: len(rates)] * self.decay[:, 0]
        self.past = np.r_[-self.leading, -of_bend * self.change_before, 0.0, reach[:awake]]
        self.past[1:4:2] += reach[awake:] @ self.waking


def _response(decay: Array) -> Array:
    """What a step's change and bend add to modes that decay by exp(−decay) in it."""
    mean = exprel(-decay)
    return np.column_stack([mean, (mean - hyp1f1(2, 3, -decay)) / 2])


def _fit_kernel(kernel: Kernel, shortest: float, horizon: float, accuracy: float) -> Exponentials:
    if kernel.is_local:
        return Exponentials(np.empty(0), np.empty(0))
    times = sample_times(shortest, horizon)
    fractional = Kernel(tuple(power for power in kernel.powers if power.order < 1))
    if modes := fit_exponentials(times, kernel.in_time(times), fractional(1 / times), accuracy):
        return modes
    raise InputError(
        "time.tolerance: this memory law cannot be represented so accurately. "
        "Use a larger tolerance, or a step."
    )
