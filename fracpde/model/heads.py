"""What a head means for other keys: its `evaporation`, and a capacity or a storage that reads it."""

from collections.abc import Mapping
from dataclasses import replace

from fracpde.errors import InputError
from fracpde.expressions import tree
from fracpde.expressions.formula import Formula
from fracpde.model import compatibility
from fracpde.model.resolved import Coefficient, FieldModel, Piece

_FIRST_DERIVATIVE = ((1, 1, 0),)


def with_heads(models: Mapping[str, FieldModel]) -> dict[str, FieldModel]:
    """Check these keys, and restate them in others, so that most of the code need not know them."""
    return {
        name: _with_water_table(_with_evaporation(model, models), models) for name, model in models.items()
    }


def stored_amount(model: FieldModel) -> Coefficient:
    """Return the field's `storage`, or else its capacity times itself."""
    return model.storage or tuple(_times(piece, tree.variable(model.name)) for piece in model.capacity)


def _with_evaporation(model: FieldModel, models: Mapping[str, FieldModel]) -> FieldModel:
    """Evaporation joins the source or the reaction, whose pieces add up."""
    coefficients = dict(model.coefficients)
    for piece in model.evaporation:
        if model.carrier or model.velocity or model.drift:
            raise InputError(
                f"fields.{model.name}.evaporation: it is water that leaves, so it is a key of the head. Move "
                f"it there. What takes {model.name} itself away is a reaction."
            )
        key = "source" if piece.entries[0].names.isdisjoint(models) else "reaction"
        coefficients[key] = (*coefficients[key], _times(piece, tree.constant(-1.0)))
    return replace(model, coefficients=coefficients)


def _with_water_table(model: FieldModel, models: Mapping[str, FieldModel]) -> FieldModel:
    """A capacity that changes with its head becomes a storage."""
    name, formulas = model.name, [piece.entries[0] for piece in model.storage or model.capacity]
    allowed = {model.carrier, name if model.storage else None}
    for formula in formulas:
        for other in sorted(formula.names.intersection(models) - allowed):
            remedy = "State an exchange between fields as a reaction."
            if other == name:
                remedy = f'Give the stored amount as storage, such as "0.3*{name} + 2*{name}/(1 + {name})".'
            raise InputError(
                f'{formula.place}: it cannot depend on the field "{other}". Of the other fields it may read '
                f"only the head that carried_by names. {remedy}"
            )
    place = next((formula.place for formula in formulas if model.carrier in formula.names), None)
    if place is None:
        return model
    head = models[str(model.carrier)]
    if not head.memory:
        if head.reads & ({"t", *models} - {head.name}):
            raise InputError(
                f"{place}: {head.name} is steady but changes, so the water table would move without any "
                f"water to fill the pores. Give {head.name} order = 1, with the specific yield as capacity."
            )
        return model
    laws = {piece[1:] for piece in head.memory}
    if laws != {(_FIRST_DERIVATIVE, (), ())} and len(laws | {piece[1:] for piece in model.memory}) > 1:
        raise InputError(
            f"{place}: with the memory law of {head.name}, its level does not say how much water is stored. "
            f"Give {head.name} order = 1 or the memory law of {name}, or do not read it here."
        )
    if any(order > 1 for piece in model.memory for order, _, _ in piece.powers):
        compatibility.check({"storage": place}, compatibility.WAVE)
    unit = (Piece(None, (Formula.of_number(1.0, place),)),)
    return replace(
        model, coefficients=model.coefficients | {"capacity": unit, "storage": stored_amount(model)}
    )


def _times(piece: Piece, factor: tree.Node) -> Piece:
    (formula,) = piece.entries
    return piece._replace(entries=(replace(formula, node=tree.product([factor, formula.node])),))
