"""Recover the order and the diffusivity of dish.toml from noisy readings of its three probes.

Run it with `python cases/fit.py`. Your own readings go in place of `synthetic_readings()`.
"""

from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import fracpde as fp

CASE = Path(__file__).with_name("dish.toml")
PROBES = ("near", "middle", "far")
TIMES = np.arange(1.0, 49.0)  # a reading every hour
NOISE = 0.01  # its standard deviation
TRUTH = (0.7, 1.5)
GUESS = (0.4, 0.5)


def readings(order: float, diffusivity: float, *overrides: str) -> np.ndarray:
    """What the probes would read, with shape (probes, times)."""
    unknowns = [f"fields.dye.order={order}", f"fields.dye.diffusivity={diffusivity}"]
    series = fp.solve(fp.load_case(CASE, [*unknowns, *overrides])).series
    return np.array([np.interp(TIMES, series["t"], series[f"dye@{probe}"]) for probe in PROBES])


def synthetic_readings(seed: int = 1) -> np.ndarray:
    """From a finer mesh and step than those of the fit, so that the two do not share their errors."""
    clean = readings(*TRUTH, "mesh.refine=1", "time.step=0.125")
    return clean + np.random.default_rng(seed).normal(0, NOISE, clean.shape)


def fit(measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order and the diffusivity of least squares, and their covariance."""
    # The case has a fixed step. A tolerance would make the misfit jump whenever the choice of steps changed.
    result = least_squares(
        lambda unknowns: (readings(*unknowns) - measured).ravel(),
        GUESS,
        bounds=([0.05, 1e-3], [1, np.inf]),
        diff_step=1e-4,
        ftol=1e-4,
    )
    if not result.success:
        raise RuntimeError(f"The fit failed: {result.message}")
    variance = 2 * result.cost / (measured.size - len(GUESS))
    return result.x, variance * np.linalg.inv(result.jac.T @ result.jac)


def main() -> None:
    found, covariance = fit(synthetic_readings())
    errors = np.sqrt(np.diag(covariance))
    for name, value, error, truth in zip(("order", "diffusivity"), found, errors, TRUTH, strict=True):
        print(f"{name:12} {value:.3f} +- {error:.3f}   (true: {truth})")


if __name__ == "__main__":
    main()
