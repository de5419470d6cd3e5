"""The arguments of `solve`, `iterate` and `verify`, checked and in one form."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TypedDict, TypeVar

from numpy.typing import ArrayLike

from fracpde.casefile.case import Case
from fracpde.errors import InputError, suggestion
from fracpde.mesh.mesh import Mesh
from fracpde.model import compatibility
from fracpde.model.options.method import Method, circumstances, stated_keys
from fracpde.model.options.recording import Recording
from fracpde.model.options.schedule import Schedule
from fracpde.model.packages import is_modflow
from fracpde.model.problem import Problem
from fracpde.modflow.mesh import default_end
from fracpde.support.values import unknown

_STEP_KEYS = ("step", "steps", "tolerance")
_FRAME_KEYS = ("times", "every", "per_decade", "first")
_Table = TypeVar("_Table", Method, Recording)


class Numerics(TypedDict, total=False):
    """The keys of [time], the [method] table, and the output times."""

    end: float
    step: float | None
    steps: int | None
    tolerance: float | None
    absolute_tolerance: float | Mapping[str, float] | None
    max_step: float | None
    breakpoints: ArrayLike | None
    method: Method | Mapping[str, object] | None
    times: ArrayLike | None
    every: float | None
    per_decade: int | None
    first: float | None
    progress: bool


class Options(Numerics, total=False):
    """Also the rest of [output], and what to do with a folder."""

    probes: Mapping[str, Sequence[float] | Mapping[str, object]] | None
    quantities: Mapping[str, str | Mapping[str, str]] | None
    events: Mapping[str, Mapping[str, str | float]] | None
    series_every: int
    checkpoint_seconds: float
    mesh_error: bool | str
    output: str | os.PathLike[str] | None
    resume: bool
    overwrite: bool


@dataclass(frozen=True)
class Request:
    problem: Problem
    schedule: Schedule
    method: Method
    recording: Recording
    document: dict[str, object]
    """The case as run. A problem from Python has only the tables that keywords stand for."""
    output: Path | None = None
    resume: bool = False
    overwrite: bool = False
    progress: bool = False
    warnings: tuple[str, ...] = ()
    """They name the options that have no effect."""
    files: Mapping[str, Callable[[Path], object]] = field(default_factory=dict)
    """What writes each further file of the folder, before the first step."""

    def stated_keys(self) -> dict[str, str]:
        """What the user gave, as `compatibility.check` takes it."""
        problem = self.problem
        keys = {f"output.{key}": True for key in _non_defaults(self.recording)}
        keys |= {f"time.{key}": True for key in self.document.get("time", {})}  # type: ignore[attr-defined]
        keys |= {"mesh.periodic": bool(problem.periodic), "compartments": bool(problem.compartments)}
        keys["mesh.tolerance"] = bool(problem.tolerance)
        keys["output.mesh_error"] = bool(self.recording.mesh_error)
        keys["mesh.modflow"] = is_modflow(problem.mesh)
        keys["output.mesh_error = false"] = self.recording.mesh_error is False
        stated = stated_keys(self.method) | compatibility.named(filter(keys.get, keys))
        for name, quantity in self.recording.quantities.items():
            if isinstance(quantity, Mapping) and "cumulative" in quantity:
                stated["cumulative"] = f"output.quantities.{name}.cumulative"
        for name, model in problem.models.items():
            given = {**model.coefficients, **model.settings, "interfaces": model.interfaces}
            stated = {key: f"fields.{name}.{key}" for key in filter(given.get, given)} | stated
        return stated

    def fingerprint(self, *, refined: bool = False) -> dict[str, str]:
        """What a resumed run must leave as it was, by place."""
        stepping = {f"time.{key}": getattr(self.schedule, key) for key in ("step", "tolerance", "max_step")}
        probes, absolute = self.recording.probes or {}, self.schedule.absolute_tolerance
        return {
            **({"time.absolute_tolerance": json.dumps(absolute, sort_keys=True)} if absolute else {}),
            **self.problem.fingerprint(refined=refined),
            **self.method.fingerprint(),
            **{place: f"{value:.13g}" for place, value in stepping.items() if value is not None},
            **{
                f"output.probes.{name}": str(at if isinstance(at, dict) else list(map(float, at)))
                for name, at in probes.items()
            },
            **self.recording.fingerprint(self.problem.parameters),
        }


def make_request(
    problem: Problem | Case,
    options: Mapping[str, object],
    known: type = Options,
    *,
    keeps_results: bool = True,
) -> Request:
    """Keywords win over the tables of a case. One that is None counts as not given."""
    _require_known(options, list(known.__annotations__), "")
    if not isinstance(problem, Problem | Case):
        raise InputError(
            f"problem: a {type(problem).__name__} cannot be solved. "
            "Give a fracpde.Problem, or a case from fracpde.load_case(path)."
        )
    given = {key: value for key, value in options.items() if value is not None}
    case = problem if isinstance(problem, Case) else None
    stated = problem.problem if isinstance(problem, Case) else problem
    schedule, time = _schedule(
        case, given, not any(model.memory for model in stated.models.values()), stated.mesh
    )
    if schedule.is_steady:
        _require_timeless(stated)
    _require_components(schedule.absolute_tolerance, [*stated.models, *stated.compartments])
    method = _method(case.method if case else Method(), given.get("method"))
    recording = _recording(case.recording if case else Recording(), given)
    for name, at in (recording.probes or {}).items():
        if isinstance(at, dict) and not is_modflow(stated.mesh):
            raise InputError(
                f"output.probes.{name}: only a MODFLOW model has such probes. Give a point, as [x, y]."
            )
    tables = {"time": time, "method": _non_defaults(method), "output": _non_defaults(recording)}
    request = Request(
        stated,
        schedule,
        method,
        recording,
        {**(case.document if case else {}), **{name: table for name, table in tables.items() if table}},
        _output(given),
        resume=bool(given.get("resume")),
        overwrite=bool(given.get("overwrite")),
        progress=bool(given.get("progress")),
    )
    warnings = compatibility.check(request.stated_keys(), *circumstances(schedule, method))
    if stated.tolerance:
        warnings += compatibility.check(request.stated_keys(), compatibility.MESH_TOLERANCE)
    if not keeps_results:
        keys = ["mesh.tolerance"] * bool(stated.tolerance) + ["output.mesh_error"] * bool(
            given.get("mesh_error")
        )
        warnings += compatibility.check(compatibility.named(keys), compatibility.ITERATE)
    if request.output is None:  # The [output] of a case is meant for its folder, so only keywords count.
        keywords = [
            key if key == "overwrite" else f"output.{key}" for key in given if given[key] is not False
        ]
        kept = [] if keeps_results else [compatibility.NOTHING_KEPT]
        warnings += compatibility.check(compatibility.named(keywords), compatibility.NO_FOLDER, *kept)
    return replace(request, warnings=tuple(warnings))


def _require_components(absolute: object, names: list[str]) -> None:
    place = "time.absolute_tolerance"
    if isinstance(absolute, tuple):
        raise InputError(
            f"{place}: a list is for solve_ode. Give one number, or one by name: {{ {names[0]} = 1e-9 }}."
        )
    for name in absolute if isinstance(absolute, Mapping) else ():
        if name not in names:
            raise unknown(
                f"{place}.{name}", "there is no such field or compartment", name, names, "Their names"
            )


def _require_timeless(problem: Problem) -> None:
    for formula in problem.formulas():
        if "t" in formula.names:
            raise InputError(
                f"{formula.place}: it depends on t, but this steady problem has no time. Remove the "
                "dependence, or give time.end to let the fields follow their data."
            )


def _schedule(
    case: Case | None, given: Mapping[str, object], is_steady: bool, mesh: Mesh
) -> tuple[Schedule, dict[str, object]]:
    keys = ("end", *_STEP_KEYS, "max_step", "breakpoints", "absolute_tolerance")
    changes = {key: given[key] for key in keys if key in given}
    time: dict[str, object] = {}
    if case is not None:
        stated = case.document.get("time", {})
        assert isinstance(stated, Mapping)
        if not changes:
            return case.schedule, dict(stated)
        time = {key: getattr(case.schedule, key) for key in keys if key in stated}
        if isinstance(stated.get("step"), float):  # The schedule may have shortened it to divide its end.
            time["step"] = stated["step"]
    if any(key in changes for key in _STEP_KEYS):
        dropped = _STEP_KEYS if "tolerance" in changes else (*_STEP_KEYS, "max_step", "absolute_tolerance")
        time = {key: value for key, value in time.items() if key not in dropped}
    time |= changes
    if "end" not in time and (end := default_end(mesh, is_steady and not time)):
        time["end"] = end
    if is_steady and not time:
        return Schedule.steady(), time
    if "end" not in time:
        raise InputError("time.end: the end time is missing. Give it, as in end=10.0, step=0.01.")
    schedule = Schedule(**time)  # type: ignore[arg-type]
    return schedule, time | ({"breakpoints": list(schedule.breakpoints)} if "breakpoints" in time else {})


def _method(stated: Method, given: object) -> Method:
    if given is None:
        return stated
    if isinstance(given, Method):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"method: {given!r} cannot be used. Give a fracpde.Method, or a dict of its keys.")
    _require_known(given, [item.name for item in fields(Method)], "method.")
    return replace(stated, **given)


def _recording(stated: Recording, given: Mapping[str, object]) -> Recording:
    changes = {item.name: given[item.name] for item in fields(Recording) if item.name in given}
    if changes.keys() & {"times", "every"} or ("per_decade" in changes and stated.per_decade is None):
        changes = dict.fromkeys(_FRAME_KEYS) | changes
    return replace(stated, **changes) if changes else stated  # type: ignore[arg-type]


def _output(given: Mapping[str, object]) -> Path | None:
    output = given.get("output")
    if given.get("resume") and given.get("overwrite"):
        raise InputError(
            "--resume keeps the earlier results and --overwrite replaces them. Give one of the two."
        )
    if output is None and given.get("resume"):
        raise InputError("resume: a run is resumed from its folder. Give that as output=...")
    return output_path(output)


def output_path(output: object) -> Path | None:
    if output is None:
        return None
    if not isinstance(output, str | os.PathLike) or not os.fspath(output) or "\0" in os.fspath(output):
        raise InputError(f"output: {output!r} is no path. Give a folder for the results.")
    return Path(os.path.expanduser(output))


def _require_known(given: Mapping[str, object], known: Sequence[str], place: str) -> None:
    for key in given:
        if key not in known:
            raise InputError(
                f"{place}{key}: there is no such option.{suggestion(str(key), known)} "
                f"The options: {', '.join(known)}."
            )


def _non_defaults(table: _Table) -> dict[str, object]:
    defaults = type(table)()
    values = {item.name: getattr(table, item.name) for item in fields(table)}
    return {key: value for key, value in values.items() if repr(value) != repr(getattr(defaults, key))}
