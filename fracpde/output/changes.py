"""Describes how a case differs from the one with which its run began."""

import json
import math
import re
from collections.abc import Mapping

from fracpde.model.options.schedule import ROUNDING
from fracpde.output.report import Report, strict_json

_LONGEST_QUOTED = 60
_MOST_NAMED = 6
_DIGEST = re.compile(r"[0-9a-f]{16,}")
_OF_THE_MESH = re.compile(r"mesh\.(cell|points|boundaries|regions|node_groups)")


def describe_changes(earlier: Report, now: Report) -> str:
    """List the changes, if the fingerprints differ. Where possible they are quoted from the case files."""
    changes = _changes(earlier.fingerprint, now.fingerprint)
    if not changes:
        return ""
    if changes.keys() & {"mesh.points", "mesh.cells"}:
        others = {place: text for place, text in changes.items() if not _OF_THE_MESH.match(place)}
        changes = {"mesh": "the mesh has other nodes or cells"} | others
    if "fields" in earlier.case and "fields" in now.case:
        stated = _changes(_stated(earlier), _stated(now))
        changes = stated | {place: text for place, text in changes.items() if place not in stated}
    texts = list(changes.values())
    return "; ".join(texts[:_MOST_NAMED]) + ("; and more" if len(texts) > _MOST_NAMED else "")


def remedy(earlier: Report, now: Report, end: float) -> str:
    """A later end changes the step if the case counts its steps, or if the step was fitted to the end."""
    kept = earlier.fingerprint.get("time.step")
    if kept is None or now.fingerprint | {"time.step": kept} != earlier.fingerprint:
        return "Undo the change"
    step = float(kept)
    steps = max(round(end / step), 1)
    same_end = end if math.isclose(steps * step, end, rel_tol=ROUNDING) else steps * step
    return f"Keep the step with --set time.steps={steps} --set time.end={same_end:.15g}"


def _stated(report: Report) -> dict[str, str]:
    case = json.loads(strict_json(report.case))
    return _flat({key: case.get(key, {}) for key in ("mesh", "parameters", "fields")})


def _flat(table: Mapping[str, object], prefix: str = "") -> dict[str, str]:
    texts: dict[str, str] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            texts |= _flat(value, f"{prefix}{key}.")
        elif key != "exact":
            texts[prefix + key] = json.dumps(value, ensure_ascii=False)
    return texts


def _changes(earlier: Mapping[str, str], now: Mapping[str, str]) -> dict[str, str]:
    places = [place for place in {**earlier, **now} if earlier.get(place) != now.get(place)]
    return {place: _change(place, earlier.get(place), now.get(place)) for place in places}


def _change(place: str, earlier: str | None, now: str | None) -> str:
    if earlier is None or now is None:
        return f"{place} is {'new' if earlier is None else 'gone'}"
    if max(len(earlier), len(now)) > _LONGEST_QUOTED or _DIGEST.fullmatch(earlier):
        return f"{place} differs"
    return f"{place} was {earlier} and is now {now}"
