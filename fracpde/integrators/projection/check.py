"""The error of the projection in time: how much the last vectors of the basis change the solution."""

from bisect import bisect_left
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.interface import Stepper
from fracpde.integrators.projection.reduced import ReducedModel
from fracpde.integrators.radau.control.stops import Stops
from fracpde.integrators.radau.variation import without_datum
from fracpde.integrators.time_loop import integrate
from fracpde.integrators.warm_start import WarmStart
from fracpde.model.options.schedule import SAME_TIME
from fracpde.system.components import row_norms
from fracpde.system.equation import System

Starter: TypeAlias = Callable[[System, WarmStart], Stepper]

_FLOOR_SHARE = 1e-10
"""As on the mesh, errors are not measured against less than this share of a field's largest size."""
_LIFTED_STATES = 8


def projection_errors(
    fine: ReducedModel, coarse: ReducedModel, start: Starter, stops: Stops, outputs: Array, tolerance: float
) -> tuple[Array, float]:
    """Return each component's largest relative difference between two models with equal steps.

    It is taken at the outputs, and at the end of every step that is not within an initial layer. Also
    return the least share of its size by which a field varies, which is 1 unless it has a datum.
    """
    ends: list[Array] = []
    integrator, controller, _, _, taken, *_ = start(fine.system, WarmStart())
    times, states, before = [], [], []
    coming = outputs[outputs > 0].tolist()[::-1]
    for step in integrate(integrator, controller, stops.end):
        passed = []
        while coming and coming[-1] <= step.time * (1 + SAME_TIME):
            passed.append(min(coming.pop(), step.time))
        for t in [*passed, step.time] if _is_settled(stops, step.data_time) else passed:
            times.append(t)
            states.append(integrator.interpolate(t)[0])
            before.append(max(len(ends) - 1, 0))
        ends.append(step.state[0])
    integrator, controller, *_ = start(coarse.system, WarmStart(tuple(taken), np.inf))
    others: list[Array] = []
    for step in integrate(integrator, controller, stops.end):
        while len(others) < len(times) and times[len(others)] <= step.time * (1 + SAME_TIME):
            others.append(integrator.interpolate(times[len(others)])[0])
    errors, of_singles, least_share = [], [], 1.0
    parts = (fine.coefficients(np.array(x)) for x in (states, ends))
    for space, own, at_ends, other in zip(
        fine.spaces, *parts, coarse.coefficients(np.array(others)), strict=True
    ):
        singles = dict(space.field.equation.singles.values())
        samples = space.at_nodes([k for k in (*space.peaks, *space.basis.nodes) if k not in singles]).T
        scales = _scales(own @ samples, at_ends @ samples, before)
        ranges = np.ptp(np.vstack([space.starts[0] @ samples, at_ends @ samples]))
        varied = without_datum(scales, np.full_like(scales, ranges), tolerance)
        scales, least_share = varied, min(least_share, float((varied / scales).min()))
        worst = np.argsort(np.abs((own - other) @ samples).max(axis=1) / scales)[-_LIFTED_STATES:]
        differences = space.lift((own - other)[worst])
        differences[:, list(singles)] = 0
        errors.append((row_norms(differences) / scales[worst]).max())
        for node, share in singles.items():
            sample = space.at_nodes([node]).T
            sizes = np.maximum(_scales(own @ sample, at_ends @ sample, before), share * scales)
            of_singles.append((np.abs((own - other) @ sample)[:, 0] / sizes).max())
    return np.array(errors + of_singles), least_share


def _scales(values: Array, at_ends: Array, before: list[int]) -> Array:
    """Return the size at each time. An oscillation keeps its scale as it passes zero."""
    sizes, sizes_at_ends = np.abs(values).max(axis=1), np.abs(at_ends).max(axis=1)
    scales = np.maximum(sizes, sizes_at_ends[before] / 2)
    return np.maximum(scales, _FLOOR_SHARE * sizes_at_ends.max() + 1e-290)


def shortest_time(stops: Stops) -> float:
    """Return the shortest wait for an accurate result, after the start or a jump."""
    return min(stops.wait(t) for t in (0.0, *stops.jumps) if t < stops.end * (1 - 1e-9))


def _is_settled(stops: Stops, t: float) -> bool:
    earlier = bisect_left(stops.jumps, t)
    jump = stops.jumps[earlier - 1] if earlier else 0.0
    return t - jump >= stops.wait(jump)
