"""The methods of time integration, in the order in which they are asked whether they apply."""

import math
from collections.abc import Collection
from typing import Any

from fracpde.backends.interface import Backend
from fracpde.integrators.projection.setup import PROJECTION
from fracpde.integrators.radau.setup import RADAU
from fracpde.integrators.run import Run
from fracpde.integrators.semi_implicit.setup import SEMI_IMPLICIT
from fracpde.integrators.steady import solve_steady
from fracpde.integrators.subdivision import SUBDIVIDING
from fracpde.integrators.time_integration import TimeIntegration
from fracpde.model.options.method import Method
from fracpde.model.options.schedule import Schedule
from fracpde.paper.setup import PAPER
from fracpde.system.equation import System
from fracpde.system.transforms.lumping import with_lumping

METHODS = (PROJECTION, RADAU, PAPER, SUBDIVIDING, SEMI_IMPLICIT)


def start_run(
    system: System,
    schedule: Schedule,
    method: Method,
    backend: Backend,
    lumpable: Collection[str] = (),
    **options: Any,
) -> Run:
    """Return the run at its start or its checkpoint. The `options` are those of `TimeIntegration`."""
    if schedule.is_steady:
        return solve_steady(with_lumping(system, math.inf, lumpable), backend)
    return TimeIntegration(METHODS, system, schedule, method, backend, lumpable=lumpable, **options)
