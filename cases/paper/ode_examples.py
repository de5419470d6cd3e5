"""Example 4.1, D^α u = −u + f(u, t): Tables 4.1 to 4.4 and Figures 4.1 to 4.3."""

import math
import time
import warnings
from dataclasses import replace

import numpy as np
import published
from report import Report

import fracpde as fp

PAPER = fp.Method(history="talbot", base=5, window=50, contour_points=32, start="implicit")
KAPPA_2 = 325.875


def errors_1(
    order: float, step: float, steps: int, kappa: float, terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """Case I, f = −2u: the times, and the errors relative to u(0)."""

    def exact(t: float | np.ndarray) -> np.ndarray:
        return 3 * fp.mittag_leffler(-3 * t**order, order)

    corrections = [k * order for k in range(1, terms + 1)]
    method = replace(PAPER, kappa=kappa, corrections=corrections, start=exact if terms else "implicit")
    run = fp.solve_ode(
        lambda t, u: -2 * u, [3.0], order=order, end=step * steps, steps=steps, linear=-1.0, method=method
    )
    return run.t, abs(run.y[0] - exact(run.t)) / 3


def case_1(report: Report) -> None:
    rows = report.rows(published.CASE_1_LARGEST, 1)
    errors = {n: [errors_1(0.4, 1 / n, 40 * n, 2.0, terms)[1] for terms in range(4)] for n in rows}
    heads = ["1/τ", *(f"m = {terms}" for terms in range(4))]
    largest = {n: [error.max() for error in row] for n, row in errors.items()}
    final = {n: [error[-1] for error in row] for n, row in errors.items()}
    report.table(
        "table-4.1", "Table 4.1: Case I, largest error", heads, largest, published.CASE_1_LARGEST, rates=True
    )
    report.table(
        "table-4.2", "Table 4.2: Case I, error at t = 40", heads, final, published.CASE_1_FINAL, rates=True
    )

    trials = {0.0: (1.4e-3, 1.5e-3, 1.59e-3, 1.6e-3, 1.7e-3), 0.4: (0.9e-2, 1e-2, 1.09e-2, 1.1e-2, 1.2e-2)}
    with report.figure(
        "figure-4.1", "Case I, α = 0.2, m = 1: steps on both sides of the limit", 1, 2
    ) as panels:
        for ax, (kappa, steps) in zip(panels, trials.items(), strict=True):
            end = steps[0] * (200 if report.quick else 10_000)
            for step in steps:
                # Some of these steps are unstable on purpose.
                with warnings.catch_warnings(action="ignore", category=fp.FracpdeWarning):
                    t, error = errors_1(0.2, step, round(end / step), kappa, 1)
                ax.semilogy(t[2:], error[2:], linewidth=0.8, label=f"τ = {step:g}")
            limit = fp.stability.largest_step(0.2, linear=-1, jacobian=-2, kappa=kappa)
            ax.set(
                title=f"κ = {kappa:g}: limit {limit:.4g}",
                xlabel="t",
                ylabel="relative error",
                ylim=(1e-10, 1e4),
            )
            ax.legend(loc="lower right", ncols=3, fontsize="x-small")


def errors_2(order: float, per_unit: int, kappa: float) -> tuple[np.ndarray, np.ndarray]:
    """Case II, f = −u² + g(t) with a polynomial solution: the times, and the errors relative to u(5)."""

    def exact(t: float | np.ndarray) -> float | np.ndarray:
        return 2 + t + t**2 / 2 + t**3 / 3 + t**4 / 4

    def reaction(t: float, u: np.ndarray) -> np.ndarray:
        derivative = sum(math.gamma(k) / math.gamma(k + 1 - order) * t ** (k - order) for k in range(1, 5))
        return derivative + exact(t) + exact(t) ** 2 - u**2

    method = replace(PAPER, kappa=kappa, corrections=[1.0], start=exact)
    run = fp.solve_ode(reaction, [2.0], order=order, end=5.0, steps=5 * per_unit, linear=-1.0, method=method)
    return run.t, abs(run.y[0] - exact(run.t)) / exact(5.0)


def case_2(report: Report) -> None:
    orders = (0.2, 0.5, 0.8)
    errors = {
        n: [errors_2(order, n, KAPPA_2)[1][-1] for order in orders] for n in report.rows(published.CASE_2)
    }
    heads = ["1/τ", *(f"α = {order}" for order in orders)]
    report.table(
        "table-4.3", "Table 4.3: Case II, error at t = 5", heads, errors, published.CASE_2, rates=True
    )

    per_unit = 64 if report.quick else 256
    with report.figure("figure-4.2", f"Case II, τ = 1/{per_unit}: the price of a large κ", 1, 2) as panels:
        for ax, order in zip(panels, (0.2, 0.8), strict=True):
            for kappa in (326, 350, 400, 500, 1000):
                t, error = errors_2(order, per_unit, kappa)
                ax.plot(t, error, label=f"κ = {kappa}")
            ax.set(title=f"α = {order}", xlabel="t", ylabel="relative error")
            ax.legend(fontsize="small")


def solution_3(
    order: float, per_unit: int, end: float = 50, terms: int = 1, method: fp.Method = PAPER
) -> np.ndarray:
    """Case III, f = u (1 − u²) + 2 cos 2πt."""

    def reaction(t: float, u: np.ndarray) -> np.ndarray:
        return u * (1 - u**2) + 2 * math.cos(2 * math.pi * t)

    method = replace(method, corrections=[k * order for k in range(1, terms + 1)])
    if method.scheme != "implicit":
        method = replace(method, kappa=3.0)
    steps = round(end * per_unit)
    return fp.solve_ode(reaction, [1.0], order=order, end=end, steps=steps, linear=-1.0, method=method).y[0]


def case_3(report: Report) -> None:
    orders = (0.1, 0.2, 0.5, 0.8)[: 1 if report.quick else None]
    references = {order: solution_3(order, 2**8 if report.quick else 2**13, terms=2) for order in orders}
    # At α = 0.1 the coarsest step is warned of, rightly: its error is far larger before t = 50.
    with warnings.catch_warnings(action="ignore", category=fp.FracpdeWarning):
        errors = {
            n: [
                abs(solution_3(order, n)[-1] - fine[-1]) / abs(fine).max()
                for order, fine in references.items()
            ]
            for n in report.rows(published.CASE_3, 1)
        }
    heads = ["1/τ", *(f"α = {order}" for order in orders)]
    report.table(
        "table-4.4", "Table 4.4: Case III, error at t = 50", heads, errors, published.CASE_3, rates=True
    )


def solutions_and_cost(report: Report) -> None:
    end = 2 if report.quick else 20
    counts = (100, 200) if report.quick else (10_000, 30_000, 100_000, 300_000)
    methods = {
        "semi-implicit, direct": fp.Method(history="direct"),
        "semi-implicit, Talbot": PAPER,
        "implicit, Talbot": replace(PAPER, scheme="implicit"),
        "semi-implicit, real modes": fp.Method(),
    }
    with report.figure("figure-4.3", "Case III, κ = 3, τ = 0.005, m = 1", 2, 2) as panels:
        for ax, order in zip(panels, (0.2, 0.5, 0.8), strict=False):
            u = solution_3(order, 200, end)
            ax.plot(np.linspace(0, end, len(u)), u, linewidth=0.8)
            ax.set(title=f"α = {order}", xlabel="t", ylabel="u")
        for label, method in methods.items():
            panels[3].loglog(counts, [seconds_3(count, method) for count in counts], "o-", label=label)
        panels[3].set(title="Cost at α = 0.5", xlabel="steps", ylabel="processor seconds")
        panels[3].legend(fontsize="x-small")


def seconds_3(steps: int, method: fp.Method) -> float:
    begun = time.process_time()
    solution_3(0.5, 200, steps / 200, method=method)
    return time.process_time() - begun
