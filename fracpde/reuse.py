"""What the runs of a fit take over from each other."""

from dataclasses import dataclass

import numpy as np

from fracpde.arrays import Matrix
from fracpde.backends.serial.plan import SolvePlan


@dataclass
class Reuse:
    """Each run looks here before it computes something, and leaves here what it had to compute."""

    _graph: Matrix | None = None
    _plan: SolvePlan | None = None

    def plan_for(self, graph: Matrix) -> SolvePlan | None:
        """Return the plan that was kept for this pattern of nonzeros, if there is one."""
        known = self._graph
        if known is None or not np.array_equal(known.indptr, graph.indptr):
            return None
        return self._plan if np.array_equal(known.indices, graph.indices) else None

    def keep_plan(self, graph: Matrix, plan: SolvePlan) -> None:
        """Keep a plan in place of the last one."""
        self._graph, self._plan = graph, plan
