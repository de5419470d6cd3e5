"""State that can be saved: flat tables of plain arrays, with paths for keys."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

from fracpde.arrays import Array, Indices

Saved: TypeAlias = Mapping[str, Array]
Places: TypeAlias = Mapping[str, Sequence[Indices] | None]
"""For each key whose array lives on nodes, the unknowns along its last axis, in one list for each stretch.

None marks an array on quadrature points, which can be computed from the others. All arrays that have no
entry are the same on every rank.
"""


class Savable(Protocol):
    def save(self) -> dict[str, Array]: ...

    def restore(self, saved: Saved) -> None: ...


def prefixed(name: str, places: Places) -> dict[str, Sequence[Indices] | None]:
    return {f"{name}.{key}": nodes for key, nodes in places.items()}


def save_parts(parts: Mapping[str, Savable]) -> dict[str, Array]:
    return {f"{name}.{key}": array for name, part in parts.items() for key, array in part.save().items()}


def restore_parts(parts: Mapping[str, Savable], saved: Saved) -> None:
    for name, part in parts.items():
        prefix = f"{name}."
        part.restore({key.removeprefix(prefix): saved[key] for key in saved if key.startswith(prefix)})
