"""Several models, fitted to the same readings."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext
from typing import Any

import numpy as np

from fracpde.casefile.case import Case
from fracpde.errors import ComputationError, InputError, collect_warnings, warn
from fracpde.expressions.parser import spelling
from fracpde.model import checks
from fracpde.output.text import file_stem
from fracpde.request import output_path
from fracpde.studies.common import csv_columns, open_folder
from fracpde.studies.fitting.fit import fit, fixed_values, with_fit_table
from fracpde.studies.fitting.fitter import Fitter
from fracpde.studies.fitting.report.result import Fit
from fracpde.support.values import items

TABLE = "comparison.csv"


def compare(
    cases: Case | str | os.PathLike[str] | Sequence[Case | str | os.PathLike[str]],
    *,
    fix: Mapping[str, float | str] | Sequence[Mapping[str, float | str]] = (),
    output: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> dict[str, Fit]:
    """Fit several models to the same readings, and rank them by Akaike's criterion.

    Args:
        cases: One or several, each from `load_case` or the path of its file.
        fix: Each entry, such as {"alpha": 1}, adds a model for every case that has those parameters.
        output: A folder for comparison.csv, and for a folder with the files of each fit.
        progress: Whether to show the best values so far while a fit runs.

    Returns:
        The fit of each model by its name, with the preferred one first.

    Example:
        >>> import fracpde as fp
        >>> list(fp.compare("cases/dish.toml", fix=[{"alpha": 1}]))  # This case comes with the repository.
        ['dish', 'dish, alpha = 1']
    """
    models = _models([with_fit_table(case) for case in items(cases) or [cases]], fix)
    path = output_path(output)
    _require_same_readings(models)
    fits, stems = {}, set[str]()
    with closing(open_folder(path, [TABLE])) if path else nullcontext() as folder:
        for name, (case, fixed) in models.items():
            messages, own = list[str](), path and path / file_stem(name, stems)
            try:
                with collect_warnings(messages, silently=True):
                    fits[name] = fit(case, fix=fixed, output=own, progress=progress)
                if fits[name].status == "interrupted":
                    raise KeyboardInterrupt
            except ComputationError as error:
                messages.append(f"It is left out. {error}")
            for message in messages:
                warn(f"{name}: {message}")
        if not fits:
            raise ComputationError("None of the models could be fitted.")
        fits = dict(sorted(fits.items(), key=lambda item: item[1].aic))
        if folder:
            folder.create()
            folder.write_all({TABLE: csv_columns(comparison_table(fits))})
    return fits


def comparison_table(fits: Mapping[str, Fit]) -> dict[str, list[Any]]:
    """Return the columns of comparison.csv, with a row for each model."""
    found, least = list(fits.values()), min(each.aic for each in fits.values())
    table: dict[str, list[Any]] = {
        "model": list(fits),
        "parameters": [len(each.parameters) for each in found],
        "rmse": [each.rmse for each in found],
        "aic": [each.aic for each in found],
        "delta_aic": [each.aic - least for each in found],
    }
    for name in dict.fromkeys(name for each in found for name in (*each.parameters, *each.fixed)):
        ends = [each.parameters[name].interval if name in each.parameters else (None, None) for each in found]
        table[name + ":value" * (name in table)] = [(each.values | each.fixed).get(name) for each in found]
        table[f"{name}:low"], table[f"{name}:high"] = map(list, zip(*ends, strict=True))
    return table


def _models(cases: Sequence[Case], fix: object) -> dict[str, tuple[Case, dict[str, float]]]:
    titles = [case.path.stem for case in cases]
    titles = [title + f" ({k + 1})" * (titles.count(title) > 1) for k, title in enumerate(titles)]
    models = {title: (case, dict[str, float]()) for title, case in zip(titles, cases, strict=True)}
    for stated in [fix] if (entries := items(fix)) is None else entries:
        names = set(map(spelling, checks.named(stated, "fix")))
        having = [k for k, case in enumerate(cases) if names <= case.problem.parameters.keys()]
        for k in having or [0]:
            fixed = fixed_values(stated, cases[k])
            models[", ".join([titles[k], *(f"{n} = {v:g}" for n, v in fixed.items())])] = cases[k], fixed
    if len(models) < 2:
        raise InputError("compare: it needs two models. Give several cases, or one with --fix NAME=VALUE.")
    return models


def _require_same_readings(models: Mapping[str, tuple[Case, dict[str, float]]]) -> None:
    """This also checks every model before the first is fitted."""
    readings = {}
    for name, (case, fixed) in models.items():
        try:
            with collect_warnings([], silently=True):
                fitter = Fitter(case, fixed)
                fitter.check()
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        readings[name] = np.sort(np.concatenate([part.values for part in fitter.data]))
        first = next(iter(readings))
        if not np.array_equal(readings[name], readings[first]):
            raise InputError(
                f"{name}: fit.data: its {len(readings[name])} readings are not the {len(readings[first])} of "
                f"{first}, so their AIC cannot be compared. Give both the same files and columns."
            )
