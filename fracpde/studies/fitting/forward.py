"""The forward model: one run of the case, read where and when the measurements were taken."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.casefile.case import Case
from fracpde.casefile.variation import with_parameters
from fracpde.errors import ComputationError, FracpdeError, collect_warnings
from fracpde.integrators.warm_start import RecordedStep, WarmStart
from fracpde.model.options.recording import MAX_FRAMES, Recording
from fracpde.request import make_request
from fracpde.simulation import Simulation
from fracpde.studies.fitting.readings import DataSet
from fracpde.studies.fitting.sampling import Reader, sample
from fracpde.support.reuse import Store
from fracpde.support.values import unknown
from fracpde.system.discretisation import Discretisation


@dataclass(frozen=True)
class Trial:
    """A run to be made. It can be sent to another process."""

    values: Mapping[str, float]
    steps: tuple[RecordedStep, ...] = ()
    """Those of an earlier run, which are repeated while their errors stay below `slack` tolerances."""
    slack: float = 1.0
    tolerance: float | None = None
    """In place of the case's own."""
    most_steps: float = np.inf


@dataclass(frozen=True)
class Prediction:
    """What a run gave: the model of all readings, set after set, or else why it failed."""

    values: Array
    steps: tuple[RecordedStep, ...] = ()
    warnings: list[str] = field(default_factory=list)
    failure: FracpdeError | None = None


class ForwardModel:
    """Runs a case with other parameters. The mesh, its ordering and its assembled parts serve all runs.

    So does the basis of a projection: after the first run that succeeds, only `extend_basis` changes it.
    `change` is applied to the case of each run, once it has its parameters.
    """

    def __init__(
        self, case: Case, data: Sequence[DataSet], change: Callable[[Case], Case] = lambda case: case
    ) -> None:
        self.case, self.data, self._change, self._store = case, data, change, Store()
        self._bases: WarmStart | None = None
        self._former_bases: WarmStart | None = None
        self._order: Indices | None = None
        """That of the unknowns in the bases, once a run has decided whether to project."""

    @property
    def is_projected(self) -> bool:
        """Whether the runs are made on a basis."""
        return self._bases is not None and self._bases.has_basis

    def __call__(self, trial: Trial) -> Prediction:
        """Make the run. A failure is returned, not raised."""
        return self._predict(trial, self._bases, self._order is not None)

    def extend_basis(self, trial: Trial) -> Prediction:
        """Make a run that checks the basis, and keep what it has to add."""
        self._former_bases = self._bases
        return self._predict(trial, self._bases, False)

    def restore_basis(self) -> None:
        """Undo the last extension."""
        self._bases = self._former_bases

    def give_up_basis(self) -> None:
        """From now on, step on the mesh."""
        self._bases = None

    def variant(
        self, data: Sequence[DataSet], change: Callable[[Case], Case] = lambda case: case
    ) -> "ForwardModel":
        """Return a model on the same mesh and basis, with other readings or other steps."""
        other = copy(self)
        other.data, other._change = data, change
        return other

    def _predict(self, trial: Trial, basis: WarmStart | None, frozen: bool) -> Prediction:
        messages: list[str] = []
        try:
            with collect_warnings(messages, silently=True), self._store.run():
                case = self._change(with_parameters(self.case, trial.values))
                values, steps = self._run(case, trial, basis, frozen)
        except (FracpdeError, ArithmeticError, np.linalg.LinAlgError) as error:
            failure = error if isinstance(error, FracpdeError) else ComputationError(f"{error!r}.")
            return Prediction(np.full(sum(len(data.values) for data in self.data), np.nan), failure=failure)
        return Prediction(values, steps, messages)

    def _run(
        self, case: Case, trial: Trial, basis: WarmStart | None, frozen: bool
    ) -> tuple[Array, tuple[RecordedStep, ...]]:
        times = [data.times(case) for data in self.data]
        outputs = np.unique(np.concatenate(times))
        recording = Recording(times=outputs[:: len(outputs) // MAX_FRAMES + 1], probes=case.recording.probes)
        request = replace(make_request(case, {"tolerance": trial.tolerance}), recording=recording)
        start = WarmStart(trial.steps, trial.slack).with_basis_of(basis, frozen)
        with Simulation(request, keep_in_memory=False, warm_start=start) as simulation:
            order = simulation.share.linear.order
            # A coefficient that has reached zero may change the order, and then the basis means nothing.
            if start.has_basis and self._order is not None and not np.array_equal(order, self._order):
                return self._run(case, trial, None, frozen)
            readers = [_reader(data, simulation.discretisation) for data in self.data]
            values = sample(simulation, readers, times, trial.most_steps)
        for data, part in zip(self.data, values, strict=True):
            part *= data.entry.number("scale", case.problem.parameters)
            part += data.entry.number("offset", case.problem.parameters)
            if not np.isfinite(part).all():
                raise ComputationError(f"{data.entry.place}: the model of its readings is not finite.")
        if not frozen:
            self._bases, self._order = simulation.run.warm_start, order
        return np.concatenate(values), simulation.run.warm_start.steps


def _reader(data: DataSet, discretisation: Discretisation) -> Reader:
    if (field := data.entry.field) is not None:
        return field, discretisation.at_points(data.positions, map(data.place_of, range(len(data.values))))
    series = data.entry.series or ""
    if series not in discretisation.columns:
        cause = f'the run has no series "{series}"' + " (probes are named in output.probes)" * ("@" in series)
        raise unknown(f"{data.entry.place}.series", cause, series, discretisation.columns, "Its series")
    return discretisation.columns.index(series)
