"""State that can be saved: flat tables of plain arrays, with paths for keys."""

from collections.abc import Mapping
from typing import Protocol, TypeAlias

from fracpde.arrays import Array

Saved: TypeAlias = Mapping[str, Array]


class Savable(Protocol):
    def save(self) -> dict[str, Array]: ...

    def restore(self, saved: Saved) -> None: ...


def save_parts(parts: Mapping[str, Savable]) -> dict[str, Array]:
    return {f"{name}.{key}": array for name, part in parts.items() for key, array in part.save().items()}


def restore_parts(parts: Mapping[str, Savable], saved: Saved) -> None:
    for name, part in parts.items():
        prefix = f"{name}."
        part.restore({key.removeprefix(prefix): saved[key] for key in saved if key.startswith(prefix)})
