"""The kernels of a memory law without a mesh, whose orders and weights may depend only on time."""

from collections.abc import Callable

import numpy as np

from fracpde.arrays import Array
from fracpde.expressions.evaluation import bind
from fracpde.expressions.python_function import PythonFunction
from fracpde.memory.kernel import Kernel
from fracpde.memory.variable_order import VariableOrder
from fracpde.model import checks
from fracpde.model.laws.terms import law_of


def kernels_in_time(order: object, memory: object) -> tuple[Kernel, ...]:
    """Return the kernel of the constant terms, if there are any, and one for each term that changes."""
    law = law_of(order, memory, "")
    kernels = [Kernel.of_terms(law.powers, law.symbols)] * bool(law.powers or law.symbols)
    for term in law.varying:
        places = term.order[1], term.weight[1]
        functions = _in_time(*term.order), _in_time(*term.weight)
        place = places[not (callable(term.order[0]) or isinstance(term.order[0], str))]
        kernels.append(Kernel.of_variable_order(VariableOrder(*functions, term.tempering, places, place)))
    return tuple(kernels)


def _in_time(stated: object, place: str) -> Callable[[float], Array]:
    if callable(stated):
        function = PythonFunction(stated, place, ["t"], {})
        return lambda t: np.atleast_1d(function.entry((), *[t] * len(function.names)))
    text = stated if isinstance(stated, str) else repr(checks.number(stated, place))
    evaluate = bind(checks.expression(text, place, {}, variables=["t"]), {})
    return lambda t: np.atleast_1d(evaluate({"t": t}))
