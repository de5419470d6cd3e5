"""Starting weights, which make an approximation exact for chosen powers of t."""

from collections.abc import Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import warn
from fracpde.model.options.method import Method

_WORST_CONDITION = 1e8


class StartingWeights:
    """Turns an approximation's defects on t^σ, at unit steps, into cancelling weights of v_1 ... v_m."""

    def __init__(self, exponents: Sequence[float]) -> None:
        self.exponents = np.array(exponents, dtype=float)
        self.count = len(exponents)
        self._inverse = np.linalg.inv(_powers(exponents))

    def __call__(self, defects: Array) -> Array:
        return self._inverse @ defects

    def for_difference(self, n: int, order: int) -> Array:
        """The weights w for which the backward difference of this order at step n equals Σ w_j v_j."""
        now, last, before = (float(max(n - back, 0)) ** self.exponents for back in range(3))
        return self(now - last if order == 1 else now - 2 * last + before)

    def for_slope(self, n: int) -> Array:
        """The weights w for which v_n − v_{n−1} = τ v'(t_{n−1}) + Σ w_j v_j."""
        sigma = self.exponents
        return self(n**sigma - (n - 1.0) ** sigma - sigma * (n - 1.0) ** (sigma - 1))


def check_exponents(method: Method, order: float) -> None:
    """Warn of ill-conditioned weights, and of exponents outside the paper's conditions for stability."""
    q = method.penalty_order
    bounds = {"derivative": (order + method.weight_order, "order + weight_order")}
    if method.scheme != "implicit":
        bounds |= dict.fromkeys(("extrapolation", "penalty"), (q, "penalty_order"))
    for part, (bound, name) in bounds.items():
        exponents = getattr(method.exponents, part)
        if exponents and exponents[-1] >= bound:
            warn(
                f"method.corrections: the exponent {exponents[-1]:g} of the {part} is not below {name} = "
                f"{bound:g}, so its weights do not decay and stability is not assured. Leave it out."
            )
    for exponents in sorted({getattr(method.exponents, part) for part in bounds} - {()}):
        if (condition := np.linalg.cond(_powers(exponents))) > _WORST_CONDITION:
            warn(
                f"method.corrections: the weights for these {len(exponents)} exponents are ill-conditioned "
                f"(condition number {condition:.1e}), and rounding may spoil the result. "
                "Use fewer exponents, further apart."
            )


def _powers(exponents: Sequence[float]) -> Array:
    return np.arange(1.0, len(exponents) + 1) ** np.array(exponents, dtype=float)[:, None]
