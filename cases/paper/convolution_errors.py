"""Figure 3.1: the fast convolution against the direct sum, for u = t² + t."""

import warnings

import numpy as np
from report import Report

import fracpde as fp

STEP = 0.01
POINTS = {"hyperbola": (16, 32, 48, 64), "talbot": (8, 16, 24, 32)}


def contours(report: Report) -> None:
    t = STEP * np.arange(1001 if report.quick else 100_001)

    def derivative(method: fp.Method) -> np.ndarray:
        return fp.fractional_derivative(t**2 + t, 0.5, STEP, method=method)[1:]

    direct = derivative(fp.Method(history="direct"))
    with report.figure(
        "figure-3.1", "Fast against direct convolution: α = 0.5, B = 5, n0 = 50", 1, 2
    ) as panels:
        for ax, (contour, counts) in zip(panels, POINTS.items(), strict=True):
            for points in counts:
                # Some of these counts are too small on purpose.
                with warnings.catch_warnings(action="ignore", category=fp.FracpdeWarning):
                    fast = derivative(fp.Method(history=contour, base=5, window=50, contour_points=points))
                ax.loglog(t[1:], abs(fast / direct - 1), linewidth=0.6, label=f"N = {points}")
            ax.set(
                title=contour, xlabel="t", ylabel="relative difference", xlim=(0.5, t[-1]), ylim=(1e-16, 1)
            )
            ax.legend(loc="upper left", ncols=4, fontsize="x-small")
