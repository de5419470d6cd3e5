"""The keys that belong to a MODFLOW model: a field's `packages`, and probes that are no points."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fracpde.errors import InputError
from fracpde.mesh.mesh import Mesh
from fracpde.model import checks, compatibility
from fracpde.model.raw_values import RawValue, ValueReader
from fracpde.support.values import items, shown

MODFLOW = "modflow"
"""The value of `carried_by` that stands for the flows of the mesh."""


class PackageModel(NamedTuple):
    """What a package does to a field. Until it is bound to the mesh, `data` is a `RawValue`."""

    data: Any
    """The value in the water that enters, which multiplies the `auxiliary` variable if there is one."""
    auxiliary: str | None = None
    holds: bool = False
    """Whether its cells are held at that value."""
    evaporates: bool = False
    """Whether the water that leaves takes no solute along."""


def is_modflow(mesh: Mesh) -> bool:
    """Only the mesh of a MODFLOW model consists of bare points."""
    return mesh.cell_type == "vertex"


def check_keys(mesh: Mesh, specs: Mapping[str, Any], options: Mapping[str, object]) -> None:
    """Refuse the keys of the fields, and the `options` that are set, if they need another kind of mesh."""
    stated = compatibility.named(filter(options.get, options))
    for spec in specs.values():
        keys = [*spec.coefficients, *spec.settings]
        keys += [key for key in ("interfaces", "packages") if getattr(spec, key)]
        keys += [f"{key} = {value}" for key, value in spec.settings.items() if value not in specs]
        stated |= {key.partition(".")[0]: f"{spec.place}.{key.partition(' = ')[0]}" for key in keys}
    compatibility.check(stated, compatibility.MODFLOW if is_modflow(mesh) else compatibility.NO_MODFLOW)
    for spec in specs.values() if is_modflow(mesh) else ():
        carrier = spec.settings.get("carried_by")
        if carrier in specs or (spec.packages and not carrier):
            raise InputError(
                f'{spec.place}.carried_by: on a MODFLOW model, the flow is its own. Write "modflow".'
            )


def read_packages(reader: ValueReader, stated: object, place: str) -> tuple[tuple[str, PackageModel], ...]:
    entries = checks.named(stated, place).items()
    return tuple((name, _package(reader, entry, f"{place}.{name}")) for name, entry in entries)


def _package(reader: ValueReader, stated: object, place: str) -> PackageModel:
    if not isinstance(stated, Mapping) and not hasattr(stated, "__dataclass_fields__"):
        raise InputError(f"{place}: found {shown(stated)}. Write {{ incoming = ... }} or {{ value = ... }}.")
    table = stated if isinstance(stated, Mapping) else vars(stated)
    entries = checks.keyed(table, place, ("incoming", "auxiliary", "value", "evaporation"))
    evaporates = checks.flag(entries.pop("evaporation", False), f"{place}.evaporation")
    key = checks.one_of(
        place, {key: entries.get(key) for key in ("incoming", "auxiliary", "value")}, required=False
    )
    if key == "auxiliary":
        return PackageModel(
            RawValue(1.0, place), checks.text(entries[key], f"{place}.{key}"), False, evaporates
        )
    data = reader.raw_value(entries[key], f"{place}.{key}") if key else RawValue(0.0, place)
    return PackageModel(data, None, key == "value", evaporates)


def read_probe(stated: object, place: str) -> tuple[float, ...] | dict[str, Any]:
    """Check a point, or a table that names a cell, a well's screen, or the water that a package takes."""
    if not isinstance(stated, Mapping):
        return checks.point(stated, place)
    entries = checks.keyed(stated, place, ("cell", "at", "screen", "package"))
    checks.one_of(place, {key: entries.get(key) for key in ("cell", "at")}, required="package" not in entries)
    probe: dict[str, Any] = {}
    if "cell" in entries:
        probe["cell"] = [
            checks.whole(each, f"{place}.cell") for each in items(entries["cell"]) or [entries["cell"]]
        ]
    if "at" in entries:
        probe["at"] = list(checks.point(entries["at"], f"{place}.at"))
    if "package" in entries:
        probe["package"] = checks.text(entries["package"], f"{place}.package")
    if "screen" in entries:
        probe["screen"] = list(checks.numbers_in(entries["screen"], f"{place}.screen"))
        has_two_ends = len(set(probe["screen"])) == len(probe["screen"]) == 2
        if not has_two_ends or len(probe.get("at", ())) != 2 or "package" in probe:
            raise InputError(
                f"{place}: write a screen as {{ at = [x, y], screen = [top, bottom] }}, with elevations."
            )
    return probe
