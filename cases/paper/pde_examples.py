"""Example 4.2, two coupled fields on the unit square: Tables 4.5 and 4.6, Figures 4.4 and 4.5."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import published
from report import Report

import fracpde as fp

SEMI_IMPLICIT = fp.Method(kappa=2.0, start="implicit")
IMPLICIT = fp.Method(scheme="implicit", iteration="fixed-point", start="implicit")
BUMP = "sin(pi*x)*sin(pi*y)"
RSS_UNIT = 1 if sys.platform == "darwin" else 1024

Orders = tuple[float, float]


def problem(
    cells: int, orders: Orders, reactions: tuple[str, str], initial_u: str, diffusivity: float = 1.0
) -> fp.Problem:
    """With lumped mass, linear triangles give the paper's five-point finite volumes."""
    fields = {
        name: fp.Field(
            order=order,
            diffusivity=diffusivity,
            reaction=reaction,
            initial=initial,
            boundary={"default": fp.Dirichlet(0.0)},
        )
        for name, order, reaction, initial in zip("uv", orders, reactions, (initial_u, BUMP), strict=True)
    }
    return fp.Problem(fp.rectangle([1.0, 1.0], [cells, cells]), fields, mass="lumped")


def case_1(cells: int, orders: Orders, diffusivity: float = 1.0, lagged: bool = False) -> fp.Problem:
    """Each field is E_α(−t^α) sin πx sin πy. The forcing is part of the reaction, and so is extrapolated.

    `lagged` keeps the nonlinear terms at their initial values.
    """
    u, v = (f"mittag_leffler(-t**{order}, {order})" for order in orders)
    losses = [f"({BUMP})**3"] * 2 if lagged else ["v*u**2", "u*v**2"]
    reactions = (
        f"-{losses[0]} + ({2 * diffusivity}*pi**2 - 1)*{u}*({BUMP}) + {v}*{u}**2*({BUMP})**3",
        f"-{losses[1]} + ({2 * diffusivity}*pi**2 - 1)*{v}*({BUMP}) + {u}*{v}**2*({BUMP})**3",
    )
    return problem(cells, orders, reactions, BUMP, diffusivity)


def nodal_error(values: np.ndarray, points: np.ndarray, order: float, t: float) -> float:
    """The discrete L² norm of Case I's error."""
    exact = (
        fp.mittag_leffler(-(t**order), order) * np.sin(np.pi * points[:, 0]) * np.sin(np.pi * points[:, 1])
    )
    return float(np.linalg.norm(values - exact) / (np.sqrt(len(points)) - 1))


def schemes(report: Report) -> None:
    square = case_1(256, (0.5, 0.5))

    def lagged_start(t: float) -> dict[str, np.ndarray]:
        return fp.solve(case_1(256, (0.5, 0.5), lagged=True), end=t, steps=1, method=IMPLICIT).frame()

    # The paper does not say how it starts. The last method shows how much that matters.
    methods = [SEMI_IMPLICIT, IMPLICIT]
    if not report.quick:
        methods.append(replace(SEMI_IMPLICIT, start=lagged_start))
    errors, seconds = {}, {}
    for n in report.rows(published.SCHEMES_2D, 1):
        runs = [fp.solve(square, end=2.0, steps=2 * n, times=[2.0], method=method) for method in methods]
        # The paper's errors are relative to the norm of u(0), which is 1/2.
        errors[n] = [
            2 * max(nodal_error(run[name][-1], run.points, 0.5, 2.0) for name in "uv") for run in runs
        ]
        seconds[n] = " and ".join(f"{run.seconds['stepping']:.1f}" for run in runs[:2])
    title = "Table 4.5: 2D Case I at 256², error at t = 2"
    heads = ["1/τ", "semi-implicit", "implicit", "lagged start"][: len(methods) + 1]
    paper = {n: (*row, row[0]) for n, row in published.SCHEMES_2D.items()}
    report.table("table-4.5", title, heads, errors, paper, extra={"seconds": seconds})


def follow(
    cells: int, times: list[float], history: str, diffusivity: float
) -> dict[float, tuple[list[float], str, str]]:
    """At each of these times the errors of u and v, the seconds so far and the peak memory in MB."""
    orders, step = (0.2, 0.8), 0.01
    rows, begun = {}, time.perf_counter()
    wanted = {round(t / step): t for t in times}
    square, method = case_1(cells, orders, diffusivity), replace(SEMI_IMPLICIT, history=history)
    for state in fp.iterate(square, end=times[-1], step=step, method=method):
        if t := wanted.get(state.number):
            errors = [
                nodal_error(state[name], state.mesh.points, order, t)
                for name, order in zip("uv", orders, strict=True)
            ]
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT
            rows[t] = errors, f"{time.perf_counter() - begun:.0f}", f"{peak / 1e6:.0f}"
    return rows


def long_table(
    report: Report, name: str, end: float, history: str = "modes", diffusivity: float = 1.0
) -> None:
    # The paper's first row is labelled 40 but fits t = 50, so both are computed.
    times = sorted(t for t in (50, *published.LONG_2D) if t <= end)
    cells, times = (8, [2]) if report.quick else (128, times)
    if report.quick:
        rows = follow(cells, times, history, diffusivity)
    else:
        # A process for each run, so that the peak memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            rows = process.submit(follow, cells, times, history, diffusivity).result()
    errors, seconds, peaks = ({t: row[part] for t, row in rows.items()} for part in range(3))
    title = f'Table 4.6: 2D Case I at {cells}², τ = 0.01, diffusivity {diffusivity:g}, history = "{history}"'
    extra = {"seconds": seconds, "peak MB": peaks}
    report.table(f"table-4.6-{name}", title, ["t", "u", "v"], errors, published.LONG_2D, extra=extra)


def long_run(report: Report) -> None:
    long_table(report, "modes", 2000)


def other_histories(report: Report) -> None:
    for history in ("talbot", "direct"):
        long_table(report, history, 40, history)


def other_diffusivity(report: Report) -> None:
    """The paper gives no diffusivity for its last table. This run shows how much that matters."""
    long_table(report, "diffusivity-2", 200, diffusivity=2.0)


def decay(report: Report) -> None:
    cells, step = (16, 0.25) if report.quick else (64, 0.01)
    method = replace(SEMI_IMPLICIT, history="talbot")
    for name, orders, rows in (("figure-4.4", (0.8, 0.2), 2), ("figure-4.5", (0.5, 0.5), 1)):
        square = problem(cells, orders, ("-v*u**2", "-u*v**2"), "x*(1 - x)*y*(1 - y)")
        run = fp.solve(square, end=50.0, step=step, times=[5, 10, 20, 50], method=method)
        grid = np.lexsort(run.points[:, :2].round(9).T).reshape(cells + 1, cells + 1)
        x = run.points[grid[0], 0]
        with report.figure(name, f"2D Case II, orders {orders[0]} and {orders[1]}", rows, 2) as panels:
            for ax, field in zip(panels[:-2], "uv", strict=False):
                ax.figure.colorbar(ax.contourf(x, x, run[field][-1][grid], 12), ax=ax)
                ax.set(title=f"{field} at t = 50", xlabel="x", ylabel="y", aspect="equal")
            for ax, field in zip(panels[-2:], "uv", strict=True):
                for t, values in zip(run.times[1:], run[field][1:], strict=True):
                    ax.plot(x, values[grid[cells // 2]], label=f"t = {t:g}")
                ax.set(title=f"{field} along y = 0.5", xlabel="x")
                ax.legend(fontsize="small")
