"""What bounded advection adds to the cost of a fixed step."""

import time
import warnings

import numpy as np
from tables import Table

import fracpde as fp
from fracpde.request import make_request
from fracpde.simulation import Simulation

# Name, cells a side, dimension, order.
SIZES = [
    ("128², order 0.8", 128, 2, 0.8),
    ("128², order 1", 128, 2, 1),
    ("256², order 0.8", 256, 2, 0.8),
    ("20³, order 0.8", 20, 3, 0.8),
]
ROUNDS, STEPS_A_ROUND = 21, 32


def plume(cells: int, dimension: int, order: float, stabilise: bool) -> Simulation:
    """A well injects into a steady flow, at a cell Péclet number of 5 or more."""
    head = fp.Field(
        steady=True,
        diffusivity="1 + x*y",
        boundary={"left": fp.Dirichlet(1), "right": fp.Dirichlet(0)},
        wells={"well": fp.Well([0.3] * dimension, 0.01)},
    )
    c = fp.Field(
        order=order,
        carried_by="head",
        dispersivity=[0.1 / cells, 0.01 / cells],
        initial="sin(3*x + 2*y)",
        wells={"well": fp.Incoming(1)},
        stabilise=stabilise,
    )
    problem = fp.Problem((fp.rectangle if dimension == 2 else fp.box)(1.0, cells), {"head": head, "c": c})
    steps = ROUNDS * STEPS_A_ROUND
    end = steps * (0.02 / cells) ** (1 / order)
    return Simulation(make_request(problem, {"end": end, "steps": steps, "times": []}))


def milliseconds_a_step(run: Simulation) -> float:
    begun = time.perf_counter()
    run.advance(STEPS_A_ROUND)
    return 1e3 * (time.perf_counter() - begun) / STEPS_A_ROUND


def bounded_steps() -> Table:
    """The two runs take their steps in turns, so that a slow spell of the machine falls on both."""
    heads = "mesh", "factorisations", "plain, ms", "bounded, ms", "median ratio", "its quartiles"
    table = Table("Bounded advection", *heads)
    warnings.simplefilter("ignore", fp.FracpdeWarning)  # The plain run is too coarse for the flow.
    for name, *size in SIZES:
        with plume(*size, False) as plain, plume(*size, True) as bounded:
            times = np.array([[milliseconds_a_step(run) for run in (plain, bounded)] for _ in range(ROUNDS)])
        low, ratio, high = np.percentile(times[:, 1] / times[:, 0], [25, 50, 75]).tolist()
        count = bounded.solution().factorisations
        table.add(name, count, *np.median(times, axis=0).tolist(), ratio, f"{low:.2f} to {high:.2f}")
    return table
