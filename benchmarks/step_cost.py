"""What a step costs: against the plain heat script, and against our own steps of other kinds."""

from collections.abc import Callable
from statistics import median

import plain_heat
from tables import Table
from workloads import case_i, case_ii, run

# Name, cells a side, dimension, orders, our steps, the plain script's steps.
SIZES = [
    ("128², two fields", 128, 2, (0.2, 0.8), 5000, 400),
    ("512², two fields", 512, 2, (0.2, 0.8), 1000, 30),
    ("32³, two fields", 32, 3, (0.2, 0.8), 1000, 40),
    ("512², one field", 512, 2, (0.8,), 1000, 50),
]
REPEATS = 3


def in_turns(*measurements: Callable[[], float]) -> list[float]:
    """The median of each, taken in turns so that a slow spell of the machine falls on all."""
    rounds = [[measure() for measure in measurements] for _ in range(REPEATS)]
    return [median(times) for times in zip(*rounds, strict=True)]


def ours(case: str, *settings: str) -> Callable[[], float]:
    return lambda: run(case, *settings).step_seconds


def against_heat() -> Table:
    table = Table(
        "A step against the plain heat script", "mesh", "steps", "plain, ms", "fracpde, ms", "ratio"
    )
    for name, cells, dimension, orders, steps, plain_steps in SIZES:
        plain, fractional = in_turns(
            lambda c=cells, n=plain_steps, d=dimension, f=orders: plain_heat.seconds_a_step(
                c, n, dimension=d, fields=len(f)
            ),
            ours(case_ii(cells, steps, dimension=dimension, orders=orders)),
        )
        table.add(name, steps, 1e3 * plain, 1e3 * fractional, plain / fractional)
    return table


def cost_of_memory() -> Table:
    table = Table("Steps of other kinds at 128²", "run", "steps", "ms a step", "over the first row")
    steps = 10_000
    case = case_ii(128, steps)
    repeated = {
        "Case II": ours(case),
        "orders 1 and 1": ours(case_ii(128, steps, orders=(1, 1))),
        "Case I, with its Mittag-Leffler source": ours(case_i(128, steps)),
        "one thread": ours(case, "method.threads=1"),
    }
    rows = [
        (name, steps, seconds) for name, seconds in zip(repeated, in_turns(*repeated.values()), strict=True)
    ]
    once = [
        ("Case II, ten times as long", 10 * steps, ()),
        ("Algorithm 1 (`talbot`)", 2000, ("method.history=talbot",)),
        ("direct history", 2000, ("method.history=direct",)),
    ]
    rows += [(name, count, ours(case_ii(128, count), *settings)()) for name, count, settings in once]
    for name, count, seconds in rows:
        table.add(name, count, 1e3 * seconds, seconds / rows[0][2])
    return table
