"""What it costs to analyse data: the search for switches in time, and that for narrow features in space."""

import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import fracpde as fp
from fracpde.fem.data.adaptive import initial, loads, resolution

SMOOTH = {"source": "sin(3*x)*exp(-y)*cos(t)", "initial": "exp(-8*(x^2 + y^2))", "diffusivity": "1 + x*y"}
TURNS = 11


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def set_up(problem: fp.Problem) -> None:
    next(fp.iterate(problem, end=1, steps=100))


def many_switches() -> None:
    field = fp.Field(order=1, diffusivity=1, source="mod(t, 1) < 0.001")
    problem, found = fp.Problem(fp.interval(1, 4), {"u": field}), []
    took = seconds(lambda: found.append(fp.solve(problem, end=5e5, steps=100).series["u:total"][-1]))
    print(f"1,000,000 switches in 100 steps: {took:.1f} s, and {found[0]:.4f} of 500 are delivered")


def smooth_data() -> None:
    """Compare the set-up with one in which no expression is analysed in space."""

    def unanalysed(problem: fp.Problem) -> None:
        def never(*arguments: object) -> bool:
            return False

        with (
            mock.patch.object(initial, "is_analysable", never),
            mock.patch.object(loads, "is_analysable", never),
            mock.patch.object(resolution, "is_analysable", never),
        ):
            set_up(problem)

    for name, mesh in {"256²": fp.rectangle(1, 256), "32³": fp.box(1, 32)}.items():
        problem = fp.Problem(mesh, {"u": fp.Field(order=0.7, **SMOOTH)})
        turns = [[seconds(partial(run, problem)) for run in (set_up, unanalysed)] for _ in range(TURNS)]
        with_analysis, without = map(min, zip(*turns, strict=True))
        print(f"{name}: the quickest set-up takes {with_analysis / without:.2f} times as long")


if __name__ == "__main__":
    many_switches()
    smooth_data()
