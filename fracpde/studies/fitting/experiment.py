"""The runs of one experiment, read where and when its measurements were taken."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.casefile.case import Case
from fracpde.errors import ComputationError
from fracpde.integrators.warm_start import WarmStart
from fracpde.model.options.recording import MAX_FRAMES, Recording
from fracpde.request import Request, make_request
from fracpde.simulation import Simulation
from fracpde.studies.fitting.readings import DataSet
from fracpde.studies.fitting.sampling import reader_of, sample
from fracpde.support.reuse import Store


class Experiment:
    """Its mesh, ordering and assembled parts serve all runs.

    So does the basis of a projection: after the first run that succeeds, only one that `extends` changes it.
    """

    def __init__(self) -> None:
        self.basis: WarmStart | None = None
        self._store = Store()
        self._order: Indices | None = None
        """That of the unknowns in the basis, once a run has decided whether to project."""

    def check(self, case: Case, data: Sequence[DataSet]) -> None:
        """Refuse, without taking a step, what only the discretisation shows to be wrong."""
        request = _request(case, data, None)
        with self._store.run(), Simulation(request, keep_in_memory=False, warm_start=_ON_THE_MESH) as run:
            for part in data:
                reader_of(part, run)

    def run(
        self,
        case: Case,
        data: Sequence[DataSet],
        steps: WarmStart,
        tolerance: float | None,
        most_steps: float,
        extends: bool,
    ) -> tuple[list[Array], WarmStart]:
        """Return the model of each set, on the scale on which it is compared, and the steps taken."""
        request, is_frozen = _request(case, data, tolerance), self._order is not None and not extends
        with self._store.run():
            for basis in (self.basis, None):
                start = steps.with_basis_of(basis, is_frozen)
                with Simulation(request, keep_in_memory=False, warm_start=start) as simulation:
                    order = simulation.share.linear.order
                    # A coefficient that has reached zero may change the order, which the basis assumes.
                    if start.has_basis and self._order is not None and not np.array_equal(order, self._order):
                        continue
                    readers = [reader_of(part, simulation) for part in data]
                    values = sample(simulation, readers, [part.times(case) for part in data], most_steps)
                    break
        for part, model in zip(data, values, strict=True):
            model *= part.entry.number("scale", case.problem.parameters)
            model += part.entry.number("offset", case.problem.parameters)
            # A prediction may lack an event, or a quotient at t = 0.
            if part.lines and not np.isfinite(model).all():
                raise ComputationError(f"{part.entry.place}: the model of its readings is not finite.")
        if not is_frozen:
            self.basis, self._order = simulation.run.warm_start, order
        compared = [part.compared(model) for part, model in zip(data, values, strict=True)]
        return compared, simulation.run.warm_start.with_basis_of(None)


_ON_THE_MESH = WarmStart().with_basis_of(None, frozen=True)


def _request(case: Case, data: Sequence[DataSet], tolerance: float | None) -> Request:
    outputs, stated = np.unique(np.concatenate([part.times(case) for part in data])), case.recording
    recording = Recording(
        times=outputs[:: len(outputs) // MAX_FRAMES + 1],
        probes=stated.probes,
        quantities=stated.quantities,
        events={name: stated.events[name] for part in data if part.is_event and (name := part.entry.series)},
    )
    return replace(make_request(case, {"tolerance": tolerance}), recording=recording)
