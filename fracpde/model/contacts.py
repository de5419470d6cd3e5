"""Periodic sides, interfaces, reacting walls and compartments: their checks, and their laws as formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fracpde.arrays import Indices
from fracpde.errors import InputError
from fracpde.expressions import tree
from fracpde.expressions.formula import Formula
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.topology import first_equal
from fracpde.model import compatibility
from fracpde.model.regions import DEFAULT, find_boundary, partition
from fracpde.model.resolved import Condition, FieldModel
from fracpde.support.values import items, shown, unknown

Pair = tuple[str, str]


def pair_of_names(stated: object, place: str, example: str) -> Pair:
    names = [str(name) if isinstance(name, int) else name for name in items(stated) or ()]
    if len(names) != 2 or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{place}: expected two names, but found {shown(stated)}. Write {example}.")
    if names[0] == names[1]:
        raise InputError(f'{place}: "{names[0]}" stands twice. Give two different names.')
    return str(names[0]), str(names[1])


def periodic_pairs(stated: object) -> tuple[Pair, ...]:
    """Check `mesh.periodic` as far as is possible without the mesh. One pair may stand without its list."""
    example, entries = 'periodic = [["left", "right"]]', () if stated is None else items(stated)
    if entries is None or any(items(entry) is None for entry in entries):
        return (pair_of_names(stated, "mesh.periodic", example),)
    return tuple(pair_of_names(entry, f"mesh.periodic[{k}]", example) for k, entry in enumerate(entries))


def periodic_sides(pairs: Sequence[Pair], mesh: Mesh, models: Mapping[str, FieldModel]) -> tuple[Pair, ...]:
    """Return the pairs with the mesh's own spelling. Each side must be outer, and have no condition."""
    found: list[str] = []
    for number, pair in enumerate(pairs):
        place, outer = f"mesh.periodic[{number}]", mesh.outer_facets.nodes
        for name in (find_boundary(mesh, side, place) for side in pair):
            if name not in mesh.boundaries or (
                first_equal(np.concatenate([outer, mesh.boundaries[name].nodes])).max() >= len(outer)
            ):
                raise InputError(
                    f'{place}: "{name}" is no named part of the outer boundary. Name two opposite sides.'
                )
            if name in found:
                raise InputError(f'{place}: "{name}" is periodic already. A side has only one partner.')
            for model in (model for model in models.values() if name in model.boundary):
                raise InputError(
                    f"fields.{model.name}.boundary.{name}: this side is periodic, so it is no boundary. "
                    f"Remove the condition, or {place}."
                )
            found.append(name)
    return tuple(zip(found[::2], found[1::2], strict=True))


def regions_of(pairs: Sequence[Pair], mesh: Mesh, place: str) -> list[tuple[Indices, Indices]]:
    """Return the cells on each side of each interface. As in a table by region, the inner region wins."""
    for number, pair in enumerate(pairs):
        if any({*pair} == {*earlier} for earlier in pairs[:number]):
            raise InputError(
                f'{place}[{number}]: "{pair[0]}" and "{pair[1]}" have an interface already. Keep one entry.'
            )
    names = list(dict.fromkeys(name for pair in pairs for name in pair))
    cells = partition(mesh, names, place, cover=False) if pairs else {}
    none = np.empty(0, dtype=np.intp)
    sides = {name: none if (part := cells.get(name)) is None else part for name in names}
    return [(sides[first], sides[second]) for first, second in pairs]


def permeation(permeability: tree.Node, first: str, second: str, ratio: float) -> tree.Node:
    """Return permeability · (first − second/ratio), the flux from the first side to the second."""
    back = tree.product([tree.constant(-1 / ratio), tree.variable(second)])
    return tree.product([permeability, tree.total([tree.variable(first), back])])


def contact(field: str, compartment: str, ratio: Formula, permeability: Formula | None = None) -> Condition:
    """Return the condition on a boundary that touches a compartment. `ratio` is the constant partition."""
    assert ratio.constant is not None
    if permeability is None:
        return Condition("compartment", ratio, compartment=compartment, partition=ratio.constant)
    node = tree.product([tree.MINUS_ONE, permeation(permeability.node, field, compartment, ratio.constant)])
    return Condition(
        "exchange", replace(permeability, node=node), None, permeability, compartment, ratio.constant
    )


def as_exchange(field: str, condition: Condition) -> Condition:
    """Return a flux or a transfer that depends on fields as one formula for the inflow."""
    transfer, ambient = condition.data, condition.ambient
    if ambient is None:
        return Condition("exchange", condition.data)
    if transfer.table and ambient.table and transfer.table.fingerprint() != ambient.table.fingerprint():
        raise InputError(
            f"{transfer.place}: a transfer that depends on fields can read only one table, together with "
            "its ambient. Combine them into one column of a table."
        )
    difference = tree.total([ambient.node, tree.product([tree.MINUS_ONE, tree.variable(field)])])
    inflow = Formula(
        transfer.place.replace(".transfer", "", 1),
        tree.product([transfer.node, difference]),
        {**transfer.arrays, **ambient.arrays},
        transfer.table or ambient.table,
        lambda: transfer.contents() + ambient.contents(),
    )
    return Condition("exchange", inflow, coefficient=transfer)


def host_of(compartment: str, models: Mapping[str, FieldModel]) -> str:
    """Choose the field whose equation holds the compartment's: above all one in perfect contact with it."""

    def preference(model: FieldModel) -> tuple[bool, ...]:
        kinds = _kinds_of_contact(model, compartment)
        return "compartment" in kinds, bool(kinds), bool(model.memory), not model.storage

    return max(models.values(), key=preference).name


def check_contacts(models: Mapping[str, FieldModel], compartments: Mapping[str, FieldModel]) -> None:
    """Refuse what does not go together."""
    heads = {model.carrier for model in models.values()}
    for name, model in models.items():
        _check_readers(model, compartments, is_head=name in heads)
        for interface in model.interfaces:
            if model.storage and interface.permeability is None and interface.partition != 1:
                compatibility.check({"partition": interface.place}, compatibility.STORAGE)
        for group, entry in model.boundary.items():
            if entry.compartment is not None:
                _check_contact(model, entry, f"fields.{name}.boundary.{group}", compartments)
    for name, compartment in compartments.items():
        _check_compartment(compartment, models, compartments)
        perfect = [model.name for model in models.values() if "compartment" in _kinds_of_contact(model, name)]
        if len(perfect) > 1:
            raise InputError(
                f'compartments.{name}: both "{perfect[0]}" and "{perfect[1]}" are in perfect contact with '
                "it. Give each substance its own compartment, or one of the contacts a permeability."
            )
        if not models[host_of(name, models)].memory:
            compatibility.check({"compartment": f"compartments.{name}"}, compatibility.STEADY_FIELD)


def _kinds_of_contact(model: FieldModel, compartment: str) -> set[str]:
    return {entry.kind for entry in model.boundary.values() if entry.compartment == compartment}


def _check_contact(
    model: FieldModel, entry: Condition, place: str, compartments: Mapping[str, FieldModel]
) -> None:
    name = str(entry.compartment)
    if name not in compartments:
        cause = f'there is no compartment "{name}". Add [compartments.{name}] with a volume and an order'
        raise unknown(f"{place}.compartment", cause, name, list(compartments), "The compartments")
    if not model.memory:
        compatibility.check({"compartment": f"{place}.compartment"}, compatibility.STEADY_FIELD)
    if model.storage and entry.kind == "compartment":
        compatibility.check({"compartment": place}, compatibility.STORAGE)


def _check_readers(model: FieldModel, compartments: Mapping[str, FieldModel], *, is_head: bool) -> None:
    others = [piece for key, pieces in model.coefficients.items() if key != "reaction" for piece in pieces]
    formulas = list(model.formulas()) if is_head else [entry for piece in others for entry in piece.entries]
    for formula in formulas:
        for name in sorted(formula.names.intersection(compartments)):
            readers = "a head cannot read" if is_head else "only a reaction, wall, well or permeability reads"
            raise InputError(f'{formula.place}: "{name}" is a compartment, which {readers}. Remove it here.')
    for group, entry in model.boundary.items():
        if is_head and entry.compartment is not None:
            raise InputError(
                f"fields.{model.name}.boundary.{group}.compartment: a head that carries other fields cannot "
                "touch a compartment. Give this boundary a value or a transfer."
            )


def _check_compartment(
    compartment: FieldModel, models: Mapping[str, FieldModel], compartments: Mapping[str, FieldModel]
) -> None:
    for formula in compartment.formulas():
        for name in sorted(formula.names - {"t", *compartments}):
            what = f'the field "{name}"' if name in models else "the position"
            raise InputError(
                f"{formula.place}: a compartment is well mixed, so this cannot depend on {what}. What it "
                f"exchanges with a field is stated on a boundary: {DEFAULT} = {{ compartment = "
                f'"{compartment.name}" }}.'
            )
