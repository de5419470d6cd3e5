"""The bytes that a fixed step moves, against what the same threads can read in that time."""

import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import numpy as np
from tables import Table
from workloads import case_ii, load

from fracpde.backends.serial.direct.sweeps import CorrectingSolver
from fracpde.memory.convolution.modes import BLOCK
from fracpde.request import make_request
from fracpde.simulation import Simulation

SIZES = {128: 16 * BLOCK, 512: 2 * BLOCK}
REPEATS = 9
# Vectors that are read or written for each field, beside the history: 3 to extrapolate, 3 to add the past,
# 3 to store it, 2 for the mass product, 4 around the sweeps and 4 in them, 8 for the reaction, and 5 for the
# checks and the series. A correction takes 5 more.
VECTORS, VECTORS_TO_CORRECT = 32, 5


def bytes_of_a_step() -> Table:
    heads = ("mesh", "factors, MB", "matrices, MB", "history, MB", "vectors, MB", "ms a step", "GB/s")
    table = Table("The bytes of a step of Case II", *heads, "plain reading, GB/s", "share")
    for cells, steps in SIZES.items():
        request = make_request(load(case_ii(cells, 100_000)), {"times": []})
        with Simulation(request) as simulation:  # It holds BLAS to one thread, for the plain reading too.
            simulation.advance(8 * BLOCK)
            fields = simulation.run.integrator._scheme.fields
            counts = np.array([_count(field) for field in fields])
            moved = counts[:, :-1].sum(axis=0)
            arrays = [np.ones(int(held) // 8) for held in counts[:, -1]]
            rounds = [(_step(simulation, steps), _reading(arrays)) for _ in range(REPEATS)]
        seconds, reading = map(median, zip(*rounds, strict=True))
        rate = moved.sum() / seconds
        table.add(
            f"{cells}²", *moved / 1e6, 1e3 * seconds, rate / 1e9, reading / 1e9, f"{rate / reading:.0%}"
        )
    return table


def _count(field) -> list[float]:
    """Return the bytes moved of each kind, and then the bytes held."""
    solver, mass, history = field._matrix.solver, field.equation.mass, field.memories[0]._history
    vector, corrects = 8 * mass.shape[0], isinstance(solver, CorrectingSolver)
    factor = solver._triangles.nbytes + sum(part.nbytes for part in solver._layout.panels)
    matrices = (1 + corrects) * (12 * mass.nnz + 4 * mass.shape[0])
    # A step reads half of the open block, and closing the block reads and writes every row.
    past = vector * ((BLOCK + 1) / 2 + 2 * history.vectors / BLOCK)
    vectors = vector * (VECTORS + corrects * VECTORS_TO_CORRECT)
    return [2 * factor + vector, matrices, past, vectors, factor + matrices + vector * history.vectors]


def _step(simulation: Simulation, steps: int) -> float:
    begun = time.perf_counter()
    simulation.advance(steps)
    return (time.perf_counter() - begun) / steps


def _reading(arrays: list[np.ndarray]) -> float:
    """Return the bytes a second at which a thread for each field reads as much memory as that field holds."""
    passes = max(int(1e9 / arrays[0].nbytes), 1)
    with ThreadPoolExecutor(len(arrays)) as pool:
        begun = time.perf_counter()
        list(pool.map(lambda array: [array @ array for _ in range(passes)], arrays))
        return passes * sum(array.nbytes for array in arrays) / (time.perf_counter() - begun)
