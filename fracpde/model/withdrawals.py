"""Samples that are taken from a compartment, and replaced by fresh medium."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fracpde.errors import InputError
from fracpde.expressions.table import Table
from fracpde.model import checks
from fracpde.model.raw_values import ValueReader

WITHDRAWN = ":withdrawn"
"""After the name of a compartment, this names the column of all that has been taken from it."""


class Withdrawals(NamedTuple):
    times: tuple[float, ...]
    shares: tuple[float, ...]


def read_withdrawals(reader: ValueReader, stated: object, volume: float, place: str) -> Withdrawals:
    """Check `times` and one of `share` and `volume`. A table of either brings its own times."""
    if isinstance(stated, Mapping) and "table" in stated:
        raise InputError(
            f"{place}: say what the table holds, as in {{ volume = {{ table = ... }} }} or share."
        )
    entries = checks.keyed(stated, place, ("times", "share", "volume"))
    key = str(checks.one_of(place, {key: entries.get(key) for key in ("share", "volume")}))

    def read(key: str) -> Table | tuple[float, ...]:
        value, at = entries[key], f"{place}.{key}"
        if isinstance(value, Mapping):
            checks.keyed(value, at, ["table", *value], ["table"])
            value = reader.reference(value, at)
        return value if isinstance(value, Table) else checks.numbers_in(value, at, reader.parameters)

    amounts = read(key)
    if "times" not in entries and not isinstance(amounts, Table):
        raise InputError(f"{place}.times: it is missing. Give a list, or a table as the {key}.")
    listed = read("times") if "times" in entries else amounts
    times = np.array(listed.times if isinstance(listed, Table) else listed)
    if isinstance(amounts, Table):
        amounts = tuple(np.ravel(amounts(times)) if "times" in entries else amounts.values)
    if len(amounts) not in (1, len(times)):
        raise InputError(
            f"{place}.{key}: it has {len(amounts)} values for {len(times)} times. Give one, or one for each."
        )
    shares = np.broadcast_to(amounts, times.shape) / (volume if key == "volume" else 1)
    for share in shares[(shares < 0) | (shares > 1)][:1]:
        value, limit = (share * volume, f"the compartment's, {volume:g}") if key == "volume" else (share, "1")
        raise InputError(f"{place}.{key}: it is {value:g}. Keep it between 0 and {limit}.")
    times, shares = times[shares > 0], shares[shares > 0]
    for time in times[np.diff(times, prepend=0) <= 1e-9 * np.abs(times)][:1]:
        raise InputError(
            f"{place}.times: {time:g} is not later than the time before it, or than the start. Give rising "
            "times above 0; what is taken at the start belongs into `initial`."
        )
    return Withdrawals(tuple(times.tolist()), tuple(shares.tolist()))
