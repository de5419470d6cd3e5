"""The forward model: a run of each experiment, which together give the model of all readings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case
from fracpde.casefile.variation import with_parameters
from fracpde.errors import ComputationError, FracpdeError, InputError, collect_warnings
from fracpde.integrators.warm_start import WarmStart
from fracpde.studies.fitting.experiment import Experiment
from fracpde.studies.fitting.readings import DataSet


@dataclass(frozen=True)
class Trial:
    """The runs to be made for some values. It can be sent to another process."""

    values: Mapping[str, float]
    steps: tuple[WarmStart, ...] = ()
    """For each experiment those of an earlier run, which are repeated while they err by below `slack`."""
    slack: float = 1.0
    tolerance: float | None = None
    """In place of the case's own."""
    most_steps: float = np.inf


@dataclass(frozen=True)
class Response:
    """What a trial gave: the model of all readings, set after set, or else why it failed."""

    values: Array
    steps: tuple[WarmStart, ...] = ()
    warnings: list[str] = field(default_factory=list)
    failure: FracpdeError | None = None


class ForwardModel:
    """Sets that have the same `case` belong to one experiment, and are read from one run.

    `change` is applied to the case of each run, once it has its parameters.
    """

    def __init__(
        self, case: Case, data: Sequence[DataSet], change: Callable[[Case], Case] = lambda case: case
    ) -> None:
        self.case, self._change = case, change
        self.use(data)

    def use(self, data: Sequence[DataSet]) -> None:
        """Start anew with these sets, whose cases may have other meshes."""
        self.data = data
        self.experiments = {part.case: Experiment() for part in data}
        self._former_bases: list[WarmStart | None] = []

    @property
    def is_projected(self) -> bool:
        """Whether any runs are made on a basis."""
        return any(each.basis and each.basis.has_basis for each in self.experiments.values())

    def __call__(self, trial: Trial) -> Response:
        """Make the runs. A failure is returned, not raised."""
        return self._respond(trial, extends=False)

    def check(self) -> None:
        """Refuse what is wrong with any experiment, before the first of them has taken a step."""
        for case, experiment, numbers in self._parts():
            data = [self.data[k] for k in numbers]
            try:
                with collect_warnings([], silently=True):
                    experiment.check(case, data)
            except ComputationError:  # The search may find better values.
                continue
            except InputError as error:
                raise _located(error, data[0]) from None

    def extend_basis(self, trial: Trial) -> Response:
        """Make runs that check the bases, and keep what they have to add."""
        self._former_bases = [each.basis for each in self.experiments.values()]
        return self._respond(trial, extends=True)

    def restore_basis(self) -> None:
        """Undo the last extension."""
        for each, basis in zip(self.experiments.values(), self._former_bases, strict=True):
            each.basis = basis

    def give_up_basis(self) -> None:
        """From now on, step on the mesh."""
        for each in self.experiments.values():
            each.basis = None

    def variant(
        self, data: Sequence[DataSet], change: Callable[[Case], Case] = lambda case: case
    ) -> "ForwardModel":
        """Return a model on the same meshes and bases, with other readings or other steps."""
        other = copy(self)
        other.data, other._change = data, change
        return other

    def _parts(self) -> Iterator[tuple[Case, Experiment, list[int]]]:
        for case, experiment in self.experiments.items():
            yield case, experiment, [k for k, part in enumerate(self.data) if part.case is case]

    def _respond(self, trial: Trial, extends: bool) -> Response:
        messages, values = list[str](), dict[int, Array]()
        steps = list(trial.steps or [WarmStart()] * len(self.experiments))
        for number, (_, experiment, numbers) in enumerate(self._parts()):
            if not (data := [self.data[k] for k in numbers]):
                continue
            try:
                with collect_warnings(messages, silently=True):
                    case = self._change(case_of(data[0], self.case, trial.values))
                    start = steps[number].with_slack(trial.slack)
                    own, steps[number] = experiment.run(
                        case, data, start, trial.tolerance, trial.most_steps, extends
                    )
            except (FracpdeError, ArithmeticError, np.linalg.LinAlgError) as error:
                failure = error if isinstance(error, FracpdeError) else ComputationError(f"{error!r}.")
                count = sum(len(part.values) for part in self.data)
                return Response(np.full(count, np.nan), failure=_located(failure, data[0]))
            values |= zip(numbers, own, strict=True)
        return Response(np.concatenate([values[k] for k in sorted(values)]), tuple(steps), messages)


def case_of(data: DataSet, case: Case, values: Mapping[str, float]) -> Case:
    """Return the case of a set's experiment, with these values."""
    return with_parameters(case, values, data.entry.settings, like=data.case)


def _located(error: FracpdeError, data: DataSet) -> FracpdeError:
    """Say which experiment has failed."""
    if not data.entry.settings or str(error).startswith("fit."):
        return error
    return type(error)(f"{data.entry.place}.set: {error}")
