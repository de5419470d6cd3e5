"""The [fit] table of a case file. It is checked here without opening a file of readings."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from fracpde.casefile.settings import Settings, read_settings
from fracpde.errors import InputError
from fracpde.expressions.parser import spelling
from fracpde.model import checks
from fracpde.model.checks import Parameters
from fracpde.support.values import items, shown, unknown
from fracpde.tables.source import KEYS_OF_TIME, Source

_KEYS = ("parameters", "data", "predict", "verify")
_OF_ALL_DATA = ("name", "file", "sheet", "column", "set", "scale", "offset", "sigma", "residuals")
_OF_SERIES, _OF_PROFILES = ("series", "time_scale", "time_offset", *KEYS_OF_TIME), ("field", "time")
_EXPRESSIONS = {"scale": 1.0, "offset": 0.0, "time_scale": 1.0, "time_offset": None, "time": None}


@dataclass(frozen=True)
class DataEntry:
    """One [[fit.data]]: readings of a `series` over time, or of a `field` at points."""

    place: str
    source: Source
    series: str | None
    field: str | None = None
    name: str | None = None
    column: Any = None
    sigma: float | None = None
    sigma_column: Any = None
    is_log: bool = False
    settings: Settings = dataclasses.field(default_factory=dict)
    """Those of its experiment."""
    expressions: Mapping[str, object] = dataclasses.field(default_factory=dict)
    """`scale`, `offset`, `time_scale`, `time_offset` and a profile's `time`, which may hold parameters."""

    @property
    def file(self) -> Path:
        return self.source.file

    def number(self, key: str, parameters: Parameters) -> float:
        check = {"time_scale": checks.positive, "time": checks.non_negative}.get(key, checks.number)
        return check(self.expressions.get(key, _EXPRESSIONS[key]), f"{self.place}.{key}", parameters)


@dataclass(frozen=True)
class FitTable:
    bounds: dict[str, tuple[float, float]]
    data: tuple[DataEntry, ...]
    predict: tuple[DataEntry, ...]
    """Each has only a `series`, which may name an event."""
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
    predict: Any = entries.get("predict", [])
    names = [checks.text(name, "fit.predict") for name in ([predict] if items(predict) is None else predict)]
    return FitTable(
        dict(_bounds(entries["parameters"], parameters)),
        tuple(_data_entry(entry, f"fit.data[{k}]", parameters, directory) for k, entry in enumerate(data)),
        tuple(DataEntry("fit.predict", Source(directory), name) for name in dict.fromkeys(names)),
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
    names = {
        key: checks.text(keys[key], f"{place}.{key}") for key in ("series", "field", "name") if key in keys
    }
    sigma, sigma_column = keys.get("sigma"), None
    if isinstance(sigma, Mapping):
        sigma, sigma_column = None, checks.keyed(sigma, f"{place}.sigma", ["column"], ["column"])["column"]
    file = checks.path(keys["file"], f"{place}.file", directory)
    try:
        source = Source.of(file, keys)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    entry = DataEntry(
        place,
        source,
        names.get("series"),
        names.get("field"),
        names.get("name"),
        keys.get("column"),
        None if sigma is None else checks.positive(sigma, f"{place}.sigma", parameters),
        sigma_column,
        checks.choice(keys.get("residuals", "linear"), f"{place}.residuals", ("linear", "log")) == "log",
        read_settings(keys.get("set", {}), f"{place}.set", parameters),
        {key: keys[key] for key in _EXPRESSIONS if key in keys},
    )
    for key in () if entry.settings else entry.expressions:  # An experiment has parameters of its own.
        entry.number(key, parameters)
    return entry
