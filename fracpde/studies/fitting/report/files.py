"""The folder of a fit."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import tomli_w

from fracpde.expressions.parser import spelling
from fracpde.output.folder import Folder
from fracpde.output.report import strict_json
from fracpde.studies.common import csv_columns, csv_rows, picture_writer
from fracpde.studies.fitting.report.fitted_data import FittedData
from fracpde.studies.fitting.report.result import Fit
from fracpde.tables.text import locate

REPORT, READINGS, CURVES, PICTURE, CASE = "fit.json", "fit.csv", "curves.csv", "fit.png", "fitted.toml"
BANDS = "bands.csv"
FILES = (REPORT, READINGS, CURVES, BANDS, PICTURE, CASE)
_PATH_KEYS = ("file", "table", "result", "modflow")


def case_text(fit: Fit, folder: Path) -> str | None:
    """Return the fitted case for this folder, or None if it holds Python objects that TOML cannot."""
    document = _relocated(fit.case.stated, fit.case.path.parent, folder)
    assert isinstance(document, dict)
    free = {
        name: ends for name, ends in document["fit"]["parameters"].items() if spelling(name) in fit.values
    }
    if free:
        document["fit"]["parameters"] = free
    heading = f"# The case with the values that `fracpde fit` found. RMSE {fit.rmse:.4g}, {fit.status}.\n\n"
    try:
        return heading + tomli_w.dumps(document)
    except TypeError:
        return None


def write_fit(fit: Fit, folder: Folder) -> None:
    """Replace the files of any earlier fit. The picture, which takes longest, comes last."""
    folder.write_all(
        {
            CASE: case_text(fit, folder.path),
            REPORT: strict_json(fit.summary()) + "\n",
            READINGS: _readings(fit.data),
            CURVES: _curves(fit.data),
            BANDS: _bands(fit),
            PICTURE: picture_writer(fit.plot),
        }
    )


def _relocated(value: object, source: Path, target: Path, key: str = "") -> object:
    """Copy a part of a case, with its relative paths leading from the target to the same files."""
    if isinstance(value, Mapping):
        kept = ((name, entry) for name, entry in value.items() if entry is not None)
        return {str(name): _relocated(entry, source, target, str(name)) for name, entry in kept}
    if isinstance(value, list | tuple):
        return [_relocated(entry, source, target) for entry in value]
    is_path = key.rpartition(".")[2] in _PATH_KEYS
    if is_path and isinstance(value, str | os.PathLike) and (file := locate(value, source)).exists():
        if Path(os.path.expanduser(value)).is_absolute():
            return os.fspath(value)
        try:
            return Path(os.path.relpath(file.parent.resolve() / file.name, target.resolve())).as_posix()
        except ValueError:  # They are on different drives.
            return file.resolve().as_posix()
    return value.item() if isinstance(value, np.generic) else value


def _readings(data: Sequence[FittedData]) -> str:
    axes = max((part.points.shape[1] for part in data if part.points is not None), default=0)
    has_limits, rows = any(part.is_below_limit.any() for part in data), []
    for number, part in enumerate(data):
        points = [[]] * len(part.times) if part.points is None else part.points.tolist()
        sigma = [""] * len(part.times) if part.sigma is None else part.sigma.tolist()
        values = np.column_stack([part.readings, part.fitted, part.residuals]).tolist()
        limits = [[int(is_below)] * has_limits for is_below in part.is_below_limit]
        for t, point, row, weight, limit in zip(
            part.times.tolist(), points, values, sigma, limits, strict=True
        ):
            rows.append([number, part.name, t, *point, *[""] * (axes - len(point)), *row, weight, *limit])
    headings = ["data", "name", "t", *"xyz"[:axes], "reading", "fitted", "residual", "sigma"]
    return csv_rows(headings + ["below_limit"] * has_limits, rows)


def _curves(data: Sequence[FittedData]) -> str | None:
    has_profiles, rows = any(part.curve and part.points is not None for part in data), []
    for number, part in enumerate(data):
        for at, value in np.column_stack(part.curve).tolist() if part.curve else ():
            place = [at, *[""] * has_profiles] if part.points is None else [float(part.times[0]), at]
            rows.append([number, part.name, *place, value])
    return csv_rows(["data", "name", "t", *"x" * has_profiles, "fitted"], rows) if rows else None


def _bands(fit: Fit) -> str | None:
    columns: dict[str, list[float]] = {}
    for name, prediction in fit.predictions.items():
        if prediction.band is not None:
            columns |= zip(("t", name, f"{name}:low", f"{name}:high"), prediction.band.tolist(), strict=True)
    return csv_columns(columns) if columns else None
