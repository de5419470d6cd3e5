"""What `fracpde fit` and `fracpde compare` read from their options, and what they print."""

import math
import re
from collections.abc import Sequence
from itertools import starmap
from pathlib import Path

from fracpde.casefile.case import Case
from fracpde.cli.summaries import count, quoted, show_json, show_line, show_table
from fracpde.errors import InputError
from fracpde.studies.fitting.comparison import TABLE, compare, comparison_table
from fracpde.studies.fitting.fit import FitInterrupted, FitNotWritten, fit
from fracpde.studies.fitting.report import files
from fracpde.studies.fitting.report.prediction import Prediction
from fracpde.studies.fitting.report.result import Fit
from fracpde.tables.readings import described


def fit_and_show(
    case: Case, settings: Sequence[str], folder: Path, as_json: bool, profile: bool = False
) -> Fit:
    """Fit the case with the NAME=VALUE of each --fix, and print the result or the best so far."""

    def show(result: Fit) -> Fit:
        if as_json:
            show_json(result.summary())
        else:
            _show_fit(result, folder)
        return result

    try:
        return show(
            fit(case, fix=dict(map(_setting, settings)), output=folder, progress=True, profile=profile)
        )
    except (FitInterrupted, FitNotWritten) as error:
        show(error.fit)
        raise


def compare_and_show(cases: Sequence[Case], settings: Sequence[str], folder: Path, as_json: bool) -> None:
    """Each --fix has one or more NAME=VALUE, separated by commas."""
    fix = [dict(map(_setting, re.split(r",(?=[^,=]*=)", text))) for text in settings]
    fits = compare(cases, fix=fix, output=folder, progress=True)
    if as_json:
        show_json({name: found.summary() for name, found in fits.items()})
        return
    rows = []
    for (name, found), excess in zip(fits.items(), comparison_table(fits)["delta_aic"], strict=True):
        values = ", ".join(f"{key}={value:.4g}" for key, value in found.values.items())
        rows.append([name, f"{found.rmse:.4g}", f"{found.aic:.1f}", f"{excess:.1f}", values])
    show_table(["model", "RMSE", "AIC", "above the best", "parameters"], rows)
    show_line("The lowest AIC is preferred. A difference below 2 means nothing, and one above 10 is clear.")
    if max(next(iter(fits.values())).widening.values(), default=1) > 1:
        show_line(
            "Even the best model's residuals are serially correlated, so AIC overstates the differences."
        )
    show_line(f"The intervals are in {folder / TABLE}, and each fit's files in a folder beside it.")


def _predicted(name: str, found: Prediction) -> list[str]:
    if found.value is None or found.interval is None:
        return [name, "none", ""]
    digits = _digits(found.value, (found.interval[1] - found.interval[0]) / 4)
    return [name, f"{found.value:.{digits}g}", " to ".join(f"{end:.{digits}g}" for end in found.interval)]


def _setting(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise InputError(f"--fix {text}: write NAME=VALUE, such as alpha=1.")
    return name.removeprefix("parameters."), value


def _show_fit(result: Fit, folder: Path) -> None:
    for columns in (*(each for part in result.data for each in part.columns), *result.tables):
        show_line(described(columns))
    readings = count(sum(len(part.readings) for part in result.data), "reading")
    show_line(
        f"Fitted {count(len(result.parameters), 'parameter')} to {readings} in {count(result.runs, 'run')}"
        f"{'' if result.status == 'converged' else f' ({result.status})'}: "
        f"RMSE {result.rmse:.4g}, AIC {result.aic:.1f}."
    )
    rows = []
    for k, (name, found) in enumerate(result.parameters.items()):
        digits, error = _digits(found.value, found.standard_error), found.standard_error
        low, high = (f"{end:.{digits}g}" for end in found.interval)
        error_text = f"{float(f'{error:.2g}'):g}" if math.isfinite(error) else "unknown"
        rows.append([name, f"{found.value:.{digits}g}", error_text, f"{low} to {high}", _partner(result, k)])
    rows += [[name, f"{value:g}", "fixed", "", ""] for name, value in result.fixed.items()]
    show_table(["parameter", "value", "std. error", "95% interval", "most correlated"], rows)
    rows = [
        [part.name, f"{len(part.readings):,}", f"{part.rmse:.4g}", f"{part.serial_correlation:.2f}"]
        for part in result.data
    ]
    show_table(["data", "readings", "RMSE", "serial correlation"], rows)
    show_table(["prediction", "value", "95% interval"], starmap(_predicted, result.predictions.items()))
    for note in result.notes:
        show_line(note)
    if result.numerical_errors:
        shares = (f"{source} {share:.1%}" for source, share in result.numerical_errors.items())
        show_line(f"Numerical errors, as shares of the residuals: {', '.join(shares)}.")
    if result.warnings:
        show_line(f"This fit has {count(len(result.warnings), 'warning')}; see {folder / files.REPORT}.")
    show_line(f"Look at {folder / files.PICTURE},")
    show_line(f"or solve the fitted case with: fracpde run {quoted(folder / files.CASE)}")


def _digits(value: float, error: float) -> int:
    """Return enough digits to show the second one of the error."""
    if not (value and 0 < error < math.inf):
        return 4
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 4), 10)


def _partner(result: Fit, row: int) -> str:
    pairs = enumerate(zip(result.parameters, result.correlation[row].tolist(), strict=True))
    others = [pair for k, pair in pairs if k != row and math.isfinite(pair[1])]
    return "{} {:+.3f}".format(*max(others, key=lambda pair: abs(pair[1]))) if others else ""
