"""What bounded advection adds to the cost of a fixed step."""

from statistics import median

from tables import Table
from workloads import run

# Name, cells a side, dimension, order, steps.
SIZES = [
    ("128², order 0.8", 128, 2, 0.8, 1000),
    ("128², order 1", 128, 2, 1, 1000),
    ("256², order 0.8", 256, 2, 0.8, 300),
    ("20³, order 0.8", 20, 3, 0.8, 500),
]
REPEATS = 3


def plume(cells: int, dimension: int, order: float, steps: int) -> str:
    """A well injects into a steady flow, at a cell Péclet number of 5 or more."""
    along = 0.1 / cells
    return f"""
        mesh = {{ shape = "{"rectangle" if dimension == 2 else "box"}", cells = {cells} }}
        time = {{ end = {steps * (0.02 / cells) ** (1 / order)}, steps = {steps} }}
        output.times = []
        [fields.head]
        steady = true
        diffusivity = "1 + x*y"
        boundary = {{ left = {{ value = 1 }}, right = {{ value = 0 }} }}
        wells.well = {{ at = {[0.3] * dimension}, rate = 0.01 }}
        [fields.c]
        order = {order}
        carried_by = "head"
        dispersivity = [{along}, {along / 10}]
        initial = "sin(3*x + 2*y)"
        wells.well.incoming = 1
    """


def bounded_steps() -> Table:
    heads = "mesh", "factorisations", "plain, ms", "bounded, ms", "ratio in each round"
    table = Table("A bounded step against a plain one", *heads)
    for name, *size in SIZES:
        case, kinds = plume(*size), ("fields.c.stabilise=false", "fields.c.stabilise=true")
        rounds = [[run(case, kind) for kind in kinds] for _ in range(REPEATS)]
        ratios = sorted(bounded.step_seconds / plain.step_seconds for plain, bounded in rounds)
        times = (1e3 * median(each.step_seconds for each in runs) for runs in zip(*rounds, strict=True))
        table.add(name, rounds[0][1].report["factorisations"], *times, ", ".join(f"{r:.2f}" for r in ratios))
    return table
