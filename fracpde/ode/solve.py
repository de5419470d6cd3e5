"""The entry point for ODE systems, and its result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.backends.serial.backend import SerialBackend
from fracpde.errors import InputError, collect_warnings
from fracpde.integrators.run import Run
from fracpde.methods import start_run
from fracpde.model import compatibility
from fracpde.model.options.method import Method, circumstances, stated_keys
from fracpde.model.options.schedule import Schedule
from fracpde.ode.arguments import (
    Operator,
    RightSide,
    finite_numbers,
    kernels_of,
    output_times,
    with_arguments,
)
from fracpde.ode.system import checked_jacobian, ode_system
from fracpde.support.limits import require_memory


@dataclass(frozen=True, eq=False)
class OdeSolution:
    """The result of `solve_ode`.

    Attributes:
        t: The times, with shape (times,).
        y: The solution, with shape (components, times).
        steps: The number of accepted steps.
        factorisations: How often a matrix was factorised.
        warnings: The text of each warning.
        error_estimate: Under a tolerance, the largest estimated relative error of any component at any
            of the times. At a fixed step it is None.

    Example:
        >>> import fracpde as fp
        >>> fp.solve_ode(lambda t, y: -y, [1.0, 2.0], order=0.5, end=1, steps=10).y.shape
        (2, 11)
    """

    t: Array
    y: Array
    steps: int
    factorisations: int
    warnings: tuple[str, ...]
    error_estimate: float | None = None


def solve_ode(
    rhs: RightSide | None,
    y0: ArrayLike,
    *,
    end: float,
    order: ArrayLike | None = None,
    memory: Sequence[object] | None = None,
    step: float | None = None,
    steps: int | None = None,
    tolerance: float | None = None,
    absolute_tolerance: ArrayLike | None = None,
    max_step: float | None = None,
    breakpoints: Sequence[float] = (),
    linear: Operator | None = None,
    initial_rate: ArrayLike | None = None,
    times: ArrayLike | None = None,
    t_eval: ArrayLike | None = None,
    args: Sequence[object] | None = None,
    jac: Callable[..., Operator] | Operator | None = None,
    method: Method | None = None,
) -> OdeSolution:
    """Solve  D^order y = linear @ y + rhs(t, y)  from y(0) = y0, with the Caputo derivative.

    Args:
        rhs: The function `rhs(t, y)`, which returns one number for each component, or None.
        y0: The initial values.
        end: The time at which the run ends. It starts at 0.
        order: One order in (0, 2], or one for each component.
        memory: In place of `order`, a list of terms, or one such list for each component.
        step: The length of a fixed step.
        steps: The number of fixed steps.
        tolerance: The relative error to which the steps adapt. It is 1e-4 if no fixed step is given.
        absolute_tolerance: Errors below it do not count: one number, or one for each component.
        max_step: The longest step that a tolerance may choose.
        breakpoints: The times at which `rhs` jumps, bends or has a brief peak.
        linear: A number, a diagonal, or a dense or sparse matrix. A fixed step treats it implicitly.
        initial_rate: y'(0), for the components whose order is above 1.
        times: The rising times at which to report the solution. By default it is reported at every step.
        t_eval: SciPy's name for `times`.
        args: Further arguments for `rhs` and `jac`.
        jac: The derivative of `rhs` by y, without `linear`: a dense or sparse matrix, or a function
            `jac(t, y)` that returns one. Without it, differences stand in.
        method: Numerical choices that override the defaults.

    Returns:
        The times and the solution, which is complex if any of the data are.

    Example:
        >>> import fracpde as fp
        >>> ode = fp.solve_ode(lambda t, y, k: -k * y, [1.0], order=0.5, end=1, args=(2,), t_eval=[1])
        >>> round(float(ode.y[0, -1]), 4)
        0.2554
    """
    if not isinstance(method, Method | None):
        raise InputError(f"method: expected fracpde.Method(...), but found {method!r}.")
    method = method or Method()
    warnings: list[str] = []
    with collect_warnings(warnings), ranks.among(ranks.ALONE):
        schedule = Schedule(end, step, steps, tolerance, max_step, breakpoints, absolute_tolerance)  # type: ignore[arg-type]
        compatibility.check(stated_keys(method), compatibility.ODE, *circumstances(schedule, method))
        initial = finite_numbers(y0, "y0", "one for each component")
        absolute = schedule.absolute_tolerance
        if isinstance(absolute, dict) or np.shape(absolute) not in ((), initial.shape):  # type: ignore[arg-type]
            raise InputError(
                f"absolute_tolerance: give one number, or one for each of the {len(initial)} components."
            )
        wanted = output_times({"times": times, "t_eval": t_eval}, schedule.end)
        count = (schedule.steps or 0) if wanted is None else len(wanted)
        require_memory(
            count * (16.0 * initial.size + 40), f"times: keeping {count:.3g} states", "Ask for fewer `times`."
        )
        kernels = kernels_of(order, memory, len(initial))
        rhs, jac = with_arguments(rhs, args), with_arguments(jac, args)
        early = schedule.step or 1e-6 * schedule.end
        system = ode_system(rhs, initial, kernels, linear, initial_rate, method, early)
        if jac is not None:
            system = replace(system, jacobian=checked_jacobian(jac, system, early))
        with start_run(system, schedule, method, SerialBackend(method.solver), outputs=wanted) as run:
            t, y = _every_step(run) if wanted is None else (wanted, _at_times(run, wanted))
            count = len(system.components)
            run.check_accuracy([f"y[{i}]" for i in range(count)] if count > 1 else ["y"])
    steps, work = run.current.number, run.work
    estimate = float(run.adaptive.largest_errors.max()) if run.adaptive else None
    return OdeSolution(t, y.T, steps, work.factorisations, tuple(warnings), estimate)


def _every_step(run: Run) -> tuple[Array, Array]:
    start = run.current.state
    times, states = [0.0], bytearray(start.tobytes())
    for step in run.steps():
        if step.earlier_states is not None:
            times += [n * times[1] for n in range(len(times), step.number)]
            states += step.earlier_states.tobytes()
        times.append(step.time)
        states += step.state.tobytes()
    return np.array(times), np.frombuffer(states, start.dtype).reshape(len(times), -1)


def _at_times(run: Run, times: Array) -> Array:
    states, steps = [], run.steps()
    for t in times.tolist():
        while run.current.time < t and not run.finished:
            next(steps)
        states.append(run.interpolate(t)[0])
    return np.array(states)
