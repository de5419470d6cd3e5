"""Run the flow model of site.toml, and keep its grid and its budget in cases/site/. It needs flopy and mf6.

A valley, 900 m by 540 m, has an unconfined sand over a gravel. Rain and the hillside feed a river, and a
well that is screened in both layers draws 400 m³ a day. With `--readings`, the script also makes the
synthetic readings of that well again.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from flopy import mf6

import fracpde as fp

CASES = Path(__file__).resolve().parent
ROWS, COLUMNS = 18, 30


def flow_model(folder: str) -> mf6.MFSimulation:
    simulation = mf6.MFSimulation(sim_ws=folder)
    mf6.ModflowTdis(simulation, time_units="days", perioddata=[(1.0, 1, 1.0)])
    mf6.ModflowIms(simulation, outer_dvclose=1e-8, inner_dvclose=1e-9, rcloserecord=1e-7, outer_maximum=200)
    model = mf6.ModflowGwf(simulation, modelname="site", save_flows=True)
    row, column = np.indices((ROWS, COLUMNS))
    valley = np.abs(row - 8.5 - 1.5 * np.sin(column / 6)) < 5.5 + column / 8
    placing = {"xorigin": 5000.0, "yorigin": 3000.0, "angrot": 15.0, "idomain": [valley.astype(int)] * 2}
    mf6.ModflowGwfdis(
        model, nlay=2, nrow=ROWS, ncol=COLUMNS, delr=30, delc=30, top=30, botm=[12, 4], **placing
    )
    sand = 8 * np.exp(0.5 * np.sin(row / 2) * np.cos(column / 3))
    saved = {"save_specific_discharge": True, "save_saturation": True}
    mf6.ModflowGwfnpf(model, icelltype=[1, 0], k=[sand, 20], k33=[1, 2], **saved)
    mf6.ModflowGwfic(model, strt=22)
    hillside = [((k, i, 0), 23.0, 100.0) for k in (0, 1) for i in np.flatnonzero(valley[:, 0])]
    mf6.ModflowGwfghb(model, stress_period_data=hillside)
    river = [((0, i, COLUMNS - 1), 20.0, 200.0, 18.0) for i in np.flatnonzero(valley[:, -1])]
    mf6.ModflowGwfriv(model, stress_period_data=river)
    mf6.ModflowGwfrcha(model, recharge=4e-4)
    mf6.ModflowGwfwel(model, stress_period_data=[((0, 9, 16), -100.0), ((1, 9, 16), -300.0)], pname="pump")
    mf6.ModflowGwfoc(model, budget_filerecord="site.cbc", saverecord=[("BUDGET", "ALL")])
    return simulation


def write_readings() -> None:
    """The case itself, every two months for three years, with 5% of noise."""
    series, days = fp.solve(fp.load_case(CASES / "site.toml")).series, np.arange(60, 1100, 60)
    values = np.interp(days, series["t"], series["c@pump"]) * np.exp(
        np.random.default_rng(0).normal(0, 0.05, len(days))
    )
    np.savetxt(CASES / "site-synthetic.csv", np.c_[days, values], "%.4g", ",", header="day,c", comments="")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        simulation = flow_model(scratch)
        simulation.write_simulation(silent=True)
        assert simulation.run_simulation(silent=True)[0], "MODFLOW did not converge."
        (CASES / "site").mkdir(exist_ok=True)
        for name in ("site.dis.grb", "site.cbc"):
            shutil.copy(Path(scratch) / name, CASES / "site")
    if "--readings" in sys.argv:
        write_readings()
