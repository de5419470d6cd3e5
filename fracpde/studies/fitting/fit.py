"""The entry point of fitting."""

import os
from collections.abc import Mapping
from contextlib import ExitStack, closing
from signal import SIGINT

from fracpde.casefile.case import Case
from fracpde.casefile.fit_table import require_number
from fracpde.errors import ComputationError, InputError, collect_warnings, warn
from fracpde.model import checks
from fracpde.output.folder import cause_of
from fracpde.output.progress import status_line
from fracpde.request import output_path
from fracpde.studies.common import as_case, open_folder
from fracpde.studies.fitting.fitter import Fitter
from fracpde.studies.fitting.report import files
from fracpde.studies.fitting.report.result import Fit
from fracpde.support.interruption import DeferredSignals, Interrupted


class FitInterrupted(Interrupted):
    """A signal has ended a fit. The best so far is `fit`, and has been written to its folder."""

    fit: Fit


class FitNotWritten(ComputationError):
    """The files of the finished `fit` could not be written."""

    fit: Fit


def fit(
    case: Case | str | os.PathLike[str],
    *,
    fix: Mapping[str, float | str] | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: bool = False,
    profile: bool = False,
) -> Fit:
    """Find the parameters that the [fit] table of a case names, by weighted least squares.

    Ctrl-C ends the search. With a folder, the best so far is written there and the interrupt goes on.
    Without one, the best so far is returned, with the status "interrupted".

    Args:
        case: A case from `load_case`, or the path of its file.
        fix: Parameters to hold at these values, as in {"alpha": 1}.
        output: A folder for fit.json, fit.csv, curves.csv, bands.csv, fit.png and fitted.toml.
        progress: Whether to show the best values so far while the fit runs.
        profile: Whether the intervals come from the profile likelihood, which takes many more runs.

    Returns:
        The parameters with their errors, the measures of the misfit, the fitted curves and the predictions.

    Example:
        >>> import pathlib, tempfile
        >>> import fracpde as fp
        >>> folder = tempfile.TemporaryDirectory()
        >>> here = pathlib.Path(folder.name)
        >>> _ = (here / "decay.csv").write_text("t,u\\n1,0.61\\n2,0.36\\n3,0.23\\n4,0.13\\n")
        >>> _ = (here / "decay.toml").write_text('''
        ...     mesh = { shape = "interval", cells = 2 }
        ...     parameters = { k = 2 }
        ...     fields.u = { order = 1, diffusivity = 1, reaction = "-k*u", initial = 1 }
        ...     time = { end = 4, tolerance = 1e-4 }
        ...     fit.parameters = { k = [0.01, 10] }
        ...     fit.data = [{ file = "decay.csv", series = "u:total" }]
        ... ''')
        >>> round(fp.fit(here / "decay.toml").parameters["k"].value, 2)
        0.5
    """
    case = with_fit_table(case)
    fixed, path = fixed_values(fix, case), output_path(output)
    notes, stop = [*case.problem.warnings, *case.schedule.warnings], None
    with ExitStack() as resources:
        folder = resources.enter_context(closing(open_folder(path, files.FILES))) if path else None
        with status_line(progress) as show, collect_warnings(notes, silently=True):
            fitter = Fitter(case, fixed, show)
            try:
                fitter.begin()
                if folder:
                    folder.create()
                fitter.search()
                if profile:
                    fitter.profile()
            except KeyboardInterrupt as interrupt:
                if not fitter.has_result:
                    raise
                stop = getattr(interrupt, "signal_number", SIGINT)
            result = fitter.result()
        result.warnings[:] = dict.fromkeys([*notes, *result.warnings])
        if folder:
            if files.case_text(result, folder.path) is None:
                result.warnings.append(f"{files.CASE} is not written, since the case holds Python objects.")
            with DeferredSignals() as signals:
                try:
                    folder.create()
                    files.write_fit(result, folder)
                except OSError as cause:
                    failure = FitNotWritten(
                        f"{path}: the files of the fit cannot be written: {cause_of(cause)}. They may "
                        "be those of an earlier fit. Keep the printed values (in Python: this error's `fit`)."
                    )
                    failure.fit = result
                    raise failure from None
            stop = stop or signals.received
    for message in result.warnings:
        if message not in (*case.problem.warnings, *case.schedule.warnings):  # Loading has issued those.
            warn(message)
    if path and stop:
        error = FitInterrupted(stop, f"Interrupted. To go on from the best so far, fit {path / files.CASE}.")
        error.fit = result
        raise error
    return result


def with_fit_table(stated: object) -> Case:
    case = as_case(stated, "fit")
    if case.fit is None:
        raise InputError(
            "fit: the case has no such table. Add [fit] with parameters = { alpha = [0.1, 1.0] }, and "
            "[[fit.data]] with the file of readings and the series that they measure."
        )
    return case


def fixed_values(fix: object, case: Case) -> dict[str, float]:
    parameters = case.problem.parameters
    return {
        require_number(name, f"--fix {name}", parameters): checks.number(value, f"--fix {name}")
        for name, value in checks.named({} if fix is None else fix, "fix").items()
    }
