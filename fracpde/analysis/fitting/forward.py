"""The forward model: one run of the case, read where and when the measurements were taken."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fracpde.analysis.fitting.readings import DataSet
from fracpde.analysis.fitting.sampling import Reader, sample
from fracpde.arrays import Array, Matrix
from fracpde.casefile.case import Case
from fracpde.casefile.variation import with_parameters
from fracpde.errors import ComputationError, FracpdeError, collect_warnings
from fracpde.integrators.radau.replay import RecordedStep, StepSequence
from fracpde.model.recording import MAX_FRAMES, Recording
from fracpde.request import make_request
from fracpde.reuse import Reuse
from fracpde.simulation import Simulation
from fracpde.values import unknown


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
    """Runs a case with other parameters. The mesh, its ordering and the located points serve all runs.

    `change` is applied to the case of each run, once it has its parameters.
    """

    def __init__(
        self,
        case: Case,
        data: Sequence[DataSet],
        reuse: Reuse | None = None,
        change: Callable[[Case], Case] = lambda case: case,
    ) -> None:
        self.case, self.data, self.reuse, self._change = case, data, reuse or Reuse(), change
        self._at_points: dict[int, Matrix] = {}

    def __call__(self, trial: Trial) -> Prediction:
        """Make the run. A failure is returned, not raised."""
        messages: list[str] = []
        try:
            with collect_warnings(messages, silently=True):
                values, steps = self._run(self._change(with_parameters(self.case, trial.values)), trial)
        except FracpdeError as error:
            return Prediction(np.full(sum(len(data.values) for data in self.data), np.nan), failure=error)
        return Prediction(values, steps, messages)

    def _run(self, case: Case, trial: Trial) -> tuple[Array, tuple[RecordedStep, ...]]:
        """Return the model of the readings in a case that has the trial's values, and the steps taken."""
        times = [data.times(case) for data in self.data]
        outputs = np.unique(np.concatenate(times))
        recording = Recording(times=outputs[:: len(outputs) // MAX_FRAMES + 1], probes=case.recording.probes)
        request = replace(make_request(case, {"tolerance": trial.tolerance}), recording=recording)
        sequence = StepSequence(trial.steps, trial.slack)
        with Simulation(request, keep_in_memory=False, reuse=self.reuse, sequence=sequence) as simulation:
            readers = [self._reader(k, simulation) for k in range(len(self.data))]
            values = sample(simulation, readers, times, trial.most_steps)
        for data, part in zip(self.data, values, strict=True):
            part *= data.entry.number("scale", case.problem.parameters)
            part += data.entry.number("offset", case.problem.parameters)
            if not np.isfinite(part).all():
                raise ComputationError(f"{data.entry.place}: the model of its readings is not finite.")
        return np.concatenate(values), tuple(sequence.taken)

    def _reader(self, number: int, simulation: Simulation) -> Reader:
        """Return a series' column, or a profile's field with the matrix that evaluates it at the points."""
        data, space = self.data[number], simulation.space
        if (series := data.entry.series) is not None:
            if series not in space.columns:
                cause = f'the run has no series "{series}"'
                cause += " (probes are named in output.probes)" * ("@" in series)
                raise unknown(f"{data.entry.place}.series", cause, series, space.columns, "Its series")
            return space.columns.index(series)
        assert data.entry.field is not None
        is_same = simulation.request.problem.mesh.points is self.case.problem.mesh.points
        if not is_same or (matrix := self._at_points.get(number)) is None:
            matrix = space.at_points(data.positions, map(data.place_of, range(len(data.values))))
        if is_same:
            self._at_points[number] = matrix
        return data.entry.field, matrix
