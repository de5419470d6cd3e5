"""Changes to a case from outside its file: `--set time.step=0.005`."""

import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias, get_args

from fracpde.casefile.toml import parse_toml
from fracpde.errors import InputError
from fracpde.model import checks
from fracpde.model.keys import BOUNDARY
from fracpde.model.resolved import ConditionKind
from fracpde.support.values import shown

Overrides: TypeAlias = Iterable[str] | Mapping[str, object]

_EXCLUDED: dict[str, dict[str, tuple[str, ...]]] = {
    "mesh": {"file": ("shape", "size", "edges", "cells", "growth"), "shape": ("file",), "edges": ("size",)},
    "fields": {
        "order": ("memory", "steady"),
        "memory": ("order", "steady"),
        "steady": ("order", "memory"),
        "storage": ("capacity",),
        "capacity": ("storage",),
    },
    "boundary": {
        kind: tuple(key for key in BOUNDARY if key != kind and (kind, key) != ("transfer", "ambient"))
        for kind in get_args(ConditionKind)
    },
    "time": {
        "step": ("steps", "tolerance", "max_step", "absolute_tolerance"),
        "steps": ("step", "tolerance", "max_step", "absolute_tolerance"),
        "tolerance": ("step", "steps"),
    },
    "output": {
        "times": ("every", "per_decade", "first"),
        "every": ("times", "per_decade", "first"),
        "per_decade": ("times", "every"),
    },
}
_KEY = r"""\s*(?:"[^"]+"|'[^']+'|[^."'=\s][^."'=]*)\s*"""


def overridden(document: Mapping[str, object], overrides: Overrides | None) -> dict[str, object]:
    """Copy the document, set each dotted key and remove those that it excludes. None removes a key."""
    result = dict(document)
    for path, value in _settings(overrides):
        table = result
        for key in path[:-1]:
            inner = table.get(key, {})
            if not isinstance(inner, Mapping):
                raise InputError(
                    f'{".".join(path)}: "{key}" is no table, so it has no keys to set. Set it as a whole.'
                )
            copied = dict(inner)
            table[key], table = copied, copied
        if value is None:
            table.pop(path[-1], None)
            continue
        for excluded in _EXCLUDED.get(_section(path), {}).get(path[-1], ()):
            table.pop(excluded, None)
        table[path[-1]] = value
    return result


def _section(path: list[str]) -> str:
    if path[0] != "fields":
        return path[0] if len(path) == 2 else ""
    return "fields" if len(path) == 3 else path[2] if len(path) == 5 else ""


def _settings(overrides: Overrides | None) -> list[tuple[list[str], object]]:
    if isinstance(overrides, Mapping):
        return [(_path(key), value) for key, value in checks.named(overrides, "overrides").items()]
    if overrides is not None and not isinstance(overrides, Iterable):
        raise InputError(f'overrides: found {shown(overrides)}. Give a mapping, or a list of "key=value".')
    settings = []
    for setting in [overrides] if isinstance(overrides, str) else overrides or ():
        key, _, value = checks.text(setting, "--set").partition("=")
        if not value.strip():
            raise InputError(f"--set {setting}: there is no value. Write KEY=VALUE, such as time.step=0.005.")
        settings.append((_path(key), _value(value.strip(), key)))
    return settings


def _path(key: str) -> list[str]:
    if not re.fullmatch(rf"{_KEY}(?:\.{_KEY})*", key):
        raise InputError(f'--set: "{key}" is no key. Write KEY=VALUE, such as time.step=0.005.')
    return [part.strip().strip("\"'") for part in re.findall(_KEY, key)]


def _value(text: str, key: str) -> object:
    try:
        document = parse_toml(f"value = {text}")
    except InputError as error:
        if text.startswith(("[", "{")):
            raise InputError(f"--set {key}: {str(error).removeprefix('line 1: ')}") from None
        return text
    return document["value"] if len(document) == 1 else text
