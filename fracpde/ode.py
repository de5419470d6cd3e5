"""Systems of fractional ordinary differential equations, through the same integrators as the PDEs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array, eye_array, issparse, sparray, spmatrix

from fracpde.arrays import Array, Matrix
from fracpde.backends.serial.backend import SerialBackend
from fracpde.errors import InputError, collect_warnings, warn
from fracpde.integrators.methods import TimeIntegration
from fracpde.limits import require_memory
from fracpde.memory.kernel import Kernel, Power
from fracpde.model.memory import is_term, powers_of
from fracpde.model.method import Method
from fracpde.model.schedule import Schedule
from fracpde.system import Equation, MemoryTerm, OdeSystem, Reaction, Support

RightSide = Callable[[float, Array], ArrayLike]


@dataclass(frozen=True, eq=False)
class OdeSolution:
    t: Array
    y: Array
    """Shape (components, times)."""
    steps: int
    factorisations: int
    warnings: tuple[str, ...]
    error_estimate: float | None = None
    """Under a tolerance, the largest estimated relative error of any component at any of the times."""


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
    linear: ArrayLike | sparray | spmatrix | None = None,
    initial_rate: ArrayLike | None = None,
    times: ArrayLike | None = None,
    method: Method | None = None,
) -> OdeSolution:
    """Solve  D^order y = linear @ y + rhs(t, y)  from y(0) = y0, with the Caputo derivative.

    `order` is one number or one for each component, in (0, 2]; `memory` replaces it with a list of terms,
    or one list for each component. Orders above 1 take `initial_rate`. `linear` is a number, a diagonal, or
    a dense or sparse matrix, and is treated implicitly. Give one of `step`, `steps` and `tolerance`.
    The result holds every step, or the given `times`. It is complex if any of the data are.

    >>> ode = solve_ode(lambda t, y: -y, [1.0], order=1, end=1, steps=1000)
    >>> round(float(ode.y[0, -1]), 4)
    0.3679
    """
    if not isinstance(method, Method | None):
        raise InputError(f"method: expected fracpde.Method(...), but found {method!r}.")
    method = method or Method()
    warnings: list[str] = []
    with collect_warnings(warnings):
        schedule = Schedule(end, step, steps, tolerance, max_step)
        initial = _numbers(y0, "y0", "one for each component")
        wanted = None if times is None else _times(times, schedule.end)
        count = (schedule.steps or 0) if wanted is None else len(wanted)
        require_memory(
            count * (16.0 * initial.size + 40), f"times: keeping {count:.3g} states", "Ask for fewer `times`."
        )
        kernels = _kernels(order, memory, len(initial))
        system = _system(
            rhs, initial, kernels, linear, initial_rate, method, schedule.step or 1e-6 * schedule.end
        )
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
    kernels: Sequence[Kernel],
    linear: object,
    initial_rate: object,
    method: Method,
    early: float,
) -> OdeSystem:
    size = len(initial)
    stiffness = -_linear_part(linear, size)
    rate = _initial_rate(initial_rate, np.array([kernel.order > 1 for kernel in kernels]))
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
    for kernel in dict.fromkeys(kernels):
        nodes = np.flatnonzero([own == kernel for own in kernels])
        terms.append(MemoryTerm(kernel, None if len(nodes) == size else Support(nodes, identity[:, nodes])))
    reactions = (Reaction(evaluate, reads=(0,)),)
    equation = Equation("y", identity, tuple(terms), stiffness.astype(dtype), initial, rate, reactions)
    return OdeSystem(
        (equation,), data_functionals=(lambda t: (functional @ evaluate(initial[None], t)).real,)
    )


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


def _kernels(order: object, memory: object, size: int) -> list[Kernel]:
    def kernel(order: object, memory: object) -> Kernel:
        return Kernel(tuple(Power(*power) for power in powers_of(order, memory, "")))

    if isinstance(order, list | tuple | np.ndarray) and np.ndim(order):
        place, kernels = "order", [kernel(own, memory) for own in order]
    elif isinstance(memory, list | tuple) and memory and not any(is_term(own) for own in memory):
        place, kernels = "memory", [kernel(order, own) for own in memory]
    else:
        return [kernel(order, memory)] * size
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


def _times(times: object, end: float) -> Array:
    values = _numbers(times, "times", "a list")
    if (
        np.iscomplexobj(values)
        or values[0] < 0
        or values[-1] > end * (1 + 1e-12)
        or (np.diff(values) <= 0).any()
    ):
        raise InputError(f"times: they must rise, and lie between 0 and the end, {end:g}.")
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
