"""Quadrature of a distributed order, which turns the integral over orders into a short sum.

The Gauss rule is built for the user's weight, so a narrow peak, a jump or a singularity in the weight
costs no accuracy and no more terms.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.support.gauss_rule import compressed_rule

_ORDERS = 28
_FIRST_PANELS = 16
_POINTS_A_PANEL = 21
_TOLERANCE = 1e-7


def gauss_rule(weight: Callable[[float], float], low: float, high: float, place: str) -> tuple[Array, Array]:
    """Return orders and weights, with a rule on each side of order 1, where the kernel changes its kind."""
    cuts = sorted({low, high, min(max(1.0, low), high)})
    rules = [_compressed(*_fine_rule(weight, *ends, place)) for ends in pairwise(cuts)]
    orders, weights = map(np.concatenate, zip(*rules, strict=True))
    return orders, weights


def _fine_rule(weight: Callable[[float], float], low: float, high: float, place: str) -> tuple[Array, Array]:
    """Return a composite Gauss rule of hundreds of points, on panels that resolve the weight."""
    from scipy.integrate import quad_vec

    edges = np.linspace(low, high, _FIRST_PANELS + 1)[1:-1]
    with np.errstate(all="ignore"):
        *_, found = quad_vec(weight, low, high, epsrel=_TOLERANCE, limit=400, points=edges, full_output=True)
    if not found.success:
        raise InputError(
            f"{place}: its integral from alpha = {low:g} to {high:g} does not converge. "
            "Give a bounded weight, or narrow the range of orders."
        )
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS_A_PANEL)
    halves = np.diff(found.intervals) / 2
    orders = (found.intervals[:, :1] + halves * (1 + nodes)).ravel()
    return orders, (halves * weights).ravel() * [weight(order) for order in orders.tolist()]


def _compressed(orders: Array, weights: Array) -> tuple[Array, Array]:
    """Replace a fine rule by the Gauss rule for the same weight."""
    kept = weights > 1e-30 * weights.max()
    orders, weights = orders[kept], weights[kept]
    if len(orders) <= _ORDERS:
        return orders, weights
    nodes, shares = compressed_rule(orders, weights, _ORDERS)
    return np.clip(nodes, orders.min(), orders.max()), shares
