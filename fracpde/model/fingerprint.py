"""The fingerprint of a field, by which a resumed run recognises a changed case."""

from collections.abc import Iterable

from fracpde.arrays import Indices
from fracpde.expressions.formula import Formula
from fracpde.expressions.tree import digest
from fracpde.model.resolved import FieldModel, MemoryPiece

_ALWAYS_LISTED = ("diffusivity", "capacity", "velocity", "reaction", "source", "initial", "initial_rate")
"""Stored checkpoints list these even where they are zero. Any other key is listed only if it is in use."""


def field_fingerprint(model: FieldModel, memory_key: str) -> dict[str, str]:
    """Return, for each key of the field, a text that changes if the solution would."""
    laws = (digest(_cells(piece.cells), repr(piece.powers), *_further_terms(piece)) for piece in model.memory)
    result = {memory_key: digest(*sorted(laws))} | {key: repr(value) for key, value in model.settings.items()}
    for key, pieces in model.coefficients.items():
        if key in _ALWAYS_LISTED or (pieces and key != "exact"):
            result[key] = digest(*sorted(digest(_cells(p.cells), _formulas(p.entries)) for p in pieces))
    # Where two prescribed values meet at a node, their order decides which holds.
    result["boundary"] = ", ".join(name for name, entry in model.boundary.items() if entry.kind == "value")
    for name, entry in model.boundary.items():
        kind = entry.kind + (entry.compartment or "")
        result[f"boundary.{name}"] = digest(kind, _formulas([entry.data, entry.ambient]))
    for number, (_, regions, partition, permeability) in enumerate(model.interfaces):
        law = digest(repr(partition), _formulas([permeability]))
        result[f"interfaces[{number}]"] = digest(*map(_cells, regions), law)
    for name, (at, rate) in model.wells.items():
        result[f"wells.{name}"] = digest(at.tobytes(), rate.fingerprint())
    for name, (data, *options) in model.packages.items():
        result[f"packages.{name.upper()}"] = digest(data.fingerprint(), repr(options))
    return result | {f"wells.{name}": formula.fingerprint() for name, formula in model.incoming.items()}


def _further_terms(piece: MemoryPiece) -> list[str]:
    varying = (f"{_formulas([order, weight])} {tempering!r}" for order, weight, tempering in piece.varying)
    return [*map(repr, piece.symbols), *varying]


def _formulas(formulas: Iterable[Formula | None]) -> str:
    return digest(*(formula.fingerprint() for formula in formulas if formula))


def _cells(cells: Indices | None) -> bytes:
    return b"" if cells is None else cells.astype("<i8").tobytes()
