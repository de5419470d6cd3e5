"""The cells and the packages that the user names, and the weights with which a probe reads them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError, warn
from fracpde.model.packages import PackageModel
from fracpde.model.resolved import FieldModel
from fracpde.modflow.budget import Budget
from fracpde.modflow.cells import Cells
from fracpde.modflow.flow import Flow
from fracpde.modflow.grid import Grid
from fracpde.pointdata.sample import position
from fracpde.support.values import unknown

Probe = tuple[Indices, Callable[[Flow], Array]]
"""Its cells, and the function from a flow to their weights."""


def packages_named(budget: Budget, name: str, place: str) -> list[str]:
    """Return the package of this name, or else all those of this type."""
    word, packages = name.upper(), budget.packages
    found = [key for key, each in packages.items() if word in (key, each.alias)]
    found = found or [
        key for key, each in packages.items() if word in (each.kind, each.kind + "A", each.kind + "6")
    ]
    if not found:
        raise unknown(place, "the budget file has no package of this name or type", word, packages, "It has")
    return found


def cells_at(grid: Grid, point: Sequence[float] | Array, place: str) -> Indices:
    """Return the active cells at a point of the map, from the top down. With an elevation, only that one."""
    if len(point) < 2:
        raise InputError(f"{place}: a point on the map has x and y, and perhaps an elevation. Add them.")
    layers = grid.cell_of_node.reshape(grid.shape[0], -1)
    columns = layers[:, grid.plan.containing((np.array(point[:2]) - grid.origin) @ grid.rotation)].T
    if not (columns >= 0).any():
        on_map = grid.to_map(grid.plan.centres[grid.polygons])
        raise InputError(
            f"{place}: no active cell lies at {position(point[:2])}. Their centres lie between "
            f"{position(on_map.min(axis=0))} and {position(on_map.max(axis=0))} on the map, which XORIGIN, "
            "YORIGIN and ANGROT define."
        )
    for column in columns:
        cells = column[column >= 0]
        if len(point) > 2:
            cells = cells[(grid.bottom[cells] <= point[2]) & (point[2] <= grid.top[cells])][:1]
        if len(cells):
            return cells
    raise _no_cell_between(grid, columns[columns >= 0], place, f"the elevation {point[2]:g}")


def locate_probe(cells: Cells, stated: Sequence[float] | Mapping[str, Any], place: str) -> Probe:
    keys: Mapping[str, Any] = stated if isinstance(stated, Mapping) else {"at": stated}
    grid, found = cells.grid, cells.among(None)
    if "cell" in keys:
        found = _numbered(grid, keys["cell"], f"{place}.cell")
    elif "at" in keys:
        found = cells_at(grid, keys["at"], place)
    if "package" in keys:
        return _pumped(cells, packages_named(cells.budget, keys["package"], f"{place}.package"), found, place)
    low, high = sorted(keys.get("screen", (-np.inf, np.inf)))
    bottom, top = grid.bottom[found], grid.top[found]
    if not (lengths := np.clip(top, low, high) - np.clip(bottom, low, high)).any():
        raise _no_cell_between(grid, found, f"{place}.screen", f"any elevation from {low:g} to {high:g}")

    def weights(flow: Flow) -> Array:
        """Each layer feeds a well in proportion to its flow past the wet part of the screen."""
        wet = np.clip(bottom + flow.saturation[found] * (top - bottom), low, high) - np.clip(
            bottom, low, high
        )
        return _shares(wet * np.hypot(*flow.discharge[:2, found]), wet, lengths)

    return found, weights


def _pumped(cells: Cells, names: list[str], among: Indices, place: str) -> Probe:
    """While the packages take no water, the mean over their cells stands in."""
    found = among[np.any([cells.budget.packages[name].is_in for name in names], axis=0)[cells.order[among]]]
    if not len(found):
        raise InputError(
            f"{place}: the package {names[0]} has no cell there. Check the place, or leave it out."
        )

    def weights(flow: Flow) -> Array:
        taken = np.zeros(cells.size)
        for exchange in flow.exchanges:
            if exchange.package in names:
                taken -= np.bincount(exchange.cells, np.minimum(exchange.rates, 0), cells.size)
        return _shares(taken[found], flow.saturation[found] * cells.grid.volumes[found], np.ones(len(found)))

    return found, weights


def _shares(*candidates: Array) -> Array:
    weights = next(each for each in candidates if each.sum() > 0)
    return weights / weights.sum()


def _numbered(grid: Grid, numbers: Sequence[int], place: str) -> Indices:
    if len(numbers) != len(grid.shape) or (np.array(numbers) > grid.shape).any():
        form = "[layer, row, column]" if len(grid.shape) == 3 else "[layer, cell]"
        raise InputError(
            f"{place}: there is no cell {list(numbers)}. Give {form}, from 1 up to {list(grid.shape)}."
        )
    cell = grid.cell_of_node[np.ravel_multi_index(tuple(np.subtract(numbers, 1)), grid.shape)]
    if cell < 0:
        raise InputError(f"{place}: the cell {list(numbers)} is not active. Its numbers count from 1.")
    return np.array([cell])


def _no_cell_between(grid: Grid, column: Indices, place: str, what: str) -> InputError:
    return InputError(
        f"{place}: no active cell has {what} there. They reach from {grid.bottom[column].min():g} to "
        f"{grid.top[column].max():g}."
    )


def entries_by_package(model: FieldModel, cells: Cells) -> dict[str, PackageModel]:
    """Return the entry of each package that has one. That of its name wins over that of its type."""
    packages, entries = cells.budget.packages, dict[str, str]()
    places = {key: f"fields.{model.name}.packages.{key}" for key in model.packages}
    matches = {key: packages_named(cells.budget, key, place) for key, place in places.items()}
    for key in sorted(matches, key=lambda key: -len(matches[key])):
        entries |= dict.fromkeys(matches[key], key)
    for key, place in places.items():
        entry, own = model.packages[key], [packages[name] for name in entries if entries[name] == key]
        if not own:
            raise InputError(f"{place}: another entry names the same package. Keep one of them.")
        for package in own if entry.auxiliary else ():
            if str(entry.auxiliary).upper() not in package.auxiliaries:
                cause = f"the budget file has no such auxiliary variable of {package.alias}"
                raise unknown(
                    f"{place}.auxiliary", cause, str(entry.auxiliary), package.auxiliaries, "It has"
                )
        if entry.data.constant != 0 and not (entry.holds or any(package.injects for package in own)):
            warn(f"{place}: no water ever enters through it, so its incoming value has no effect.")
    return {name: model.packages[key] for name, key in entries.items()}
