"""A 3D case on several ranks of this machine. Under mpiexec, this file is the program that each rank runs."""

import json
import resource
import sys
import time
from pathlib import Path

from tables import Table

import fracpde as fp

START, MEASURED = 3, 6
"""The steps that are left out because they are implicit, and those that are measured."""


def _launch(ranks: int, cells: int) -> dict:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
    from mpi_launch import mpiexec

    waits = "0" if ranks <= 2 else "1"  # Ranks that share a core must yield it while they wait.
    result = mpiexec(ranks, __file__, cells, OMPI_MCA_mpi_yield_when_idle=waits)
    if result.returncode:
        raise RuntimeError(result.stderr)
    text = result.stdout  # With some builds of PETSc, each rank prints an escape code as it exits.
    return json.loads(text[text.index("{") : text.rindex("}") + 1])


def two_ranks() -> Table:
    table = Table("Two million unknowns", "ranks", "set-up, s", "s a step", "GB for each rank")
    for ranks in (1, 2):
        found = _launch(ranks, 32)
        table.add(ranks, found["setup"], found["step"], found["memory"] / 1e9)
    return table


def counts() -> Table:
    heads = ("iterations", "GB for each rank", "MB received by a rank", "global reductions")
    table = Table("For each step, on up to 8 ranks", "unknowns", "ranks", *heads)
    for ranks, cells in ((1, 16), (2, 20), (4, 25), (8, 32)):
        found = _launch(ranks, cells)
        figures = found["iterations"], found["memory"] / 1e9, found["bytes"] / 1e6, found["reductions"]
        table.add(found["unknowns"], ranks, *figures)
    return table


def _measure(cells: int) -> None:
    """One field of order 0.8 with a cubic reaction, on a cube that each rank refines twice."""
    from petsc4py import PETSc

    from fracpde.backends.petsc.communicator import world
    from fracpde.request import make_request
    from fracpde.simulation import Simulation

    PETSc.Log.begin()
    field = fp.Field(
        order=0.8,
        diffusivity=1,
        reaction="-u^3",
        initial="x*(1 - x)*y*(1 - y)*z*(1 - z)",
        boundary={"default": fp.Dirichlet(0)},
    )
    begun = time.perf_counter()
    problem = fp.Problem(fp.box(1, cells), {"u": field}, refine=2)
    with Simulation(make_request(problem, {"end": 1, "steps": 100}), keep_in_memory=False) as simulation:
        setup, share = time.perf_counter() - begun, simulation.share
        simulation.advance(START)

        def counters() -> list[float]:
            solves = PETSc.Log.Event("KSPSolve").getPerfInfo()
            # The log counts what a rank sends too. The residual of the guess takes one more exchange.
            received = solves["messageLength"] / 2 + 2 * share.partition.layout.ghost_bytes
            reductions = world().reductions + solves["numReductions"]
            return [time.perf_counter(), sum(share.backend.iterations), received, reductions]

        before = counters()
        simulation.advance(MEASURED)
        each = [(after - earlier) / MEASURED for after, earlier in zip(counters(), before, strict=True)]
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    largest = map(max, zip(*world().comm.allgather([setup, memory, *each]), strict=True))
    if not world().comm.rank:
        names = ("setup", "memory", "step", "iterations", "bytes", "reductions")
        print(json.dumps(dict(zip(names, largest, strict=True)) | {"unknowns": share.partition.nodes}))


if __name__ == "__main__":
    _measure(int(sys.argv[1]))
