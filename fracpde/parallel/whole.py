"""A run that one process does alone. `shared.py` overrides what differs on many ranks."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Backend
from fracpde.backends.serial.backend import SerialBackend
from fracpde.backends.serial.plan import SolvePlan, plan_solves
from fracpde.frame_files import Grid
from fracpde.modflow.method import suited
from fracpde.output.checkpoint import Checkpoint, LinearChoice
from fracpde.output.run_folder import RunFolder
from fracpde.request import Request
from fracpde.support.reuse import reused
from fracpde.support.saving import Places, Saved
from fracpde.system.discretisation import Discretisation

# Under a tolerance, a few step sizes have their factors at once, and each serves some dozens of steps.
# Three times as many sizes come and go, each with a real factor and a complex one that costs three of them.
_ADAPTIVE_SOLVES, _ADAPTIVE_SIZES, _ADAPTIVE_RENEWALS = 40, 3, 12
# The compiled kernels take over 100 MB. If the number of steps decided whether they are loaded, a longer run
# could need twice the memory. Only in a large solid does it count, for the choice between factors and Krylov.
_USUAL_SOLVES, _LARGE_SOLID = 500, 30_000


class WholeMesh:
    """Implements `output.destination.Share`. `request` is what this process has to solve."""

    open_folder = RunFolder

    def __init__(self, request: Request) -> None:
        self.request = request

    def divide(self) -> None:
        """Find this process's part of the problem."""
        problem = self.request.problem.whole()
        self.request = replace(
            self.request, problem=problem, method=suited(self.request.method, problem.mesh)
        )

    def order(self, checkpoint: Checkpoint | None, graph: Matrix) -> Indices:
        """Choose the linear solver and the order of the unknowns. A resumed run keeps those that it had."""
        request, steps = self.request, self.request.schedule.steps
        saved = checkpoint.linear if checkpoint and len(checkpoint.linear.order) else None
        is_large = request.problem.mesh.dimension == 3 and graph.shape[0] > _LARGE_SOLID
        sizes, renewals = (_ADAPTIVE_SIZES, _ADAPTIVE_RENEWALS) if request.schedule.tolerance else (1, 1)
        make_plan = partial(
            plan_solves,
            graph,
            dimension=request.problem.mesh.dimension,
            choice=saved.kind if saved else request.method.solver,
            solves=(steps if is_large else _USUAL_SOLVES) if steps else _ADAPTIVE_SOLVES,
            matrices=len(request.problem.models) * sizes,
            renewals=renewals,
            # Each size has a real factor, and a complex one that takes the room of two.
            kept=3 * len(request.problem.models) * sizes if request.schedule.tolerance else 0,
        )
        self._plan = reused("plan", (graph.indptr, graph.indices), make_plan)
        if saved and not np.array_equal(self._plan.order, saved.order):  # Another release planned it.
            self._plan = SolvePlan(saved.kind, saved.order)
        return self._plan.order

    @property
    def backend(self) -> Backend:
        return SerialBackend(self.request.method.solver, self._plan)

    @property
    def linear(self) -> LinearChoice:
        return LinearChoice(self._plan.kind, self._plan.order)

    def nodes(self, discretisation: Discretisation) -> int:
        return len(discretisation.grid.points)

    def whole_grid(self, discretisation: Discretisation) -> Callable[[], Grid]:
        """Return the function that gives the whole grid, which many ranks make only if it is needed."""
        return partial(_same, discretisation.grid)

    def whole(self, values: Mapping[str, Array]) -> Mapping[str, Array]:
        return values

    def to_save(self, state: Saved, places: Places) -> Mapping[str, object]:
        return state

    def to_restore(self, checkpoint: Checkpoint, saved: Saved, places: Places) -> Saved:
        """Return the saved state in this run's order. Many ranks save it in the order of the nodes."""
        if len(checkpoint.linear.order):
            return saved
        order, state = self._plan.order, dict(saved)
        for key, values in state.items():
            if (parts := places.get(key)) and values.size:
                columns = [np.argsort(np.argsort(order[part])) for part in parts]
                starts = np.cumsum([0, *map(len, parts)])
                state[key] = values[
                    ..., np.concatenate([a + b for a, b in zip(starts, columns, strict=False)])
                ]
        return state


def _same(grid: Grid) -> Grid:
    return grid
