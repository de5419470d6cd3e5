"""Systems of fractional ordinary differential equations, through the same integrators as the PDEs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array, eye_array, issparse, sparray, spmatrix

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.backends.serial.backend import SerialBackend
from fracpde.errors import InputError, collect_warnings, warn
from fracpde.integrators.methods import TimeIntegration
from fracpde.limits import require_memory
from fracpde.memory.kernel import Kernel
from fracpde.memory.ode_law import kernels_in_time
from fracpde.model.laws.terms import is_term
from fracpde.model.method import Method
from fracpde.model.schedule import Schedule
from fracpde.system import Equation, MemoryTerm, OdeSystem, Reaction, Support
from fracpde.timedata.sampled import SampledFunctional

RightSide: TypeAlias = Callable[..., ArrayLike]
Operator: TypeAlias = ArrayLike | sparray | spmatrix
_Function = TypeVar("_Function")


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
        schedule = Schedule(end, step, steps, tolerance, max_step, breakpoints)
        initial = _numbers(y0, "y0", "one for each component")
        wanted = _times({"times": times, "t_eval": t_eval}, schedule.end)
        count = (schedule.steps or 0) if wanted is None else len(wanted)
        require_memory(
            count * (16.0 * initial.size + 40), f"times: keeping {count:.3g} states", "Ask for fewer `times`."
        )
        kernels = _kernels(order, memory, len(initial))
        rhs, jac = _with_arguments(rhs, args), _with_arguments(jac, args)
        early = schedule.step or 1e-6 * schedule.end
        system = _system(rhs, initial, kernels, linear, initial_rate, method, early)
        if jac is not None:
            system = replace(system, jacobian=_jacobian(jac, system, early))
        with TimeIntegration(system, schedule, method, SerialBackend(method.solver), outputs=wanted) as run:
            t, y = _every_step(run) if wanted is None else (wanted, _at_times(run, wanted))
            count = len(system.norms(initial[None]))
            run.check_accuracy([f"y[{i}]" for i in range(count)] if count > 1 else ["y"])
    steps, work = run.integrator.current.number, run.integrator.work
    estimate = float(run.adaptive.largest_errors.max()) if run.adaptive else None
    return OdeSolution(t, y.T, steps, work.factorisations, tuple(warnings), estimate)


def _every_step(run: TimeIntegration) -> tuple[Array, Array]:
    start = run.integrator.current.state
    times, states = [0.0], bytearray(start.tobytes())
    for step in run.steps():
        if step.earlier_states is not None:
            times += [n * times[1] for n in range(len(times), step.number)]
            states += step.earlier_states.tobytes()
        times.append(step.time)
        states += step.state.tobytes()
    return np.array(times), np.frombuffer(states, start.dtype).reshape(len(times), -1)


def _at_times(run: TimeIntegration, times: Array) -> Array:
    states, steps = [], run.steps()
    for t in times.tolist():
        while run.integrator.current.time < t and not run.finished:
            next(steps)
        states.append(run.integrator.interpolate(t)[0])
    return np.array(states)


def _system(
    rhs: RightSide | None,
    initial: Array,
    kernels: Sequence[tuple[Kernel, ...]],
    linear: object,
    initial_rate: object,
    method: Method,
    early: float,
) -> OdeSystem:
    size = len(initial)
    stiffness = -_linear_part(linear, size)
    rate = _initial_rate(initial_rate, np.array([own[0].order > 1 for own in kernels]))
    kappa = None if method.has_automatic_kappa else np.asarray(method.kappa)
    is_complex = any(
        np.iscomplexobj(data) for data in (initial, stiffness.data, rate, kappa) if data is not None
    )
    is_complex |= np.iscomplexobj(_checked(rhs, initial.astype(complex if is_complex else float), early))
    dtype = complex if is_complex else float
    initial, rate = initial.astype(dtype), None if rate is None else rate.astype(dtype)

    def evaluate(state: Array, t: float) -> Array:
        values = np.empty(size, dtype)
        if rhs is None:
            return np.zeros_like(values)
        result = np.asarray(rhs(t, state[0].copy()))
        if result.dtype.kind == "c" and not is_complex:
            raise InputError(
                f"rhs: it turned complex at t = {t:g}. For a complex solution, give a complex y0."
            )
        values[:] = result
        return values

    functional = np.random.default_rng(0).uniform(1, 2, size) * (1 - 0.6j if is_complex else 1)
    identity = csr_array(eye_array(size))
    terms = []
    for kernel in dict.fromkeys(kernel for own in kernels for kernel in own):
        nodes = np.flatnonzero([kernel in own for own in kernels])
        terms.append(MemoryTerm(kernel, None if len(nodes) == size else Support(nodes, identity[:, nodes])))
    reactions = (Reaction(evaluate, reads=(0,)),)
    equation = Equation("y", identity, tuple(terms), stiffness.astype(dtype), initial, rate, reactions)
    sampled = SampledFunctional(lambda t: (functional @ evaluate(initial[None], t)).real, "rhs")
    laws = [term.kernel.variable for term in terms if term.kernel.variable]
    sizes = [SampledFunctional(law.size, law.place) for law in laws]
    return OdeSystem((equation,), data_functionals=(sampled, *sizes))


def _with_arguments(function: _Function, args: object) -> _Function:
    if args is None or not callable(function):
        return function
    if not isinstance(args, tuple | list):
        raise InputError(f"args: expected a tuple, but found {args!r:.80}. For one argument, write (value,).")
    return lambda t, y: function(t, y, *args)  # type: ignore[return-value]


def _jacobian(jac: object, system: OdeSystem, early: float) -> Callable[[Array, float], Matrix]:
    initial = system.initial_state()
    size = initial.size

    def matrix(state: Array, t: float) -> Matrix:
        given: Any = jac(t, state[0].copy()) if callable(jac) else jac
        try:
            found = csr_array(given if issparse(given) else np.atleast_2d(given), dtype=initial.dtype)
        except (TypeError, ValueError):
            found = csr_array((0, 0))
        if found.shape != (size, size):
            raise InputError(f"jac: it must give a {size} by {size} matrix, but gave {given!r:.80}.")
        return found

    # A wrong Jacobian would only show as short steps, which nobody could explain.
    with np.errstate(all="ignore"):
        direction = np.random.default_rng(0).uniform(1, 2, size) * (np.abs(initial).max() or 1.0)
        evaluate, step = system.equations[0].reactions[0].evaluate, 1e-7
        before, here, after = (evaluate(initial + k * step * direction, early) for k in (-1, 0, 1))
        stated, secant = matrix(initial, early) @ direction, (after - before) / (2 * step)
        doubt = 0.5 * np.abs(secant).max() + (np.abs(after - 2 * here + before) + 1e-14 * np.abs(here)) / step
    if (wrong := np.abs(stated - secant) > doubt + 1e-5 * np.abs(stated).max()).any():
        warn(
            f"jac: its row {wrong.argmax()} differs much from the derivative of rhs at y0, which may slow "
            "the run. The entry [i, j] must be the derivative of rhs[i] by y[j], without `linear`."
        )
    return matrix


def _checked(rhs: RightSide | None, initial: Array, t: float) -> Array:
    if rhs is None:
        return initial
    if not callable(rhs):
        raise InputError(f"rhs: expected a function rhs(t, y), but found {rhs!r}.")
    with np.errstate(all="ignore"):
        result = rhs(t, initial.copy())
    try:
        values = np.asarray(result)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biufc" or values.shape not in ((), initial.shape):
        raise InputError(
            f"rhs: it must return one number for each of the {len(initial)} components of y0, "
            f"but returned {result!r:.80}."
        )
    return values


def _kernels(order: object, memory: object, size: int) -> list[tuple[Kernel, ...]]:
    if isinstance(order, list | tuple) or (isinstance(order, np.ndarray) and order.ndim):
        place, kernels = "order", [kernels_in_time(own, memory) for own in order]
    elif isinstance(memory, list | tuple) and memory and not any(is_term(own) for own in memory):
        place, kernels = "memory", [kernels_in_time(order, own) for own in memory]
    else:
        return [kernels_in_time(order, memory)] * size
    if len(kernels) != size:
        raise InputError(
            f"{place}: there are {len(kernels)} entries for {size} components. Give one, or one for each."
        )
    return kernels


def _linear_part(linear: object, size: int) -> Matrix:
    if issparse(linear):
        matrix = csr_array(linear) * 1.0
        _numbers(np.r_[0, matrix.data], "linear", "")
    else:
        values = _numbers(
            0.0 if linear is None else linear, "linear", "a number, a diagonal or a matrix", deepest=2
        )
        diagonal = np.resize(values, size) if values.shape == (1,) else values
        matrix = csr_array(diags_array(diagonal) if values.ndim == 1 else values)
    if matrix.shape != (size, size):
        raise InputError(f"linear: its shape {matrix.shape} does not fit the {size} components of y0.")
    return matrix


def _initial_rate(given: object, takes_rate: Array) -> Array | None:
    if given is None:
        if takes_rate.any():
            warn("initial_rate: an order above 1 needs y'(0), and 0 is taken. Give initial_rate to say so.")
        return None
    if isinstance(given, list | tuple):
        given = [0.0 if value is None else value for value in given]
    rate = _numbers(given, "initial_rate", "one, or one for each component")
    if len(rate) == 1 and takes_rate.any():
        return rate * takes_rate
    if len(rate) != len(takes_rate) or rate[~takes_rate].any():
        raise InputError(
            "initial_rate: give one value for each component, with 0 or None for those of order 1 or less, "
            "whose rate follows from the equation."
        )
    return rate


def _times(spellings: dict[str, object], end: float) -> Array | None:
    given = {place: times for place, times in spellings.items() if times is not None}
    if len(given) > 1:
        raise InputError("t_eval: it is another name for times. Give one of the two.")
    if not given:
        return None
    place, times = given.popitem()
    values = _numbers(times, place, "a list")
    if (
        np.iscomplexobj(values)
        or values[0] < 0
        or values[-1] > end * (1 + 1e-12)
        or (np.diff(values) <= 0).any()
    ):
        raise InputError(f"{place}: they must rise, and lie between 0 and the end, {end:g}.")
    return values


def _numbers(given: object, place: str, form: str, deepest: int = 1) -> Array:
    try:
        values = np.atleast_1d(np.asarray(given))
    except ValueError:
        values = np.empty(0)
    if (
        values.dtype.kind not in "iufc"
        or not values.size
        or values.ndim > deepest
        or not np.isfinite(values).all()
    ):
        raise InputError(
            f"{place}: {given!r:.80} cannot be used. Give finite numbers: {form}".rstrip(": ") + "."
        )
    return values.astype(complex if values.dtype.kind == "c" else float)
