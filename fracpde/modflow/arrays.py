"""Arrays with a value for each cell, as MODFLOW's own external files hold them."""

import os
import re
from pathlib import Path

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.model import checks
from fracpde.modflow.grid import Grid


def read_array(stated: object, grid: Grid, place: str, directory: Path) -> Array:
    """Return the values of the active cells. Those of one layer serve every layer."""
    layers, count = grid.shape[0], len(grid.plan.centres)
    if isinstance(stated, list | tuple):
        if len(stated) != layers:
            raise InputError(f"{place}: it has {len(stated)} entries. Give one for each of {layers} layers.")
        parts = (_values(each, (count,), grid, f"{place}[{k}]", directory) for k, each in enumerate(stated))
        values = np.concatenate(list(parts))
    else:
        values = _values(stated, (layers * count, count, len(grid)), grid, place, directory)
    if len(values) in (layers * count, count):
        values = values[grid.nodes % len(values)]
    if not np.isfinite(values).all():
        cell = np.argmin(np.isfinite(values))
        raise InputError(f"{place}: it is {values[cell]} in the active {grid.describe(cell)}. Give a number.")
    return values


def _values(stated: object, sizes: tuple[int, ...], grid: Grid, place: str, directory: Path) -> Array:
    if isinstance(stated, str | os.PathLike):
        values = _from_file(checks.path(stated, place, directory), place)
    elif isinstance(stated, np.ndarray) and stated.dtype.kind in "fiub":
        values = np.ma.filled(stated.astype(float), np.nan)
    else:
        return np.full(sizes[0], checks.number(stated, place))
    shapes = {
        tuple(n for n in shape if n > 1)
        for shape in (grid.shape, grid.shape[1:], (sizes[0] // grid.shape[-1], grid.shape[-1]))
    }
    if values.size not in sizes or (values.squeeze().ndim > 1 and values.squeeze().shape not in shapes):
        raise InputError(
            f"{place}: it has {' × '.join(map(str, values.shape))} values, and the grid "
            f"{' × '.join(map(str, grid.shape))} cells. Give {' or '.join(map(str, dict.fromkeys(sizes)))}, "
            "in MODFLOW's order."
        )
    return values.ravel()


def _from_file(path: Path, place: str) -> Array:
    """Read a file of NumPy, or numbers in Fortran's free format, where 3*0.25 stands for three."""
    try:
        if path.suffix.lower() == ".npy":
            return np.load(path).astype(float)
        text = re.sub(r"#.*", "", path.read_text(encoding="utf-8-sig"))
        words = [word.rpartition("*") for word in text.lower().replace("d", "e").replace(",", " ").split()]
        return np.repeat([float(word[2]) for word in words], [int(word[0] or 1) for word in words])
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(
            f"{place}: {path} cannot be read ({error}). Give a .npy file, or text with nothing but numbers."
        ) from None
