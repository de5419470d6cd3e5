"""A compiled peer: NGSolve on the ordinary heat equation, with its sparse Cholesky factor on all cores."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context


def seconds_a_step(
    cells: int, steps: int, *, dimension: int = 2, fields: int = 2, step: float = 0.01
) -> float:
    """BDF2 with one factor for each field. Assembly and factorisation are not counted."""
    # It brings threads and a BLAS of its own, which must not linger beside the other contestants.
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_measure, cells, steps, dimension, fields, step).result()


def _measure(cells: int, steps: int, dimension: int, fields: int, step: float) -> float:
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

    ng.SetNumThreads(os.cpu_count())
    mesh = (MakeStructured2DMesh if dimension == 2 else MakeStructured3DMesh)(False, *[cells] * dimension)
    space = ng.H1(mesh, order=1, dirichlet=".*")
    u, v = space.TnT()
    initial = ng.GridFunction(space)
    with ng.TaskManager():
        initial.Set(
            ng.sin(ng.pi * ng.x) * ng.sin(ng.pi * ng.y) * (ng.sin(ng.pi * ng.z) if dimension > 2 else 1)
        )
        mass = ng.BilinearForm(u * v / step * ng.dx).Assemble().mat
        form = (1.5 / step * u * v + ng.grad(u) * ng.grad(v)) * ng.dx
        matrix = ng.BilinearForm(form, symmetric=True).Assemble().mat
        factors = [matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky") for _ in range(fields)]
        states = [[initial.vec.CreateVector(copy=True) for _ in range(2)] for _ in range(fields)]
        known = initial.vec.CreateVector()
        begun = time.perf_counter()
        for _ in range(steps):
            for factor, pair in zip(factors, states, strict=True):
                now, before = pair
                before *= -0.5
                before += 2 * now
                known.data = mass * before
                before.data = factor * known
                pair.reverse()
        seconds = (time.perf_counter() - begun) / steps
    # The slowest mode decays by the root of BDF2's characteristic equation, or near it on a mesh.
    decay = (ng.Norm(states[0][0]) / ng.Norm(initial.vec)) ** (1 / steps)
    assert abs(decay * (1 + dimension * ng.pi**2 * step) - 1) < 0.1, decay
    return seconds
