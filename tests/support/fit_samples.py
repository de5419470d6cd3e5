"""Small cases with synthetic readings from closed forms, for the tests of fitting."""

import numpy as np
from scipy.special import erfcx

import fracpde as fp

DECAY = """
[mesh]
shape = "interval"
cells = 8
degree = 2

[parameters]
alpha = 0.8
D = 0.3

[fields.u]
order = "alpha"
diffusivity = "D"
initial = "sin(pi*x)"
boundary.default = { value = 0 }

[time]
end = 4
tolerance = 1e-4

[output]
probes = { middle = [0.5] }

[fit]
parameters = { alpha = [0.1, 1], D = [1e-3, 10] }

[[fit.data]]
file = "middle.csv"
series = "u@middle"
"""
TIMES = np.geomspace(0.02, 4, 25)
TRUTH = {"alpha": 0.5, "D": 0.1}


def decay(t, x=0.5):
    """The solution of DECAY for TRUTH."""
    return np.sin(np.pi * x) * erfcx(0.1 * np.pi**2 * np.sqrt(t))


def noise(size, count, seed=0):
    return np.random.default_rng(seed).normal(0, size, count)


def write_table(path, **columns):
    np.savetxt(
        path, np.column_stack([*columns.values()]), "%.15g", ",", header=",".join(columns), comments=""
    )


def decay_file(folder, size=0.005):
    write_table(folder / "middle.csv", time=TIMES, u=decay(TIMES) + noise(size, len(TIMES)))
    (folder / "case.toml").write_text(DECAY, encoding="utf-8")
    return folder / "case.toml"


def decay_case(folder, changes=None, size=0.005):
    """One process and no finer runs keep the tests quick."""
    return fp.load_case(
        decay_file(folder, size), {"method.threads": 1, "fit.verify": False, **(changes or {})}
    )


EXPONENTIAL = """
mesh = { shape = "interval", cells = 1 }
parameters = { u0 = 0.8, k = 1 }
fields.u = { order = 1, diffusivity = 1, reaction = "-k*u", initial = "u0" }
time.end = 4
method.threads = 1
fit.verify = false
fit.parameters = { u0 = [0.01, 100], k = [0.01, 100] }
fit.data = [{ file = "u.csv", series = "u:total" }]
"""


def exponential_file(folder):
    """u:total is u0 exp(−k t)."""
    (folder / "case.toml").write_text(EXPONENTIAL, encoding="utf-8")
    return folder / "case.toml"


def exponential_case(folder, changes=None):
    return fp.load_case(exponential_file(folder), changes)
