"""What a sweep returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fracpde.studies.sweeping.run import SweepRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Sweep:
    """The result of `sweep`.

    Attributes:
        runs: For each combination, its `values`, `series`, `events`, `warnings` and `failure`.
        reused: How many of them an earlier sweep had left in the folder.

    Example:
        >>> import fracpde as fp
        >>> swept = fp.sweep("cases/dish.toml", {"alpha": [0.5, 1]})  # This case comes with the repository.
        >>> swept.table["alpha"], swept.table["status"]
        ([0.5, 1], ['done', 'done'])
    """

    runs: list[SweepRun]
    reused: int = 0

    @property
    def table(self) -> dict[str, list[Any]]:
        """The columns of sweep.csv by name. A value that is missing is None."""
        results = [run.results for run in self.runs]
        table = {name: [run.values[name] for run in self.runs] for name in self.runs[0].values}
        table |= {name: [own.get(name) for own in results] for name in {n: 0 for o in results for n in o}}
        notes = {
            "status": ["failed" if run.failure else "done" for run in self.runs],
            "message": [run.failure or " ".join(run.warnings) for run in self.runs],
        }
        return table | {"run " * (name in table) + name: column for name, column in notes.items()}

    def plot(self) -> "Figure":
        """Draw the main columns over time, and their last values and the events against a parameter.

        Returns:
            A matplotlib figure.

        Example:
            >>> import fracpde as fp
            >>> fp.sweep("cases/dish.toml", {"alpha": [0.5, 1]}).plot().savefig("sweep.png")
        """
        from fracpde.studies.sweeping.picture import plot_sweep

        return plot_sweep(self.runs)
