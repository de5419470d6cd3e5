"""The paper's three schemes as its equations state them, with plain sums and a root finder."""

import numpy as np
from scipy.optimize import fsolve
from scipy.special import gamma

from fracpde.memory.convolution.weights import Weights
from fracpde.memory.kernel import Kernel

ORDERS = np.array([0.4, 0.8])
LINEAR = np.array([[-1 + 0.5j, 0.3], [0, -2]])
INITIAL = [1.0, 0.5]


def reaction(t, u):
    return np.array([np.cos(t) - u[0] * u[1], u[0] - u[1] ** 3])


def solve(method, step, steps):
    """D^α u = LINEAR u + reaction(t, u), from implicit starting values; of shape (components, times)."""
    of_derivative, of_reaction, of_penalty = (np.array(part) for part in method.exponents)
    first = max(1, *map(len, method.exponents))
    each = [Weights(Kernel.of_order(a), 1.0, method.weights, method.weight_order) for a in ORDERS]
    omega = np.array([weights.first(steps + 1) for weights in each]).T
    u = np.full((steps + 1, 2), INITIAL, complex)

    def correction(values, exponents, defects):
        m = len(exponents)
        weights = np.linalg.solve(np.arange(1.0, m + 1) ** exponents[:, None], defects)
        return (weights * (values[1 : m + 1] - values[0])).sum(axis=0)

    def derivative(n):
        s = of_derivative[:, None]
        exact = gamma(s + 1) / gamma(s + 1 - ORDERS) * n ** (s - ORDERS)
        defects = exact - np.arange(n + 1.0) ** s @ omega[n::-1]
        plain = (omega[n::-1] * (u[: n + 1] - u[0])).sum(axis=0)
        return (plain + correction(u, of_derivative, defects)) / step**ORDERS

    def difference(values, exponents, n):
        stencil = [1, -1] if method.penalty_order == 1 else [1, -2, 1]
        back = n - np.arange(len(stencil))
        defects = back ** exponents[:, None] @ stencil
        return stencil @ values[back] - correction(values, exponents, defects[:, None])

    def slope_correction(values, exponents, n):
        s = exponents[:, None]
        return correction(values, exponents, n**s - (n - 1) ** s - s * (n - 1) ** (s - 1))

    def residual(n):
        f = reaction(step * np.arange(steps + 1), u.T).T
        if n <= first or method.scheme == "implicit":
            return derivative(n) - LINEAR @ u[n] - f[n]
        penalised = difference(u, of_penalty, n)
        if method.scheme == "extrapolated":
            estimate = f[n] - difference(f, of_reaction, n)
        else:
            a, b = u[n - 1]
            jacobian, rate = np.array([[-b, -a], [1, -3 * b**2]]), np.array([-np.sin((n - 1) * step), 0])
            estimate = f[n - 1] + step * rate + slope_correction(f, of_reaction, n)
            estimate += jacobian @ (u[n] - penalised - u[n - 1] - slope_correction(u, of_penalty, n))
        return derivative(n) - LINEAR @ u[n] - estimate + method.kappa @ penalised

    def residuals(guess, numbers):
        u[numbers] = guess.view(complex).reshape(-1, 2)
        return np.concatenate([residual(n) for n in numbers]).view(float)

    for numbers in [list(range(1, first + 1)), *([n] for n in range(first + 1, steps + 1))]:
        root = fsolve(residuals, u[numbers].view(float).ravel(), (numbers,), xtol=1e-13, full_output=True)[0]
        assert abs(residuals(root, numbers)).max() < 1e-11
    return u.T
