"""Joins, deduplicates and subdivides blocks of cells, together with their groups and data."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import full_type
from fracpde.mesh.raw import Block
from fracpde.mesh.topology import distinct, first_equal


def dimension_of(block: Block) -> int:
    return full_type(block.cell_type).dimension


def joined_by_type(blocks: Sequence[Block]) -> list[Block]:
    by_type = defaultdict(list)
    for block in blocks:
        by_type[block.cell_type].append(block)
    return [_joined(alike) for alike in by_type.values()]


def _joined(blocks: list[Block]) -> Block:
    """Cells that lack an array which others have get NaN in it."""
    if len(blocks) == 1:
        return blocks[0]
    groups = defaultdict(list)
    start = 0
    for block in blocks:
        for name, rows in block.groups.items():
            groups[name].append(rows + start)
        start += len(block.cells)
    shapes = {name: values.shape[1:] for block in blocks for name, values in block.data.items()}
    return Block(
        blocks[0].cell_type,
        np.concatenate([block.cells for block in blocks]),
        {name: np.concatenate(pieces) for name, pieces in groups.items()},
        {name: np.concatenate([_array(block, name, shapes[name]) for block in blocks]) for name in shapes},
    )


def _array(block: Block, name: str, shape: tuple[int, ...]) -> Array:
    return block.data[name] if name in block.data else np.full((len(block.cells), *shape), math.nan)


def without_repeats(block: Block) -> tuple[Block, list[str]]:
    """Keep each cell once, in the groups of all its copies. Also name the arrays in which copies differ."""
    # Two curved lines may join the same ends.
    width = 3 if block.cell_type == "line3" else full_type(block.cell_type).corners
    first = first_equal(block.cells[:, :width])
    kept = first == np.arange(len(first))
    if kept.all():
        return block, []
    number = (np.cumsum(kept) - 1)[first]
    data, disputed = {}, []
    for name, values in block.data.items():
        given = np.flatnonzero(~np.isnan(values).reshape(len(values), -1).all(axis=1))
        source = np.full(len(first), len(first))
        np.minimum.at(source, first[given], given)
        data[name] = values[np.where(source < len(first), source, first)[kept]]
        if not np.array_equal(data[name][number[given]], values[given], equal_nan=True):
            disputed.append(name)
    groups = {name: distinct(number[rows]) for name, rows in block.groups.items()}
    return Block(block.cell_type, block.cells[kept], groups, data), disputed


def cut_up(block: Block, cell_type: str, cells: Indices, parents: Indices) -> Block:
    """The pieces of a block's cells, which inherit groups and data. `parents` must not decrease."""
    counts = np.bincount(parents, minlength=len(block.cells))
    ends = np.cumsum(counts)
    groups: dict[str, Indices] = {
        name: np.repeat(ends[rows] - np.cumsum(counts[rows]), counts[rows]) + np.arange(counts[rows].sum())
        for name, rows in block.groups.items()
    }
    return Block(cell_type, cells, groups, {name: values[parents] for name, values in block.data.items()})
