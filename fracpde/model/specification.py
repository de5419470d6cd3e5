"""The specification of a field: its keys in one normal form, checked before the mesh is read."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TypeVar, get_args

from fracpde.errors import InputError
from fracpde.model import checks
from fracpde.model.checks import Parameters
from fracpde.model.contacts import Pair, pair_of_names
from fracpde.model.field import (
    COEFFICIENTS,
    SETTINGS,
    BoundaryEntry,
    Compartment,
    Field,
    Incoming,
    Interface,
    Well,
)
from fracpde.model.flows import check_flows
from fracpde.model.keys import BOUNDARY
from fracpde.model.laws.terms import Law, StatedTerm, is_reference, is_term, law_of_memory, law_of_order
from fracpde.model.names import require_free
from fracpde.model.packages import PackageModel, read_packages
from fracpde.model.raw_values import Entries, RawValue, ValueReader
from fracpde.model.regions import EVERYWHERE
from fracpde.model.resolved import CROSS_DIFFUSIVITY
from fracpde.model.withdrawals import read_withdrawals
from fracpde.support.values import items, shown, unknown

T = TypeVar("T")
_CONDITIONS = ("value", "flux", "transfer", "incoming", "outflow", "compartment")
_CONDITION_CLASSES = get_args(BoundaryEntry)[:-1]


@dataclass(frozen=True)
class FieldSpec:
    """The keys of a field, checked as far as is possible without the mesh."""

    place: str
    memory_key: str
    memory: dict[str, Law]
    """The order and the weight of each varying term are a `RawValue`."""
    coefficients: dict[str, Entries]
    """The values are indexed by key, then by region."""
    settings: dict[str, object]
    boundary: dict[str, Entries]
    wells: dict[str, tuple[tuple[float, ...], RawValue]]
    incoming: Entries
    """The entries of `wells` that name a well of the carrying field."""
    interfaces: tuple[tuple[Pair, Entries], ...] = ()
    packages: tuple[tuple[str, PackageModel], ...] = ()
    ignores_storage: bool = False


def specify_fields(stated: object, parameters: Parameters, directory: Path = Path()) -> dict[str, FieldSpec]:
    """Check the fields and read their tables, relative to `directory`. A `FieldSpec` passes unchanged."""
    entries = checks.named(stated, "fields")
    if not entries:
        raise InputError(
            "fields: there is no field. Add one, such as [fields.u] with an order and a diffusivity."
        )
    require_free(entries, "fields", [*parameters, *checks.varying_of(parameters)])
    reader = _Reader(parameters, directory)
    specs = {
        name: field
        if isinstance(field, FieldSpec)
        else replace(reader, name=name).field(field, f"fields.{name}")
        for name, field in entries.items()
    }
    check_flows(specs)
    for name, spec in specs.items():
        _check_cross_diffusion(name, spec, list(specs))
    return specs


def specify_compartments(
    stated: object, fields: Collection[str], parameters: Parameters, directory: Path = Path()
) -> dict[str, FieldSpec]:
    """Check the compartments. Each becomes a field without diffusion, with its volume as a setting."""
    entries = checks.named({} if stated is None else stated, "compartments")
    for name in entries.keys() & fields:
        raise InputError(f'compartments.{name}: "{name}" is already a field. Choose another name.')
    require_free(entries, "compartments", [*parameters, *checks.varying_of(parameters)])
    reader = _Reader(parameters, directory)
    return {
        name: entry if isinstance(entry, FieldSpec) else reader.compartment(entry, f"compartments.{name}")
        for name, entry in entries.items()
    }


def _check_cross_diffusion(name: str, spec: FieldSpec, names: list[str]) -> None:
    for key in spec.coefficients:
        other, place = key.partition(CROSS_DIFFUSIVITY)[2], f"{spec.place}.{key}"
        if other == name:
            raise InputError(f"{place}: this is the field itself. Give that as its diffusivity.")
        if other and other not in names:
            raise unknown(place, f'there is no field "{other}"', other, names, "The fields")


def read_parameter_tables(parameters: checks.ParameterTable, directory: Path = Path()) -> None:
    """Replace each parameter that names a table, relative to `directory`, or a mesh array by that."""
    for name, value in parameters.varying.items():
        if isinstance(value, Mapping):
            parameters.varying[name] = ValueReader(parameters, directory).reference(
                value, f"parameters.{name}"
            )


class _Reader(ValueReader):
    def field(self, stated: object, place: str) -> FieldSpec:
        keys = [item.name for item in fields(Field)]
        if not isinstance(stated, Field | Mapping):
            raise InputError(
                f"{place}: expected a field, but found {shown(stated)}. "
                "Put the keys of each field under a heading of its own, such as [fields.u]."
            )
        entries = checks.keyed(_as_table(stated), place, keys)
        if "steady" in entries and not checks.flag(entries["steady"], f"{place}.steady"):
            del entries["steady"]
        memory_key = str(
            checks.one_of(place, {key: entries.get(key) for key in ("order", "memory", "steady")})
        )
        ignores_storage = memory_key == "steady" and not entries.keys().isdisjoint(("capacity", "storage"))
        if memory_key == "steady":  # What it would store has no bearing on it, unless it is closed.
            entries = {key: value for key, value in entries.items() if key not in ("capacity", "storage")}
        checks.one_of(place, {key: entries.get(key) for key in ("capacity", "storage")}, required=False)
        memory = self.memory(memory_key, entries[memory_key], f"{place}.{memory_key}")
        coefficients = {
            key: _by_region(value, f"{place}.{key}", is_reference, self.raw_value)
            for key, value in ({"capacity": 1.0} | entries).items()
            if key in COEFFICIENTS
        }
        crossed = checks.named(entries.get("cross_diffusivity", {}), f"{place}.cross_diffusivity")
        for key, value in ((CROSS_DIFFUSIVITY + other, value) for other, value in crossed.items()):
            coefficients[key] = _by_region(value, f"{place}.{key}", is_reference, self.raw_value)
        boundary = checks.named(entries.get("boundary", {}), f"{place}.boundary")
        wells = checks.named(entries.get("wells", {}), f"{place}.wells")
        incoming = {
            name: self.incoming(wells.pop(name), f"{place}.wells.{name}")
            for name, entry in list(wells.items())
            if isinstance(entry, Incoming) or (isinstance(entry, Mapping) and "incoming" in entry)
        }
        return FieldSpec(
            place,
            memory_key,
            memory,
            coefficients,
            {
                key: check(entries[key], f"{place}.{key}", self.parameters)
                for key, check in SETTINGS.items()
                if key in entries
            },
            {name: self.condition(entry, f"{place}.boundary.{name}") for name, entry in boundary.items()},
            {name: self.well(entry, f"{place}.wells.{name}") for name, entry in wells.items()},
            incoming,
            self.interfaces(entries.get("interfaces", ()), f"{place}.interfaces"),
            read_packages(self, entries.get("packages", {}), f"{place}.packages"),
            ignores_storage,
        )

    def compartment(self, stated: object, place: str) -> FieldSpec:
        keys = [item.name for item in fields(Compartment)]
        entries = checks.keyed(
            vars(stated) if isinstance(stated, Compartment) else stated, place, keys, ["volume"]
        )
        volume = checks.positive(entries.pop("volume"), f"{place}.volume", self.parameters)
        checks.one_of(place, {key: entries.get(key) for key in ("order", "memory")})
        entries["initial"] = checks.number(entries.get("initial", 0), f"{place}.initial", self.parameters)
        settings: dict[str, object] = {"volume": checks.moderate(volume, f"{place}.volume")}
        if "withdrawals" in entries:
            at = f"{place}.withdrawals"
            settings["withdrawals"] = read_withdrawals(self, entries.pop("withdrawals"), volume, at)
        spec = self.field(entries | {"diffusivity": 0}, place)
        for key, by_region in ((spec.memory_key, set(spec.memory)), *spec.coefficients.items()):
            if EVERYWHERE not in by_region:
                raise InputError(f"{place}.{key}: a compartment has no regions. Give one value.")
        return replace(spec, settings=settings)

    def interfaces(self, stated: object, place: str) -> tuple[tuple[Pair, Entries], ...]:
        example = 'between = ["core", "shell"]'
        if (entries := [stated] if isinstance(stated, Interface | Mapping) else items(stated)) is None:
            raise InputError(f"{place}: found {shown(stated)}. Write interfaces = [{{ {example} }}].")
        interfaces = []
        for at, entry in ((f"{place}[{number}]", entry) for number, entry in enumerate(entries)):
            table = vars(entry) if isinstance(entry, Interface) else entry
            keys = checks.keyed(table, at, ("between", "partition", "permeability"), ["between"])
            interfaces.append(
                (pair_of_names(keys["between"], f"{at}.between", example), self.contact(keys, at))
            )
        return tuple(interfaces)

    def contact(self, entries: Mapping[str, object], place: str) -> Entries:
        at = f"{place}.partition"
        partition = checks.positive(entries.get("partition", 1), at, self.parameters)
        law = {"partition": RawValue(checks.moderate(partition, at), at)}
        if "permeability" in entries:
            law["permeability"] = self.raw_value(entries["permeability"], f"{place}.permeability")
        return law

    def memory(self, key: str, stated: object, place: str) -> dict[str, Law]:
        if key == "steady":
            return {}

        def read(value: object, place: str) -> Law:
            value_of = self.raw_value
            law = (law_of_order if key == "order" else law_of_memory)(value, place, self.parameters)
            raw = [
                (value_of(*order), value_of(*weight), tempering) for order, weight, tempering in law.varying
            ]
            return law._replace(varying=tuple(map(StatedTerm._make, raw)))

        return _by_region(stated, place, lambda value: is_term(value) or is_reference(value), read)

    def condition(self, stated: object, place: str) -> Entries:
        if not isinstance(stated, (*_CONDITION_CLASSES, Mapping)) or is_reference(stated):
            example = shown(stated) if isinstance(stated, int | float | str) else "..."
            raise InputError(
                f"{place}: say what kind of condition this is. Write {{ value = {example} }} or "
                f"{{ flux = {example} }}; in Python, Dirichlet({example}) or Flux({example})."
            )
        entries = checks.keyed(_as_table(stated), place, BOUNDARY)
        kind = checks.one_of(place, {key: entries.get(key) for key in _CONDITIONS})
        for key in entries.keys() & {"partition", "permeability"} if kind != "compartment" else ():
            raise InputError(f"{place}.{key}: it goes with compartment, not with {kind}. Remove one of them.")
        if kind == "compartment" and "ambient" not in entries:
            name = checks.text(entries[kind], f"{place}.compartment")
            return {kind: RawValue(name, f"{place}.compartment"), **self.contact(entries, place)}
        if kind == "outflow" and "ambient" not in entries:  # It has no data, and no diffusive flux.
            key = "outflow" if checks.flag(entries["outflow"], f"{place}.outflow") else "flux"
            return {key: RawValue(0.0, f"{place}.outflow")}
        if kind == "transfer":
            entries.setdefault("ambient", 0.0)
        elif "ambient" in entries:
            raise InputError(f"{place}.ambient: it goes with transfer, not with {kind}. Remove one of them.")
        return {key: self.raw_value(entries[key], f"{place}.{key}") for key in BOUNDARY if key in entries}

    def well(self, stated: object, place: str) -> tuple[tuple[float, ...], RawValue]:
        if not isinstance(stated, Well | Mapping):
            raise InputError(
                f"{place}: expected a well, but found {shown(stated)}. "
                "Give each a name, as in wells = { pump = { at = [1, 2], rate = 0.5 } }."
            )
        entries = checks.keyed(_as_table(stated), place, ("at", "rate"), required=("at", "rate"))
        at = checks.point(entries["at"], f"{place}.at", self.parameters)
        return at, self.raw_value(entries["rate"], f"{place}.rate")

    def incoming(self, stated: object, place: str) -> RawValue:
        entries = checks.keyed(_as_table(stated), place, ("at", "rate", "incoming"), required=["incoming"])
        if len(entries) > 1:
            raise InputError(
                f"{place}: `incoming` names a well of the carrying field, which has the place and the rate. "
                "Give `at` and `rate` there, and only `incoming` here."
            )
        return self.raw_value(entries["incoming"], f"{place}.incoming")


def _as_table(stated: object) -> object:
    return stated if isinstance(stated, Mapping) else vars(stated)


def _by_region(
    value: object, place: str, is_single: Callable[[object], bool], read: Callable[[object, str], T]
) -> dict[str, T]:
    if not isinstance(value, Mapping) or is_single(value):
        return {EVERYWHERE: read(value, place)}
    if not value:
        raise InputError(f"{place}: the table is empty. Give a value, or one for each region.")
    return {region: read(entry, f"{place}.{region}") for region, entry in checks.named(value, place).items()}
