"""What a step costs: against the ordinary heat equation, and against our own steps of other kinds."""

from collections.abc import Callable
from functools import partial
from statistics import median

import ngsolve_heat
import plain_heat
from tables import Table
from workloads import case_i, case_ii, run

# Name, cells a side, dimension, orders, our steps, those of the peers.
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
    heads = (
        "mesh",
        "steps",
        "plain, ms",
        "NGSolve, ms",
        "fracpde, ms",
        "plain over ours",
        "NGSolve over ours",
    )
    table = Table("A step against the ordinary heat equation", *heads)
    for name, cells, dimension, orders, steps, peer_steps in SIZES:
        peers = [
            partial(peer.seconds_a_step, cells, peer_steps, dimension=dimension, fields=len(orders))
            for peer in (plain_heat, ngsolve_heat)
        ]
        *others, own = in_turns(*peers, ours(case_ii(cells, steps, dimension=dimension, orders=orders)))
        table.add(name, steps, *(1e3 * each for each in (*others, own)), *(each / own for each in others))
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
