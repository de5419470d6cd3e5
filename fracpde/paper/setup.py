"""The fixed step with the paper's own options: its start, correction terms, contours and higher orders."""

from collections.abc import Sequence

import numpy as np

from fracpde.errors import InputError, warn
from fracpde.integrators.interface import Stepper, Task, TimeMethod
from fracpde.integrators.semi_implicit.extrapolation import Extrapolation, RecentSteps
from fracpde.integrators.semi_implicit.setup import Variant, fixed_stepper
from fracpde.model import compatibility
from fracpde.model.options.method import Method, stated_keys
from fracpde.paper.characteristic import LinearScheme, largest_stable_step
from fracpde.paper.corrections import check_exponents
from fracpde.paper.estimates import PaperEstimate
from fracpde.paper.memory import CorrectedMemory
from fracpde.paper.starting_values import PaperIntegrator
from fracpde.system.equation import Equation, System
from fracpde.system.right_side import RightSide


def _applies(task: Task) -> bool:
    method = task.method
    has_contours = method.history in ("talbot", "hyperbola")
    has_own_scheme = method.scheme == "taylor" or method.weight_order > 2
    return has_contours or has_own_scheme or method.start_kind != "corrected"


def _build(task: Task) -> Stepper:
    _check_options(task.system, task.method)
    return fixed_stepper(task, Variant(CorrectedMemory, _extrapolation, PaperIntegrator))


def _extrapolation(right_sides: Sequence[RightSide], recent: RecentSteps, method: Method) -> Extrapolation:
    t = 0.0 if method.start_kind != "corrected" else recent.step
    if method.scheme == "taylor" or method.exponents.extrapolation or method.exponents.penalty:
        return PaperEstimate(right_sides, recent, t, method)
    return Extrapolation(right_sides, recent, t)


def _check_options(system: System, method: Method) -> None:
    kernels = [term.kernel for equation in system.equations for term in equation.memory]
    if any(kernel.is_tempered for kernel in kernels):
        compatibility.check(stated_keys(method), compatibility.TEMPERING)
    if (highest := max((kernel.order for kernel in kernels), default=1)) > 1:
        _check_wave(method, highest)
    check_exponents(method, min((kernel.order for kernel in kernels), default=1))
    # The paper gives each component of an ODE system its order, and the exponents of them all.
    if method.exponents.derivative and system.is_on_mesh:
        for equation in system.equations:
            _warn_of_several_orders(equation)


def _warn_of_several_orders(equation: Equation) -> None:
    """Parts that start like t^α and t^β mix all their powers, and the weights magnify those left out."""
    orders = {term.kernel.order for term in equation.memory if term.support}
    if len(orders) > 1:
        warn(
            f"method.corrections: {equation.name} has different orders, from {min(orders):g} to "
            f"{max(orders):g}, in different places. It then starts with more powers of t than corrections "
            "cover, and may be off by several per cent. Leave them out: the default start is more accurate."
        )


def _check_wave(method: Method, order: float) -> None:
    if min(method.exponents.derivative, default=np.inf) <= 1:
        raise InputError(
            f"method.corrections: an exponent of 1 or less does not go with the order {order:g}, whose "
            "solutions start like u0 + rate · t + t^order. Give only exponents above 1."
        )
    if method.weight_order > 2:
        one = np.ones((1, 1))
        test = LinearScheme(np.array([order]), -one, 0 * one, 0 * one, method.weights, method.weight_order, 2)
        if largest_stable_step(test) < np.inf:
            raise InputError(
                f"method.weight_order: {method.weight_order} does not go with the order {order:g}, at "
                "which these weights let some waves grow. Take a lower weight_order; 2 is always stable."
            )


PAPER = TimeMethod(_applies, _build)
