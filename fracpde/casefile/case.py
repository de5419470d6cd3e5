"""Case files: a problem, and how to run it, in TOML."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from fracpde.casefile.fit_table import FitTable, read_fit_table
from fracpde.casefile.overrides import Overrides, overridden
from fracpde.casefile.toml import parse_toml
from fracpde.errors import InputError
from fracpde.mesh import shapes
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.read import read_mesh
from fracpde.model import checks
from fracpde.model.binding.groups import Groups
from fracpde.model.checks import Parameters
from fracpde.model.contacts import periodic_pairs
from fracpde.model.names import evaluate_parameters
from fracpde.model.options.method import Method
from fracpde.model.options.recording import Recording
from fracpde.model.options.schedule import Schedule
from fracpde.model.problem import Problem, check_discretisation
from fracpde.model.specification import read_parameter_tables, specify_compartments, specify_fields
from fracpde.modflow.mesh import default_end, load_mesh
from fracpde.support.values import items, shown
from fracpde.tables.text import locate, read_text

T = TypeVar("T", Schedule, Recording, Method)

MAX_BYTES = 5 * 10**6

_SECTIONS = ("mesh", "parameters", "fields", "compartments", "time", "output", "method", "fit")
_SHAPE_KEYS: dict[str, Callable[..., float]] = {
    "size": checks.positive,
    "edges": checks.number,
    "cells": checks.whole,
    "growth": checks.positive,
}
_MESH_KEYS: tuple[str, ...] = ("file", "shape", *_SHAPE_KEYS, "degree", "refine", "scale", "mass")
_MESH_KEYS += ("axisymmetric", "spherical", "regions", "boundaries", "periodic", "tolerance")
_MESH_KEYS += ("modflow", "model", "arrays")
_SHAPES: dict[str, Callable[..., Mesh]] = {
    "interval": shapes.interval,
    "rectangle": shapes.rectangle,
    "box": shapes.box,
}
_METHOD_NUMBERS = ("kappa", "corrections")
_METHOD_WORDS = ("auto", "none")
_DEEPEST_NESTING = 12


@dataclass(frozen=True, eq=False)
class Case:
    """A checked case file. `load_case` makes it, and `solve`, `iterate`, `verify` and `fit` take it.

    Attributes:
        problem: The equations on their mesh.
        schedule: The `[time]` table.
        recording: The `[output]` table.
        method: The `[method]` table.
        path: The file.
        document: The case as it will run, with its overrides, as plain JSON data.
        fit: The `[fit]` table, if there is one.
        stated: The same as `document`, but with the functions and arrays that overrides have put in.

    Example:
        >>> import fracpde as fp
        >>> case = fp.load_case("cases/dish.toml")  # This case comes with the repository.
        >>> case.schedule.end, case.problem.parameters["alpha"]
        (48.0, 0.5)
    """

    problem: Problem
    schedule: Schedule
    recording: Recording
    method: Method
    path: Path
    document: dict[str, object]
    fit: FitTable | None = None
    stated: Mapping[str, object] = dataclasses.field(default_factory=dict, repr=False)


def load_case(path: str | os.PathLike[str], overrides: Overrides | None = None) -> Case:
    """Read and check a case file.

    Args:
        path: The TOML file.
        overrides: Keys to change, as in `{"time.step": 0.005}` or `["time.step=0.005"]`.

    Returns:
        The case, ready for `solve`.

    Example:
        >>> import fracpde as fp
        >>> case = fp.load_case("cases/dish.toml", {"parameters.alpha": 0.9})  # It comes with the repository.
        >>> fp.solve(case, end=1)
        <Solution of dye at ... points: ... frames up to t = 1>
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a case file, but found {shown(path)}.")
    file = locate(path, Path())
    text = read_text(file, MAX_BYTES)
    try:
        return build_case(overridden(parse_toml(text), overrides), file)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error.__cause__


def build_case(document: dict[str, object], path: Path, known_mesh: Mesh | None = None) -> Case:
    """Build the case. Everything that needs no mesh is checked before the mesh is read.

    `known_mesh` is the mesh of a problem with the same [mesh] table, which is then not made again.
    """
    plain = {key: _plain(value, key) for key, value in document.items()}
    sections = checks.keyed(document, "", _SECTIONS, required=("mesh", "fields"))
    parameters = evaluate_parameters(sections.get("parameters"))
    read_parameter_tables(parameters, path.parent)
    mesh = checks.keyed(sections["mesh"], "mesh", _MESH_KEYS)
    make_mesh = _mesh_factory(mesh, parameters, path.parent)
    options = check_discretisation(mesh, parameters)
    options.update(regions=mesh.get("regions"), boundaries=mesh.get("boundaries"))
    if known_mesh is None:
        options["refine"] = checks.whole(mesh.get("refine", 0), "mesh.refine", parameters, least=0)
        Groups.of(options["regions"], options["boundaries"])
    specs = specify_fields(sections["fields"], parameters, path.parent)
    options["periodic"] = periodic_pairs(mesh.get("periodic"))
    options["compartments"] = specify_compartments(
        sections.get("compartments"), specs, parameters, path.parent
    )
    time = sections.get("time")
    if "modflow" in mesh:  # Only the flow model knows the default end.
        known_mesh = known_mesh or make_mesh()
        end = default_end(known_mesh, is_steady=not any(spec.memory for spec in specs.values()))
        time = {"end": end, **checks.named(time or {}, "time")} if end else time
    if time is not None:
        schedule = _section(Schedule, time, "time", parameters)
    elif any(spec.memory for spec in specs.values()):
        raise InputError("time: this key is missing. Add [time] with an `end`, unless all fields are steady.")
    else:
        schedule = Schedule.steady()
    recording = _section(Recording, sections.get("output", {}), "output", parameters)
    recording.frame_times(schedule)
    method = _section(Method, sections.get("method", {}), "method", parameters)
    fit = read_fit_table(sections["fit"], parameters, path.parent) if "fit" in sections else None
    problem = Problem(known_mesh or make_mesh(), specs, parameters=parameters, **options)
    for formula in problem.formulas():
        formula.require_times(schedule.end)
    return Case(problem, schedule, recording, method, path, plain, fit, document)


def _section(kind: type[T], stated: object, place: str, parameters: Parameters) -> T:
    keys = [item for item in dataclasses.fields(kind) if item.init]
    required = [item.name for item in keys if item.default is item.default_factory is dataclasses.MISSING]
    entries = checks.keyed(stated, place, [item.name for item in keys], required)
    for key, value in entries.items():
        if key in ("quantities", "events"):  # Their expressions read more than parameters.
            continue
        is_word = isinstance(value, str) and value.lower() in _METHOD_WORDS
        if (kind is not Method and key != "mesh_error") or (key in _METHOD_NUMBERS and not is_word):
            entries[key] = _evaluated(value, f"{place}.{key}", parameters)
    return kind(**entries)  # type: ignore[arg-type]


def _evaluated(value: object, place: str, parameters: Parameters) -> object:
    """Replace each expression of the parameters by its value."""
    if isinstance(value, Mapping):
        is_name = place.startswith("output.probes.")  # A probe may name a package.
        return {
            key: entry if is_name and key == "package" else _evaluated(entry, f"{place}.{key}", parameters)
            for key, entry in value.items()
        }
    if isinstance(value, list | tuple):
        return [_evaluated(entry, f"{place}[{k}]", parameters) for k, entry in enumerate(value)]
    return checks.number(value, place, parameters) if isinstance(value, str) else value


def _mesh_factory(keys: dict[str, object], parameters: Parameters, directory: Path) -> Callable[[], Mesh]:
    scale = checks.positive(keys.get("scale", 1), "mesh.scale", parameters)
    source = checks.one_of("mesh", {key: keys.get(key) for key in ("file", "shape", "modflow")})
    for key in keys.keys() & ({*_SHAPE_KEYS, "scale"} if source == "modflow" else {"model", "arrays"}):
        raise InputError(f"mesh.{key}: it does not go with mesh.{source}. Remove it.")
    if source == "modflow":
        return partial(load_mesh, keys["modflow"], keys.get("model"), keys.get("arrays"), directory)
    if source == "file":
        for key in _SHAPE_KEYS:
            if key in keys:
                raise InputError(
                    f"mesh.{key}: it belongs to a built-in shape. With a file, use scale and refine."
                )
        return partial(_read, checks.path(keys["file"], "mesh.file", directory), scale)
    shape = _SHAPES[checks.choice(keys["shape"], "mesh.shape", _SHAPES)]
    checks.one_of("mesh", {key: keys.get(key) for key in ("size", "edges")}, required=False)

    def checked(key: str, value: object, place: str) -> object:
        if (entries := items(value)) is None:
            return _SHAPE_KEYS[key](value, place, parameters)
        return [checked(key, entry, f"{place}[{k}]") for k, entry in enumerate(entries)]

    options = {key: checked(key, keys[key], f"mesh.{key}") for key in _SHAPE_KEYS if key in keys}
    return lambda: shape(**options).scale(scale)


def _read(file: Path, scale: float) -> Mesh:
    try:
        mesh = read_mesh(file)
    except InputError as error:
        raise InputError(f"mesh.file: {error}") from error.__cause__
    return mesh.scale(scale)


def _plain(value: object, place: str, depth: int = 0) -> object:
    if depth > _DEEPEST_NESTING:
        raise InputError(f"{place}: no key takes a value that is nested so deeply. Check the brackets.")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry, f"{place}.{key}", depth + 1) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry, place, depth + 1) for entry in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)
