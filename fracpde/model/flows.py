"""Checks of the keys that concern a flow, and of how fields carry each other."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

from fracpde.errors import InputError
from fracpde.model.packages import MODFLOW
from fracpde.support.values import unknown


class Stated(Protocol):
    """The part of a field's specification that is read here."""

    @property
    def place(self) -> str: ...
    @property
    def coefficients(self) -> Collection[str]: ...
    @property
    def settings(self) -> Mapping[str, Any]: ...
    @property
    def boundary(self) -> Mapping[str, Collection[str]]: ...
    @property
    def wells(self) -> Collection[str]: ...
    @property
    def incoming(self) -> Collection[str]: ...


def check_flows(fields: Mapping[str, Stated]) -> None:
    for name, field in fields.items():
        is_modflow = field.settings.get("carried_by") == MODFLOW and MODFLOW not in fields
        if "carried_by" in field.settings and not is_modflow:
            _check_carrier(name, fields)
            continue
        for well in field.incoming:
            if is_modflow:
                raise InputError(
                    f"{field.place}.wells.{well}: MODFLOW's wells are packages. Write packages.{well}."
                )
            raise InputError(
                f"{field.place}.wells.{well}.incoming: it names a well of the head that carries this field, "
                'but there is none. Add carried_by = "head", or give the well `at` and `rate` instead.'
            )
        if not (is_modflow or "velocity" in field.coefficients or "drift" in field.coefficients):
            _refuse_keys_of_a_flow(field)


def _check_carrier(name: str, fields: Mapping[str, Stated]) -> None:
    field, chain = fields[name], [name]
    place, head = f"{field.place}.carried_by", field.settings["carried_by"]
    if head not in fields:
        raise unknown(place, f'there is no field "{head}"', head, list(fields), "The fields")
    while chain[-1] in fields and (following := fields[chain[-1]].settings.get("carried_by")):
        if following in chain:
            raise InputError(
                f"{place}: the carriers form a circle, {' -> '.join([*chain, following])}. A head is "
                "carried by nothing: remove carried_by from the field that drives the flow."
            )
        chain.append(following)
    if "diffusivity" not in fields[head].coefficients:
        raise InputError(
            f'{place}: the flow is −diffusivity ∇{head}, but "{head}" has no diffusivity. '
            f"Give fields.{head}.diffusivity, the hydraulic conductivity."
        )
    kinds = {key.partition(".")[0] for key in fields[head].coefficients}
    if kinds & {"cross_diffusivity", "velocity", "drift"} or len(chain) > 2:
        raise InputError(
            f'{place}: "{head}" is itself transported, so −diffusivity ∇{head} is not its whole flux. '
            f"Name a head that only diffuses, or give this field a drift."
        )
    wells = list(fields[head].wells)
    for well in field.incoming:
        if well not in wells:
            cause = f'"{head}" has no well of this name. Add it under fields.{head}.wells'
            raise unknown(f"{field.place}.wells.{well}", cause, well, wells, "Its wells")


def _refuse_keys_of_a_flow(field: Stated) -> None:
    keys = ["dispersivity"] if "dispersivity" in field.coefficients else []
    for group, entries in field.boundary.items():
        keys += [f"boundary.{group}.{key}" for key in ("incoming", "outflow") if key in entries]
    for key in keys:
        raise InputError(
            f"{field.place}.{key}: it needs a flow, and this field has none. "
            "Give the field carried_by, velocity or drift, or remove this key."
        )
