"""What the rest of the package sees of a run."""

from collections.abc import Iterator, Sequence
from typing import Self

from fracpde.arrays import Array
from fracpde.integrators.interface import AdaptiveIntegrator, Recorder, Work
from fracpde.integrators.warm_start import WarmStart
from fracpde.support.saving import Places
from fracpde.system.step import Step


class Run:
    """A result that needs no steps, as that of a steady problem. `TimeIntegration` adds them."""

    finished, rejected, basis_size = True, 0, 0
    adaptive: AdaptiveIntegrator | None = None
    warm_start = WarmStart()
    jumps: Sequence[float] = ()
    """The times at which the data jump, if the steps are fixed and may pass over them."""

    def __init__(self, current: Step, work: Work) -> None:
        self.current, self.work = current, work
        self.places: Places = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """Release the threads."""

    def steps(self, recorders: Sequence[Recorder] = ()) -> Iterator[Step]:
        """Yield the remaining steps. If one fails, the state is as it was before it."""
        return iter(())

    def interpolate(self, t: float) -> Array:
        """Return the state at a time within the last step."""
        return self.current.state

    def series_steps(self, step: Step) -> Iterator[Step]:
        """Yield the rows that the series takes from the last accepted step."""
        if self.adaptive:
            yield from map(self.adaptive.step_at, self.adaptive.series_times())
        else:
            yield step

    def check_accuracy(self, names: Sequence[str]) -> None:
        """Warn of errors that the steps have left. `names` are those of the components."""

    def save(self) -> dict[str, Array]:
        return {}
