"""Takes over a run with a tolerance from a checkpoint of format 1, which a second-order method wrote.

That method kept the same kind of modes, and collocation works with any set of them. It integrated the
kernel over the present step exactly, so its modes lack the kernel's fastest part, which becomes their slope.
"""

import numpy as np
from scipy.special import exprel, hyp1f1

from fracpde.arrays import Array
from fracpde.integrators.radau.history import Band
from fracpde.memory.kernel import Kernel
from fracpde.support.saving import Saved
from fracpde.system.equation import System

# Its modes were fitted from this share of its first step on.
_SHORTEST_SHARE = 1e-8


def is_of_format_1(saved: Saved) -> bool:
    return "pace.sizes" in saved


def integrator_state(saved: Saved, system: System, fresh: Saved) -> Saved:
    """Return the state of `RadauIntegrator`. What format 1 did not hold comes from the `fresh` one."""
    state = {key: value for key, value in fresh.items() if key != "scales.variation"} | {
        "number": saved["stepper.counts"][0],
        "times": saved["stepper.times"][:2],
        "state": saved["stepper.states"][0],
        "scales.present": saved["pace.sizes"] + fresh["scales.floor"],
        "matrices.counts": np.r_[saved["factorisations"], fresh["matrices.counts"][1:]],
    }
    shortest = _SHORTEST_SHARE * float(saved["pace.numbers"][0])
    terms = [
        (f"stepper.field{i}.term{j}.", term.kernel)
        for i, equation in enumerate(system.equations)
        for j, term in enumerate(equation.memory)
    ]
    for number, (old, kernel) in enumerate(terms):
        new = f"term{number}."
        parts = {"low.": (new, kernel)}
        if kernel.order > 1:
            low, high, _ = kernel.split_at_first_order()
            parts = {"low.": (f"{new}low.", low), "high.": (f"{new}high.", high)}
            velocity = saved[f"{old}high.rows"][0]
            state |= {f"{new}time": saved[f"{old}time"], f"{new}velocity": np.array([velocity, 0 * velocity])}
        for name, (prefix, part) in parts.items():
            own = {key.removeprefix(old + name): saved[key] for key in saved if key.startswith(old + name)}
            band = Band(shortest, float(own["horizon"]), float(fresh[f"{prefix}band"][2]))
            state |= {prefix + key: value for key, value in _history(own, part, band).items()}
    return state


def _history(saved: Saved, kernel: Kernel, band: Band) -> dict[str, Array]:
    rows, rates, weights, last_step = saved["rows"], saved["rates"], saved["amplitudes"], saved["steps"][0]
    # The rows were u, its last two changes, the last step's second difference, and the slow modes. The fast
    # ones remembered only that step.
    values = np.zeros((len(rates), rows.shape[1]), rows.dtype)
    stored = len(rows) - 4
    values[:stored] = rows[4:]
    if np.isfinite(last_step):
        decay = rates[stored:] * last_step
        mean = exprel(-decay)
        values[stored:] = np.outer(mean, rows[1]) + np.outer((mean - hyp1f1(2, 3, -decay)) / 2, rows[3])
    slope = band.shortest * (kernel.mean(band.shortest) - weights @ exprel(-rates * band.shortest))
    return {
        "values": values,
        "band": np.array(band),
        "rates": rates,
        "weights": weights,
        "slope": np.array(slope),
    }
