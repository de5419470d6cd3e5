"""What a fit returns."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING

from fracpde.arrays import Array
from fracpde.casefile.case import Case
from fracpde.studies.fitting.report.fitted_data import FittedData
from fracpde.studies.fitting.report.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class FittedParameter:
    """One parameter that a fit has found.

    Attributes:
        value: The estimate.
        standard_error: Its standard error for independent noise.
        interval: Its 95% interval, which allows for serial correlation and is cut off at the bounds.
    """

    value: float
    standard_error: float
    interval: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        parameters: For each that was found, its `value`, `standard_error` and 95% `interval`.
        fixed: The values that `fix` gave.
        correlation: The correlations of the estimates, in the order of `parameters`.
        rmse: The root of the mean square of all residuals, without weights.
        aic: Akaike's criterion. Of two models of the same readings, that with the lower one is preferred.
        runs: How often the case was run.
        status: "converged", "not converged" or "interrupted".
        warnings: The reasons to doubt the result.
        numerical_errors: The estimated errors of the model that come from the "steps" and from the "mesh",
            as shares of the residuals.
        data: The readings, the model and the residuals of each [[fit.data]].
        case: The case with the values found, which `solve` takes.
        predictions: For each name in `predict`, its `value` and 95% `interval`, and a column's `band`.
        widening: The factor by which serial correlation has widened each interval.
        notes: How the intervals are to be read.
        tables: For each table over time in the case, its file and the columns that were read.

    Example:
        >>> import fracpde as fp
        >>> found = fp.fit("cases/dish.toml", fix={"alpha": 0.7})  # This case comes with the repository.
        >>> low, high = found.parameters["D"].interval
        >>> found.status, 1.4 < low < high < 1.6
        ('converged', True)
    """

    parameters: dict[str, FittedParameter]
    fixed: dict[str, float]
    correlation: Array
    rmse: float
    aic: float
    runs: int
    status: str
    warnings: list[str]
    numerical_errors: dict[str, float]
    data: list[FittedData] = field(repr=False)
    case: Case = field(repr=False)
    predictions: dict[str, Prediction] = field(default_factory=dict)
    widening: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tables: list[dict[str, object]] = field(default_factory=list, repr=False)

    @property
    def values(self) -> dict[str, float]:
        """The value of each parameter that was found."""
        return {name: parameter.value for name, parameter in self.parameters.items()}

    def summary(self) -> dict[str, object]:
        """Summarise the fit as fit.json does.

        Returns:
            Plain numbers, text, lists and dicts.

        Example:
            >>> import fracpde as fp
            >>> found = fp.fit("cases/dish.toml", fix={"alpha": 0.7})  # This case comes with the repository.
            >>> found.summary()["fixed"]
            {'alpha': 0.7}
        """
        return {
            "status": self.status,
            "parameters": {name: asdict(parameter) for name, parameter in self.parameters.items()},
            "fixed": self.fixed,
            "predictions": {
                name: {"value": each.value, "interval": each.interval}
                for name, each in self.predictions.items()
            },
            "widening": self.widening,
            "correlation": self.correlation.tolist(),
            "rmse": self.rmse,
            "aic": self.aic,
            "runs": self.runs,
            "numerical_errors": self.numerical_errors,
            "data": [
                {
                    "name": data.name,
                    "file": data.file,
                    "readings": len(data.readings),
                    "below_limit": int(data.is_below_limit.sum()),
                    "columns": data.columns,
                    "rmse": data.rmse,
                    "serial_correlation": data.serial_correlation,
                }
                for data in self.data
            ],
            "tables": self.tables,
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def plot(self) -> "Figure":
        """Draw the readings, the model, the residuals and the predictions.

        Returns:
            A matplotlib figure.

        Example:
            >>> import fracpde as fp
            >>> found = fp.fit("cases/dish.toml", fix={"alpha": 0.7})  # This case comes with the repository.
            >>> found.plot().savefig("fit.png")
        """
        from fracpde.studies.fitting.report.picture import plot_fit

        return plot_fit(self.data, self.values | self.fixed, self.predictions, self.case.recording.events)
