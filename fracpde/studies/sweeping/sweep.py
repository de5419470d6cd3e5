"""The entry point of a sweep."""

import itertools
import json
import math
import os
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing, nullcontext, suppress
from dataclasses import asdict, replace
from signal import SIGINT
from typing import Any, NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case
from fracpde.casefile.settings import read_settings
from fracpde.casefile.variation import parameters_in, with_parameters
from fracpde.errors import ComputationError, FracpdeError, InputError, collect_warnings, warn
from fracpde.expressions.tree import digest
from fracpde.model import checks
from fracpde.output.folder import Folder
from fracpde.output.progress import status_line
from fracpde.request import make_request, output_path
from fracpde.studies.common import as_case, csv_columns, open_folder, picture_writer
from fracpde.studies.refinement.solve import solve
from fracpde.studies.sweeping.result import Sweep
from fracpde.studies.sweeping.run import SweepRun
from fracpde.studies.workers import Workers, process_count
from fracpde.support.interruption import Interrupted
from fracpde.support.reuse import Store
from fracpde.support.values import shown
from fracpde.version import __version__

TABLE, PICTURE = "sweep.csv", "sweep.png"
_MOST_RUNS, _MOST_ROWS = 100_000, 400
# With more nodes, the first run is made alone, to learn how many fit into the memory.
_LARGE_MESH = 50_000
_KILLED = "Its process was ended from outside, probably for want of memory."


def sweep(
    case: Case | str | os.PathLike[str],
    vary: Mapping[str, Iterable[float | str]],
    *,
    output: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Sweep:
    """Solve a case for every combination of some values, on all cores. A run that fails is only noted.

    Args:
        case: A case from `load_case`, or the path of its file.
        vary: The values of each parameter, or of a dotted key such as "mesh.cells".
        output: A folder for sweep.csv and sweep.png. Runs that it already holds are not made again.
        progress: Whether to show how many runs are done.

    Returns:
        The series and the events of each run, and the table of their last values.

    Example:
        >>> import fracpde as fp
        >>> swept = fp.sweep("cases/dish.toml", {"alpha": [0.5, 1], "D": [1, 10]})  # It is in the repository.
        >>> swept.table["D"], len(swept.table["dye@near"])
        ([1, 10, 1, 10], 4)
    """
    case, path = as_case(case, "sweep"), output_path(output)
    combinations = _combinations(vary, case)
    with closing(open_folder(path, (TABLE, PICTURE))) if path else nullcontext() as folder:
        outcomes: dict[int, _Outcome] = {}
        failed, total = 0, len(combinations)
        try:
            with status_line(progress) as show, closing(_Runner(case, combinations, folder).all()) as runs:
                show(f"Sweep: 0 of {total} runs done")
                for number, outcome in runs:
                    outcomes[number], failed = outcome, failed + bool(outcome.run.failure)
                    if folder and outcome.file:
                        folder.create()
                        text = json.dumps(asdict(outcome.run), default=np.ndarray.tolist)
                        folder.write_all({outcome.file: text})
                    show(f"Sweep: {len(outcomes)} of {total} runs done" + f", {failed} failed" * (failed > 0))
        except KeyboardInterrupt as interrupt:
            if not folder:
                raise
            message = (
                f"Interrupted after {len(outcomes)} of {total} runs. The same command goes on from here."
            )
            raise Interrupted(getattr(interrupt, "signal_number", SIGINT), message) from None
        if failed == total:
            kind, first = InputError if outcomes[0].is_refused else ComputationError, outcomes[0].run
            raise kind(f"Every run of the sweep failed. With {first.label}: {first.failure}")
        result = Sweep([outcomes[k].run for k in range(total)], sum(o.is_reused for o in outcomes.values()))
        if folder:
            folder.create()
            folder.write_all({TABLE: csv_columns(result.table), PICTURE: picture_writer(result.plot)})
    _warn_of(result, case)
    return result


class _Outcome(NamedTuple):
    run: SweepRun
    file: str | None = None
    """The name under which a new run that has succeeded is to be saved."""
    is_reused: bool = False
    is_refused: bool = False


class _Runner:
    """Makes the run of a number, unless the folder holds it. A run's file is named by all that decides it."""

    def __init__(self, case: Case, combinations: list[dict[str, Any]], folder: Folder | None) -> None:
        self._case, self._combinations, self._folder, self._store = case, combinations, folder, Store()
        self._threads = case.method.threads

    def all(self) -> Generator[tuple[int, _Outcome], None, None]:
        """Yield each run with its number, as soon as it has ended."""
        numbers, alone = range(len(self._combinations)), len(self._case.problem.mesh.points) > _LARGE_MESH
        if alone:
            yield 0, self(0)
        size = min(process_count(self._threads), len(numbers) - alone)
        self._threads = 1 if size > 1 else self._threads
        with Workers(self, size) as workers:
            for k, outcome in workers.as_completed(numbers[alone:]):
                yield k, outcome or _Outcome(SweepRun(self._combinations[k], failure=_KILLED))

    def __call__(self, number: int) -> _Outcome:
        values, messages = self._combinations[number], list[str]()
        try:
            with collect_warnings(messages, silently=True), self._store.run():
                case = with_parameters(self._case, {}, values)
                stated = json.dumps([case.document | {"fit": None}, make_request(case, {}).fingerprint()])
                file = f"run-{digest(__version__, stated)}.json"
                if earlier := self._read(file):
                    return _Outcome(replace(earlier, values=values), is_reused=True)
                solution = solve(case, method={"threads": self._threads})
        except Exception as error:  # It may come from a function of the user's, for these values alone.
            failure = str(error) if isinstance(error, FracpdeError) else f"{error!r}."
            run = SweepRun(values, warnings=messages, failure=failure)
            return _Outcome(run, is_refused=isinstance(error, InputError))
        return _Outcome(SweepRun(values, _thinned(solution.series), solution.events, messages), file)

    def _read(self, file: str) -> SweepRun | None:
        with suppress(OSError, ValueError, TypeError):  # A damaged run is made again.
            if self._folder:
                run = SweepRun(**json.loads((self._folder.path / file).read_bytes()))
                return replace(run, series={name: np.array(column) for name, column in run.series.items()})
        return None


def _combinations(vary: object, case: Case) -> list[dict[str, Any]]:
    parameters, lists = case.problem.parameters, {}
    used = parameters_in({k: part for k, part in case.stated.items() if k not in ("parameters", "fit")}, case)
    for name, stated in read_settings(vary, "vary", parameters).items():
        place = f"vary.{name}"
        values = (
            list(stated) if isinstance(stated, Iterable) and not isinstance(stated, str | Mapping) else []
        )
        if not values:
            raise InputError(f"{place}: expected a list of values, but found {shown(stated)}.")
        values = [value.item() if isinstance(value, np.generic) else value for value in values]
        if "." not in name:
            numbers = [checks.number(value, place, parameters) for value in values]
            values = [old if isinstance(old, int) else new for old, new in zip(values, numbers, strict=True)]
            if name not in used:
                warn(f"{place}: nothing in the case uses this parameter, so it changes no run.")
        elif not all(isinstance(value, str | int | float) for value in values):
            raise InputError(f"{place}: each value must be a number or text. Vary a parameter instead.")
        lists[name] = list(dict.fromkeys(values))
    if not lists:
        raise InputError("vary: name a parameter and its values, as in --vary alpha=0.5,0.7,0.9.")
    if (count := math.prod(map(len, lists.values()))) > _MOST_RUNS:
        raise InputError(f"vary: that would be {count:,} runs, and the limit is {_MOST_RUNS:,}. Give fewer.")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _thinned(series: Mapping[str, Array]) -> dict[str, Array]:
    """Keep rows that serve a linear and a logarithmic axis, with the first and the last."""
    count = len(series["t"])
    spaced = np.r_[np.linspace(1, count, _MOST_ROWS // 2), np.geomspace(1, count, _MOST_ROWS // 2)]
    rows = np.unique(np.rint(spaced).astype(int) - 1) if count > _MOST_ROWS else slice(None)
    return {name: column[rows] for name, column in series.items()}


def _warn_of(result: Sweep, case: Case) -> None:
    """Name the first run that failed, and the first that has a warning which loading has not issued."""
    issued = {*case.problem.warnings, *case.schedule.warnings}
    failures = [(run, run.failure) for run in result.runs if run.failure]
    doubts = [(run, new[0]) for run in result.runs if (new := [w for w in run.warnings if w not in issued])]
    for found, verb in ((failures, "failed"), (doubts, "gave warnings")):
        for run, message in found[:1]:
            warn(f"{len(found)} of {len(result.runs)} runs {verb}. With {run.label}: {message}")
