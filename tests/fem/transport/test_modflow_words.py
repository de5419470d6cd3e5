"""Each row of the manual's table of MODFLOW's words, against the closed form of MODFLOW's own equation."""

import numpy as np
import pytest
from slab import invert

import fracpde as fp

B, K, Q = 7.0, 2.0, 0.1
"""The thickness, the conductivity, and the specific discharge."""
MOBILE = {"porosity": 0.3, "rho": 1.6, "kd": 0.0, "decay": 0.0, "decay_sorbed": 0.0}
IMMOBILE = MOBILE | {"porosity": 0.2, "rho": 1.2, "volfrac": 0.4, "zetaim": 0.004}
SORBING, DECAYING = {"kd": 0.2}, {"decay": 0.004, "decay_sorbed": 0.001}
ENDS = {"left": fp.Dirichlet(5), "right": fp.Dirichlet(0)}


def translated(mst, ist, diffc, alh):
    """Follow the table."""

    def holds(zone, f):
        return B * f * (zone["porosity"] + zone["rho"] * zone["kd"])

    def loses(zone, f):
        return B * f * (zone["decay"] * zone["porosity"] + zone["decay_sorbed"] * zone["rho"] * zone["kd"])

    f = 1 - (ist["volfrac"] if ist else 0)
    capacity, loss, memory = holds(mst, f), loses(mst, f), [{"order": 1}]
    if ist:
        zeta, held, lost = B * ist["zetaim"], holds(ist, 1 - f), loses(ist, 1 - f)
        memory += [
            {"order": 0, "weight": zeta**2 / (zeta + lost) / capacity, "tempering": (zeta + lost) / held}
        ]
        loss += zeta * lost / (zeta + lost)
    keys = {"capacity": capacity, "memory": memory, "reaction": f"-{loss}*c", "dispersivity": alh}
    return keys | {"carried_by": "head", "diffusivity": B * f * mst["porosity"] * diffc}


@pytest.mark.parametrize(
    ("mst", "ist", "diffc", "inlet"),
    [
        (MOBILE, None, 0, fp.Dirichlet(1)),
        (MOBILE, None, 2, fp.Incoming(1)),
        (MOBILE | SORBING | DECAYING, None, 0, fp.Dirichlet(1)),
        (MOBILE, IMMOBILE, 2, fp.Dirichlet(1)),
        (MOBILE | SORBING | DECAYING, IMMOBILE | SORBING | DECAYING | {"decay": 0.02}, 2, fp.Incoming(1)),
    ],
    ids=["ADV, DSP, CNC", "DIFFC, SSM", "MST", "IST", "IST with sorption and decay"],
)
def test_the_rows_of_transport(mst, ist, diffc, inlet):
    x, f = np.array([5.0, 10, 20, 30]), 1 - (ist["volfrac"] if ist else 0)
    dispersion = 3 * Q + f * mst["porosity"] * diffc

    def uptake(zone, s):
        return zone["porosity"] * (s + zone["decay"]) + zone["rho"] * zone["kd"] * (s + zone["decay_sorbed"])

    def transform(s):
        sink = f * uptake(mst, s)
        if ist:
            sink += 1 / (1 / ist["zetaim"] + 1 / ((1 - f) * uptake(ist, s)))
        root = (Q - np.sqrt(Q**2 + 4 * dispersion * sink)) / (2 * dispersion)
        return np.exp(root * x) / s * (Q / (Q - dispersion * root) if isinstance(inlet, fp.Incoming) else 1)

    head = {"steady": True, "diffusivity": B * K, "boundary": ENDS}
    fields = {"head": head, "c": translated(mst, ist, diffc, 3) | {"boundary": {"left": inlet}}}
    c = fp.solve(fp.Problem(fp.interval(100, 100), fields), end=80, steps=80)["c"][-1]
    assert c[x.astype(int)] == pytest.approx(invert(transform, 80), abs=1e-3)


X = np.linspace(0, 100, 51)
LEAKAGE = np.sqrt(0.01 / (B * K))
COSH = np.cosh(LEAKAGE * (100 - X)) / np.cosh(LEAKAGE * 100)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"source": 0.002}, 5 + 0.002 * X * (200 - X) / (2 * B * K)),
        ({"evaporation": 0.002}, 5 - 0.002 * X * (200 - X) / (2 * B * K)),
        ({"wells": {"w": fp.Well([40], -0.3)}}, 5 - 0.3 * np.minimum(X, 40) / (B * K)),
        ({"boundary": ENDS | {"right": fp.Robin(0.14, 1)}}, 5 - 0.02 * X),
        ({"reaction": "0.01*(6 - max(head, 2))"}, 6 - COSH),
        ({"reaction": "0.01*(20 - max(head, 19))"}, 5 + 0.01 * X * (200 - X) / (2 * B * K)),
        ({"reaction": "-0.01*max(head - 3, 0)"}, 3 + 2 * COSH),
        ({"diffusivity": f"{K}*(head - 1)", "source": 0.002}, 1 + np.sqrt(16 + 0.002 * X * (200 - X) / K)),
    ],
    ids=["RCH", "EVT", "WEL", "GHB", "RIV", "perched RIV", "DRN", "unconfined NPF"],
)
def test_the_rows_of_flow(keys, exact):
    head = {"steady": True, "diffusivity": B * K, "initial": 5, "boundary": {"left": ENDS["left"]}} | keys
    assert fp.solve(fp.Problem(fp.interval(100, 50), {"head": head}))["head"][0] == pytest.approx(
        exact, abs=1e-3
    )


def test_the_rows_of_storage_and_of_the_concentrations_of_recharge_and_a_river():
    """In a closed cell, both waters mix with what is there, and evaporation takes none of it."""
    river = "0.01*(9 - max(head, 2))"
    head = {"order": 1, "capacity": 0.25, "diffusivity": f"{K}*(head - 1)", "initial": 5}
    head |= {"source": 0.02, "reaction": river, "evaporation": 0.02}
    c = {"order": 1, "capacity": "0.25*(head - 1)", "carried_by": "head", "diffusivity": 0, "initial": 1}
    c |= {"source": "3*0.02", "reaction": f"2*max({river}, 0)"}
    last = fp.solve(fp.Problem(fp.interval(1, 2), {"head": head, "c": c}), end=10, steps=20).frame()
    level = 9 - 4 * np.exp(-0.4)
    assert last["head"] == pytest.approx(level, rel=1e-4)
    assert last["c"] == pytest.approx((1 + 0.6 + 0.5 * (level - 5)) / (0.25 * (level - 1)), rel=1e-4)
