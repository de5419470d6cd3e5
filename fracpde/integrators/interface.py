"""The interfaces of time integration: an integrator takes steps, and a controller chooses and judges them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.backends.threads import ThreadPool
from fracpde.errors import ComputationError
from fracpde.integrators.discontinuities import Jump
from fracpde.integrators.warm_start import RecordedStep, WarmStart
from fracpde.model.options.method import Method
from fracpde.model.options.schedule import Schedule
from fracpde.support.saving import Places, Savable, Saved
from fracpde.system.equation import System
from fracpde.system.step import Step
from fracpde.system.transforms.finite_slopes import FiniteSlopes
from fracpde.timedata.functional import TimeAverage

UNDERSHOOT_ADVICE = (
    "On a mesh, a front that undershoots zero can also set off a fast reaction such as -k*u^2. "
    'In that case, refine the mesh there or set mesh.mass = "lumped".'
)


class SourceCorrection(NamedTuple):
    """Loads, by field, that a step adds to its averaged sources near a switch; see `averaged_sources`."""

    shown: dict[int, Array]
    """This turns the average into the present value, which the fast modes follow."""
    remainder: dict[int, Array]
    """This restores the amount in the slow modes."""
    history: dict[int, Array]
    """This acts on the state that the history takes."""


class StepRequest(NamedTuple):
    """A step to take."""

    size: float
    time: float
    """The time at which the step ends."""
    data_time: float
    """The time at which the data are read: `time`, or just before it if they jump there."""
    jumps: Sequence[Jump] = ()
    """The jumps of the data within the step. Only a fixed step passes over any."""
    source_correction: SourceCorrection | None = None
    data_average: TimeAverage | None = None


@dataclass(slots=True)
class StepResult:
    """A step that was tried. An integrator extends it by what it needs to accept the step."""

    request: StepRequest
    step: Step
    error: float
    """The estimated local error in units of the tolerance: 0 without an estimate, infinite on failure."""
    failure: ComputationError | None
    """Why the step could not be computed. `step` is then the one from which it started."""


class Work(NamedTuple):
    """What an integrator has done so far. The names are keys of run.json."""

    factorisations: int
    implicit_steps: int
    solves: int


class Integrator(Savable, Protocol):
    """A method that advances the semi-discrete system."""

    current: Step
    """The last accepted step, or the initial state."""

    @property
    def work(self) -> Work: ...

    @property
    def places(self) -> Places: ...

    def prepare(self) -> None:
        """Factorise what the next step will need, so that this counts as setting up."""

    def step(self, request: StepRequest) -> StepResult:
        """Try a step from `current`, without changing the state."""

    def accept(self, result: StepResult) -> Step:
        """Make the result of the last call of `step` the current state."""

    def interpolate(self, t: float) -> Array:
        """Return the state at a time within the last accepted step."""


class AdaptiveIntegrator(Integrator, Protocol):
    """An integrator for a tolerance. Its steps are too long to draw a curve from their ends alone."""

    largest_errors: Array
    """For each component, the largest estimated relative error at the outputs so far."""
    unresolved_output: float | None
    """An output that follows a jump more closely than the time of that jump is known."""

    def step_at(self, t: float) -> Step:
        """Return what a step that ended at this time within the last one would have given."""

    def series_times(self) -> list[float]:
        """Return the times of the last step at which the series should have rows."""


class StepController(Savable, Protocol):
    """A rule that chooses the steps."""

    rejected: int

    def next_step(self, t: float) -> StepRequest:
        """Return the step to try from the time t."""

    def accepts(self, result: StepResult) -> bool:
        """Tell whether the result passes. Raise `ComputationError` if no step will."""


Recorder: TypeAlias = Callable[[Step], None]
"""A function that is called with each accepted step: for frames, series, checkpoints or progress."""


@dataclass(frozen=True)
class Task:
    """What is to be integrated, and with what."""

    system: System
    fields: System
    """The same before the change to stored variables."""
    schedule: Schedule
    method: Method
    backend: Backend
    pool: ThreadPool
    outputs: Array | None
    """The times at which the solution matters. None means that every step does."""
    warm_start: WarmStart | None = None
    slopes: FiniteSlopes | None = None
    """A method with a tolerance lets it follow the state."""
    saved: Saved | None = None
    """The state on the mesh from which the run goes on, if any."""


class Stepper(NamedTuple):
    """What a method builds."""

    integrator: Integrator
    controller: StepController
    migrate: Callable[[Saved], Saved] = lambda saved: saved
    """Brings their saved state from any format up to date."""
    adaptive: AdaptiveIntegrator | None = None
    """The integrator again, if there is a tolerance."""
    taken: Sequence[RecordedStep] = ()
    """With a warm start, the steps so far."""
    bases: object = None
    basis_size: int = 0
    """The most vectors onto which a field is projected."""


class TimeMethod(NamedTuple):
    applies: Callable[[Task], object]
    build: Callable[[Task], Stepper | None]
    """Gives None if it turns out that the next method should take the task."""
