"""What sets one run of a study apart from its case: the `set` of an experiment, or a row of a sweep."""

from collections.abc import Mapping
from typing import TypeAlias

from fracpde.errors import InputError
from fracpde.expressions.parser import spelling
from fracpde.model import checks
from fracpde.support.values import unknown

Settings: TypeAlias = Mapping[str, object]
"""Values by the normalised name of a parameter, or by a dotted key of the case such as "mesh.file"."""

_SECTIONS = ("mesh", "parameters", "fields", "compartments", "time", "output", "method")


def read_settings(stated: object, place: str, parameters: checks.Parameters) -> dict[str, object]:
    """Check the names. Their values are checked when a case is built with them."""
    known, settings = [*parameters, *checks.varying_of(parameters)], dict[str, object]()
    for key, value in checks.named(stated, place).items():
        name = key.removeprefix("parameters.")
        if spelling(name) in known:
            found = {spelling(name): value}
        elif key.partition(".")[0] not in _SECTIONS or name != key:
            raise unknown(f"{place}.{key}", "[parameters] has no such entry", name, known, "The parameters")
        elif key == "parameters":
            found = read_settings(value, f"{place}.{key}", parameters)
        else:
            found = _dotted(key, value) if key in _SECTIONS else {key: value}
        for name in found:
            if name in settings or name in set(_SECTIONS).difference(known):
                raise InputError(f"{place}.{key}: name each parameter or key once, as in D or mesh.cells.")
        settings |= found
    return settings


def _dotted(key: str, value: object) -> dict[str, object]:
    """Undo the nesting that TOML makes of `mesh.file = ...`, so that the rest of [mesh] stays."""
    if not isinstance(value, Mapping):
        return {key: value}
    parts = (_dotted(f'{key}."{name}"' if "." in name else f"{key}.{name}", v) for name, v in value.items())
    return {name: entry for part in parts for name, entry in part.items()}
