"""The folder of a fit."""

import csv
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import tomli_w

from fracpde.errors import InputError
from fracpde.expressions.parser import spelling
from fracpde.output.folder import Folder
from fracpde.output.report import strict_json
from fracpde.studies.fitting.report.fitted_data import FittedData
from fracpde.studies.fitting.report.result import Fit
from fracpde.tables.text import locate

REPORT, READINGS, CURVES, PICTURE, CASE = "fit.json", "fit.csv", "curves.csv", "fit.png", "fitted.toml"
FILES = (REPORT, READINGS, CURVES, PICTURE, CASE)
_PATH_KEYS = ("file", "table", "result")
_DOTS_PER_INCH = 130


def open_folder(path: Path) -> Folder:
    """Lock the folder, and refuse it if a file of a fit would replace one that is not ours."""
    for place in (path, *path.parents):
        if place.exists() and not place.is_dir():
            raise InputError(f"output: {place} is a file. Name a folder for the results.")
    folder = Folder(path)
    try:
        folder.require_free(FILES)
    except InputError:
        folder.close()
        raise
    return folder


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
            PICTURE: lambda path: fit.plot().savefig(path, format="png", dpi=_DOTS_PER_INCH),
        }
    )


def _relocated(value: object, source: Path, target: Path, key: str = "") -> object:
    """Copy a part of a case, with its relative paths leading from the target to the same files."""
    if isinstance(value, Mapping):
        kept = ((name, entry) for name, entry in value.items() if entry is not None)
        return {str(name): _relocated(entry, source, target, name) for name, entry in kept}
    if isinstance(value, list | tuple):
        return [_relocated(entry, source, target) for entry in value]
    if (
        key in _PATH_KEYS
        and isinstance(value, str | os.PathLike)
        and (file := locate(value, source)).exists()
    ):
        if Path(os.path.expanduser(value)).is_absolute():
            return os.fspath(value)
        try:
            return Path(os.path.relpath(file.parent.resolve() / file.name, target.resolve())).as_posix()
        except ValueError:  # They are on different drives.
            return file.resolve().as_posix()
    return value.item() if isinstance(value, np.generic) else value


def _readings(data: Sequence[FittedData]) -> str:
    axes = max((part.points.shape[1] for part in data if part.points is not None), default=0)
    rows = []
    for number, part in enumerate(data):
        points = [[]] * len(part.times) if part.points is None else part.points.tolist()
        sigma = [""] * len(part.times) if part.sigma is None else part.sigma.tolist()
        values = np.column_stack([part.readings, part.fitted, part.residuals]).tolist()
        for t, point, row, weight in zip(part.times.tolist(), points, values, sigma, strict=True):
            rows.append([number, part.name, t, *point, *[""] * (axes - len(point)), *row, weight])
    return _csv(["data", "name", "t", *"xyz"[:axes], "reading", "fitted", "residual", "sigma"], rows)


def _curves(data: Sequence[FittedData]) -> str | None:
    has_profiles, rows = any(part.curve and part.points is not None for part in data), []
    for number, part in enumerate(data):
        for at, value in np.column_stack(part.curve).tolist() if part.curve else ():
            place = [at, *[""] * has_profiles] if part.points is None else [float(part.times[0]), at]
            rows.append([number, part.name, *place, value])
    return _csv(["data", "name", "t", *"x" * has_profiles, "fitted"], rows) if rows else None


def _csv(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([headings, *rows])
    return text.getvalue()
