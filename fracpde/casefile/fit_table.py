"""The [fit] table of a case file. It is checked here without opening a file of readings."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from fracpde.errors import InputError
from fracpde.expressions.parser import spelling
from fracpde.model import checks
from fracpde.model.checks import Parameters
from fracpde.support.values import items, shown, unknown
from fracpde.tables.cells import Calendar

_KEYS = ("parameters", "data", "verify")
_OF_ALL_DATA = ("file", "column", "scale", "offset", "sigma")
_OF_SERIES, _OF_PROFILES = ("series", "time_scale", "origin", "unit"), ("field", "time")
_EXPRESSIONS = {"scale": 1.0, "offset": 0.0, "time_scale": 1.0, "time": None}


@dataclass(frozen=True)
class DataEntry:
    """One [[fit.data]]: readings of a `series` over time, or of a `field` at points."""

    place: str
    file: Path
    column: Any
    series: str | None
    field: str | None
    sigma: float | None
    sigma_column: Any
    calendar: Calendar | None
    expressions: dict[str, object]
    """`scale`, `offset`, `time_scale` and a profile's `time`, each of which may hold parameters."""

    def number(self, key: str, parameters: Parameters) -> float:
        check = {"time_scale": checks.positive, "time": checks.non_negative}.get(key, checks.number)
        return check(self.expressions[key], f"{self.place}.{key}", parameters)


@dataclass(frozen=True)
class FitTable:
    bounds: dict[str, tuple[float, float]]
    data: tuple[DataEntry, ...]
    verify: bool | None
    """None leaves out the checks that would cost more than the fit."""


def read_fit_table(stated: object, parameters: Parameters, directory: Path) -> FitTable:
    entries = checks.keyed(stated, "fit", _KEYS, required=("parameters", "data"))
    data = [entries["data"]] if isinstance(entries["data"], Mapping) else items(entries["data"])
    if not data:
        raise InputError(
            f"fit.data: expected sets of readings, but found {shown(entries['data'])}. "
            "Give each under a heading [[fit.data]], with its file and its series."
        )
    return FitTable(
        dict(_bounds(entries["parameters"], parameters)),
        tuple(_data_entry(entry, f"fit.data[{k}]", parameters, directory) for k, entry in enumerate(data)),
        checks.flag(entries["verify"], "fit.verify") if "verify" in entries else None,
    )


def require_number(name: str, place: str, parameters: Parameters) -> str:
    """Return the normalised name of a parameter that is a plain number."""
    if (known := spelling(name)) not in parameters:
        cause = "[parameters] has no such entry, and a fit starts from the value there"
        raise unknown(place, cause, name, parameters, "The parameters")
    if not isinstance(parameters[known], Real):
        raise InputError(
            f'{place}: "{name}" varies in space or time, and only a number can be fitted or fixed. '
            "Write it in terms of other parameters, and name those."
        )
    return known


def _bounds(stated: object, parameters: Parameters) -> Iterator[tuple[str, tuple[float, float]]]:
    if not isinstance(stated, Mapping) or not stated:
        raise InputError(
            "fit.parameters: give the parameters to be found with their bounds, "
            "as in parameters = { alpha = [0.1, 1.0] }."
        )
    for name, pair in checks.named(stated, "fit.parameters").items():
        place = f"fit.parameters.{name}"
        known, ends = require_number(name, place, parameters), items(pair)
        if ends is None or len(ends) != 2:
            raise InputError(
                f"{place}: expected two bounds, but found {shown(pair)}. Write [low, high], with inf for "
                "none. The starting value belongs in [parameters]."
            )
        low, high = (
            end if isinstance(end, float) and math.isinf(end) else checks.number(end, place, parameters)
            for end in ends
        )
        if low >= high:
            raise InputError(
                f"{place}: the lower bound {low:g} is not below the upper one, {high:g}. Write [low, high]. "
                f"To hold it at one value, leave it out here or give --fix {name}=VALUE."
            )
        yield known, (low, high)


def _data_entry(stated: object, place: str, parameters: Parameters, directory: Path) -> DataEntry:
    keys = checks.keyed(stated, place, (*_OF_ALL_DATA, *_OF_SERIES, *_OF_PROFILES), required=("file",))
    kind = checks.one_of(place, {key: keys.get(key) for key in ("series", "field")})
    other, foreign = ("field", _OF_PROFILES) if kind == "series" else ("series", _OF_SERIES)
    for key in filter(keys.__contains__, foreign):
        raise InputError(f"{place}.{key}: it goes with `{other}`, not with `{kind}`. Remove it.")
    names = {key: checks.text(keys[key], f"{place}.{key}") for key in ("series", "field") if key in keys}
    sigma, sigma_column = keys.get("sigma"), None
    if isinstance(sigma, Mapping):
        sigma, sigma_column = None, checks.keyed(sigma, f"{place}.sigma", ["column"], ["column"])["column"]
    try:
        calendar = Calendar.of(keys.get("origin"), keys.get("unit"))
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    expressions = {key: keys.get(key, default) for key, default in _EXPRESSIONS.items()}
    entry = DataEntry(
        place,
        checks.path(keys["file"], f"{place}.file", directory),
        keys.get("column"),
        names.get("series"),
        names.get("field"),
        None if sigma is None else checks.positive(sigma, f"{place}.sigma", parameters),
        sigma_column,
        calendar,
        {key: value for key, value in expressions.items() if value is not None},
    )
    for key in entry.expressions:
        entry.number(key, parameters)
    return entry
