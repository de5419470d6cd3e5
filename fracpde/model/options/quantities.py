"""The keys of [output.quantities] and [output.events], as far as they can be checked without a problem."""

import re
from collections.abc import Mapping
from typing import Any

from fracpde.errors import InputError
from fracpde.expressions import tree
from fracpde.expressions.parser import is_name, spelling
from fracpde.expressions.table import Table
from fracpde.model import checks

REDUCTIONS = ("integral", "mean", "max", "min")
DIRECTIONS = ("above", "below")
_KINDS = (*REDUCTIONS, "cumulative")


def check_quantities(stated: object) -> dict[str, Any]:
    """Return for each name an expression, or a table with one kind of quantity and perhaps `over`."""
    quantities: dict[str, Any] = {}
    for name, value in _named(stated, "output.quantities").items():
        place = f"output.quantities.{name}"
        if not isinstance(value, Mapping):
            quantities[name] = _expression(value, place)
            continue
        keys = checks.keyed(value, place, (*_KINDS, "over"))
        kind = str(checks.one_of(place, {key: keys.get(key) for key in _KINDS}))
        quantities[name] = {kind: _expression(keys[kind], f"{place}.{kind}")}
        if (over := keys.get("over")) is not None:
            if kind == "cumulative":
                raise InputError(f"{place}.over: a cumulative quantity adds up over time. Remove this key.")
            quantities[name]["over"] = checks.text(str(over) if type(over) is int else over, f"{place}.over")
    return quantities


def check_events(stated: object) -> dict[str, Any]:
    """Return for each name a table with `series`, and `above` or `below`."""
    events = {}
    for name, value in _named(stated, "output.events").items():
        place = f"output.events.{name}"
        keys = checks.keyed(value, place, ("series", *DIRECTIONS), required=["series"])
        checks.one_of(place, {key: keys.get(key) for key in DIRECTIONS})
        events[name] = {key: _expression(entry, f"{place}.{key}") for key, entry in keys.items()}
    return events


def definition_digest(definition: object, parameters: checks.Parameters) -> str:
    """Return a text that changes with a quantity or an event, and with the parameters that it reads."""
    known, texts = {**parameters, **checks.varying_of(parameters)}, [str(definition)]
    for text in texts:
        for name in sorted(known.keys() & set(map(spelling, re.findall(r"\w+", text)))):
            value = known.pop(name)
            value = value.fingerprint() if isinstance(value, Table) else getattr(value, "__name__", value)
            texts.append(f"{name} = {value}")
    return tree.digest(*(text.replace(" ", "") for text in texts))


def _named(stated: object, place: str) -> dict[str, object]:
    entries = checks.named({} if stated is None else stated, place)
    for name in entries:
        if not is_name(name):
            raise InputError(f'{place}.{name}: a name has letters, digits and "_", and starts with a letter.')
    return entries


def _expression(value: object, place: str) -> str:
    return checks.text(value, place) if isinstance(value, str) else repr(checks.number(value, place))
