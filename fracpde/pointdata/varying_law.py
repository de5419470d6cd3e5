"""A term of a memory law whose order or weight depends on position or time.

By position, s^α is interpolated in α:  s^α(x) ≈ Σ_j ℓ_j(α(x)) s^α_j.  That gives terms of constant order with
the mass matrices ∫ ℓ_j(α) u v, so all that works for a sum of orders works for it.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.expressions.formula import Formula
from fracpde.memory.kernel import Kernel
from fracpde.memory.variable_order import VariableOrder
from fracpde.model.resolved import VaryingTerm
from fracpde.pointdata.sample import Sample, refusal

_WIDEST_PANEL, _MOST_NODES = 0.1, 7
_ACCURACY, _LOGARITHM = 1e-7, 10.0
"""The interpolant has this relative error where |log s| is no larger than that."""


def require_in_range(
    formula: Formula, values: Array, position: Callable[[int], str], *, is_order: bool
) -> None:
    """Check the values of an order or of a weight."""
    if (is_bad := (values < 0) | (is_order & (values > 2))).any():
        finding = f"is {values.flat[is_bad.argmax()]:.6g} at {position(int(is_bad.argmax()))}"
        remedy = "Keep it between 0 and 2." if is_order else "Keep it 0 or more."
        raise refusal(formula.place, finding, None, remedy)


def interpolated_orders(
    term: VaryingTerm, orders: Array, weights: Array
) -> Iterator[tuple[float, Array, Callable[[Array, Array], Array]]]:
    """From the term's values at points, yield each constant order α_j, whether it acts at each point, and the
    function from orders and weights to its density weight · ℓ_j."""
    orders = _rounded(orders)
    if not (term.tempering or orders.all()):
        raise InputError(
            f"{term.order.place}: it is 0 in some cells, which needs a tempering. Keep it above 0."
        )
    is_used = weights > 0
    # Orders above 1 also act on the initial rate, so no panel reaches across 1.
    for side in (orders[is_used & (orders <= 1)], orders[is_used & (orders > 1)]):
        lowest, highest = ranks.minimum(side.min(initial=np.inf)), ranks.maximum(side.max(initial=-np.inf))
        if lowest > highest:
            continue
        edges = np.linspace(lowest, highest, math.ceil((highest - lowest) / _WIDEST_PANEL - 1e-6) + 1)
        for low, high in pairwise([np.nextafter(lowest, -1), *edges[1:-1], highest]):
            inside = is_used & (orders > low) & (orders <= high)
            found = np.unique(orders[inside])  # Beyond a few of them, only their range matters.
            found = np.unique(np.concatenate(ranks.gathered(np.r_[found[:_MOST_NODES], found[-1:]])))
            nodes = _nodes(found) if len(found) else found
            for j, node in enumerate(nodes.tolist()):
                yield node, inside, partial(_density, low, high, nodes, j)


def _rounded(orders: Array) -> Array:
    """Rounding errors must not turn an order of 1 into that of a wave."""
    return np.round(orders, 13)


def _nodes(orders: Array) -> Array:
    """Return Chebyshev points for these sorted orders, or the orders themselves if they are no more."""
    radius = (orders[-1] - orders[0]) / 2
    errors = {n: 2 * (radius * _LOGARITHM / 2) ** n / math.factorial(n) for n in range(1, _MOST_NODES)}
    count = min((n for n, error in errors.items() if error <= _ACCURACY), default=_MOST_NODES)
    if len(orders) <= count:
        return orders
    return orders[0] + radius * (1 - np.cos((np.arange(count) + 0.5) * np.pi / count))


def _density(low: float, high: float, nodes: Array, j: int, order: Array, weight: Array) -> Array:
    order = _rounded(order)
    density = weight * ((order > low) & (order <= high))
    for other in np.delete(nodes, j):
        density = density * (order - other) / (nodes[j] - other)
    return density


def is_uniform(term: VaryingTerm) -> bool:
    return term.order.names | term.weight.names == {"t"}


def kernel_in_time(term: VaryingTerm, sample: Sample) -> Kernel:
    """Return the kernel of a term that changes with time. One point serves if the term `is_uniform`."""

    def in_time(formula: Formula) -> Callable[[float], Array]:
        function = sample.bind(formula)
        return lambda t: function({"t": np.float64(t)})

    places = term.order.place, term.weight.place
    law = VariableOrder(
        in_time(term.order), in_time(term.weight), term.tempering, places, term.place_in_time, sample.position
    )
    return Kernel.of_variable_order(law)
