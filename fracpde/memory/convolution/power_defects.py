"""By how much the convolution weights miss the derivative of t^σ: what the correction terms make up for.

A fast history cannot supply this. Its small relative error on the growing n^σ would soon exceed the
defect, which decays. So the first steps are summed directly, and the rest follow from the expansion of

    Σ_n z^n Σ_j ω_{n−j} j^σ = ω(z) [Γ(σ + 1) s^(−σ−1) + Σ_k ζ(−σ − k) (−s)^k / k!],   z = exp(−s),

about s = 0, where each power s^β stands for n^(−β−1) / Γ(−β). The first term is the exact derivative.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import factorial, gamma, rgamma, zeta

from fracpde.arrays import Array
from fracpde.memory.convolution.weights import Weights

# By then the other branch points of the BDF weights have died away; see weights.py.
_SUMMED_STEPS = 300
_TERMS = 12


class PowerDefects:
    """K(∂t) v − Σ_j ω_{n−j} v_j at step n, for v_j = j^σ and each exponent σ. The kernel is not tempered."""

    def __init__(self, weights: Weights, exponents: Sequence[float]) -> None:
        sigma, k = np.array(exponents, dtype=float)[:, None], np.arange(_TERMS)
        steps = np.arange(1.0, _SUMMED_STEPS + 1)
        omega = weights.first(_SUMMED_STEPS)
        self._early = -np.array([np.convolve(omega, row)[:_SUMMED_STEPS] for row in steps**sigma])
        regular = zeta(-sigma - k) * (-1.0) ** k / factorial(k)
        factors, powers = [], []
        for power in weights.kernel.powers:
            alpha, series = power.order, weights.near_one(power, _TERMS)
            singular = gamma(sigma + 1) * series * rgamma(sigma + 1 - alpha - k)
            self._early += singular[:, :1] * steps ** (sigma - alpha)
            # The terms below the weights' order vanish but for rounding.
            factors += [singular[:, weights.order :]]
            powers += [sigma - alpha - k[weights.order :]]
            factors += [np.array([np.convolve(series, row)[:_TERMS] for row in regular]) * rgamma(-alpha - k)]
            powers += [np.broadcast_to(-alpha - k - 1, regular.shape)]
        self._factors, self._powers = -np.hstack(factors), np.hstack(powers)

    def at(self, n: int) -> Array:
        if n <= _SUMMED_STEPS:
            return self._early[:, n - 1]
        return np.vecdot(self._factors, float(n) ** self._powers)
