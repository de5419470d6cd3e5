"""The last net: a warning if a result leaves the range that the data and the reactions can explain."""

from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import warn
from fracpde.integrators.interface import Integrator
from fracpde.model.options.schedule import SAME_TIME
from fracpde.support.saving import Saved
from fracpde.system.admissible_range import SIGNS, AdmissibleRange
from fracpde.system.components import largest
from fracpde.system.equation import System
from fracpde.system.step import Step

_NOTICEABLE_EXCESS = 0.05


class BoundsCheck:
    """Notes the extremes of the frames. The undershoot beside a jump of the data may pass before them."""

    def __init__(
        self,
        system: System,
        integrator: Integrator,
        outputs: Array,
        admissible: Callable[[], AdmissibleRange],
    ) -> None:
        self._system, self._integrator, self._admissible = system, integrator, admissible
        self._outputs, self._rest = outputs.tolist(), system.constraints.level(system.components.size)
        self._extremes, self._times = np.full((2, 2, len(system.components)), -np.inf)
        self._passed = bisect_right(self._outputs, 0.0)

    def __call__(self, step: Step) -> None:
        passed = bisect_right(self._outputs, step.time * (1 + SAME_TIME))
        for t in self._outputs[self._passed : passed]:
            fields = self._system.field_values(self._integrator.interpolate(min(t, step.time)))
            extremes = self._system.components.extremes(fields.ravel() / self._rest)
            self._times[extremes > self._extremes], self._extremes = t, np.maximum(self._extremes, extremes)
        self._passed = passed

    def skip_to(self, time: float) -> None:
        self._passed = bisect_right(self._outputs, time * (1 + SAME_TIME))

    def report(self, is_fixed_step: bool) -> None:
        """Warn of the worst component."""
        if not np.isfinite(self._extremes).all() or any(
            each.is_sequence for each in self._system.data_functionals
        ):
            return
        admissible = self._admissible()
        excess = admissible.excess(self._extremes, _NOTICEABLE_EXCESS)
        side, number = np.unravel_index(excess.argmax(), excess.shape)
        if not excess.any():
            return
        value, limit = (
            SIGNS[side, 0] * each[side, number] + 0.0 for each in (self._extremes, admissible.limits)
        )
        limit = limit if abs(limit) > 1e-9 * abs(value) else 0
        name, time, share = self._system.names[number], self._times[side, number], excess[side, number]
        warn(
            f"{name} reaches {value:.6g} at t = {time:.4g}, although its data and its reactions keep it "
            f"{'above' if side else 'below'} {limit:.6g}. That is {share:.0%} of its range. A layer or a "
            'front is thinner than a cell: refine the mesh there, or set mesh.mass = "lumped" at degree 1.'
            + " With a flow, set stabilise = true." * self._has_flow()
            + " The step may also be too long; a tolerance tells." * is_fixed_step
        )

    def _has_flow(self) -> bool:
        return any(
            largest(abs(e.stiffness - e.stiffness.T).sum(axis=1) - 1e-6 * abs(e.stiffness).sum(axis=1)) > 0
            for e in self._system.equations
        )

    def save(self) -> dict[str, Array]:
        return {"extremes": np.array([self._extremes, self._times])}

    def restore(self, saved: Saved) -> None:
        if "extremes" in saved:
            self._extremes, self._times = saved["extremes"].copy()
