"""A plume in 2D and in 3D, with all defaults, against MODFLOW 6. It needs `mf6` on the PATH, and flopy.

A box at the top of an aquifer leaks for five years into a uniform flow. Each program runs in a process of its
own, on the same cells, and solves the flow too. The error is the worst of three curves, over its peak.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import erf
from tables import Table

SIZE, SOURCE = (1000.0, 600.0, 20.0), ((150, 250), (250, 350), (16, 20))
CONDUCTIVITY, DROP, POROSITY, DISPERSIVITY = 10.0, 3.0, 0.25, (10.0, 1.0, 0.1)
END, LEAK = 7300.0, 1825.0
PROBES = {"near": (355.0, 305.0, 19.0), "far": (605.0, 305.0, 15.0), "side": (605.0, 375.0, 11.0)}
TIMES = np.linspace(0, END, 21)[1:]
# The cells, and MODFLOW's steps.
CASES = {"2D": ((100, 60), 1460), "3D": ((100, 60, 10), 120)}


def exact(point: tuple[float, ...]) -> np.ndarray:
    """Integrate a puff over its age. It is a product over the axes, with images in the top and the bottom."""
    speed, ages = CONDUCTIVITY * DROP / SIZE[0] / POROSITY, np.linspace(1e-6, END, 20_001)
    puff = np.full(len(ages), 1 / POROSITY)
    for axis, x in enumerate(point):
        (low, high), width = SOURCE[axis], np.sqrt(4 * DISPERSIVITY[axis] * speed * ages)
        images = [sign * x + 2 * k * SIZE[2] for sign in (1, -1) for k in range(-3, 4)]
        places = [[x - speed * ages], [x], images][axis]
        puff *= sum(erf((place - low) / width) - erf((place - high) / width) for place in places) / 2
    integral = cumulative_trapezoid(puff, ages, initial=0)
    return np.interp(TIMES, ages, integral) - np.interp(TIMES - LEAK, ages, integral)


def with_fracpde(cells: tuple[int, ...]) -> dict[str, object]:
    import time

    import fracpde as fp

    axes, ends = len(cells), {"left": fp.Dirichlet(DROP), "right": fp.Dirichlet(0)}
    box = "*".join(
        f"({low} < {axis} < {high})" for axis, (low, high) in zip("xyz"[:axes], SOURCE, strict=False)
    )
    head = fp.Field(steady=True, diffusivity=CONDUCTIVITY, boundary=ends)
    c = fp.Field(
        order=1,
        capacity=POROSITY,
        carried_by="head",
        dispersivity=DISPERSIVITY[:axes],
        source=f"{box}*(t < {LEAK})",
    )
    solve, begun = fp.solve, time.process_time()
    problem = fp.Problem((fp.rectangle if axes == 2 else fp.box)(SIZE[:axes], cells), {"head": head, "c": c})
    series = solve(problem, end=END, probes={name: at[:axes] for name, at in PROBES.items()}).series
    curves = [np.interp(TIMES, series["t"], series[f"c@{name}"]).tolist() for name in PROBES]
    return {"seconds": time.process_time() - begun, "curves": curves}


def write_modflow(folder: Path, cells: tuple[int, ...], steps: int) -> list[tuple[int, int, int]]:
    """Write the simulation, with XT3D and central weights, and return the cells of the probes."""
    from flopy import mf6

    (columns, rows, layers), (dx, dy, dz) = (counts := (*cells, 1)[:3]), np.divide(SIZE, counts)
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, nper=2, perioddata=[(LEAK, steps // 4, 1), (END - LEAK, 3 * steps // 4, 1)])
    flow, transport = mf6.ModflowGwf(simulation, modelname="f"), mf6.ModflowGwt(simulation, modelname="t")
    for model, method in ((flow, "cg"), (transport, "bicgstab")):
        accuracy = {"outer_dvclose": 1e-4, "inner_dvclose": 1e-5, "inner_maximum": 300}
        solver = mf6.ModflowIms(
            simulation, filename=f"{model.name}.ims", linear_acceleration=method, **accuracy
        )
        simulation.register_ims_package(solver, [model.name])
    grid = {"nlay": layers, "nrow": rows, "ncol": columns, "delr": dx, "delc": dy, "top": 0}
    grid["botm"] = -dz * np.arange(1, layers + 1)
    mf6.ModflowGwfdis(flow, **grid)
    mf6.ModflowGwfnpf(flow, k=CONDUCTIVITY, save_specific_discharge=True)
    mf6.ModflowGwfic(flow, strt=DROP)
    sides = [(k, j, i) for k, j in np.ndindex(layers, rows) for i in (0, columns - 1)]
    mf6.ModflowGwfchd(flow, stress_period_data=[(at, DROP * (1 - (at[2] + 0.5) / columns)) for at in sides])
    mf6.ModflowGwtdis(transport, **grid)
    mf6.ModflowGwtic(transport, strt=0)
    mf6.ModflowGwtadv(transport, scheme="central")
    mf6.ModflowGwtdsp(transport, **dict(zip(("alh", "ath1", "ath2"), DISPERSIVITY, strict=True)))
    mf6.ModflowGwtmst(transport, porosity=POROSITY)
    mf6.ModflowGwtssm(transport)
    leaks = []
    for k, j, i in np.ndindex(layers, rows, columns):
        centre = ((i + 0.5) * dx, (j + 0.5) * dy, SIZE[2] - (k + 0.5) * dz)[: len(cells)]
        if all(low < x < high for x, (low, high) in zip(centre, SOURCE, strict=False)):
            leaks.append(((k, j, i), dx * dy * dz))
    mf6.ModflowGwtsrc(transport, stress_period_data={0: leaks, 1: [(leaks[0][0], 0.0)]})
    saved = [("concentration", "frequency", steps // len(TIMES))]
    mf6.ModflowGwtoc(transport, concentration_filerecord="t.ucn", saverecord=saved)
    mf6.ModflowGwfgwt(simulation, exgtype="GWF6-GWT6", exgmnamea="f", exgmnameb="t")
    simulation.write_simulation(silent=True)
    return [(int((SIZE[2] - z) // dz), int(y // dy), int(x // dx)) for x, y, z in PROBES.values()]


def measured(command: list[str], folder: str | None = None) -> tuple[bytes, float, float]:
    """Return a program's output, its CPU seconds and its peak memory in MB."""
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
        output, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command[0]} failed: {output.decode()[-500:]}")
    return output, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def against_modflow() -> Table:
    from flopy.utils import HeadFile

    heads = "its steps", "its seconds", "its MB", "its error", "our seconds", "our MB", "our error", "ratio"
    table = Table("A plume, against MODFLOW 6", "case", *heads)
    for name, (cells, steps) in CASES.items():
        truth = np.array([exact(at[: len(cells)]) for at in PROBES.values()])
        output, _, our_memory = measured([sys.executable, __file__, name])
        ours = json.loads(output)
        with tempfile.TemporaryDirectory() as folder:
            probes = write_modflow(Path(folder), cells, steps)
            _, seconds, memory = measured(["mf6"], folder)
            with HeadFile(Path(folder, "t.ucn"), text="concentration") as file:
                theirs = file.get_ts(probes)[:, 1:].T
        errors = [(np.abs(c - truth).max(axis=1) / truth.max(axis=1)).max() for c in (theirs, ours["curves"])]
        ratio = seconds / ours["seconds"]
        table.add(name, steps, seconds, memory, errors[0], ours["seconds"], our_memory, errors[1], ratio)
    return table


if __name__ == "__main__":
    print(json.dumps(with_fracpde(CASES[sys.argv[1]][0])) if sys.argv[1:] else against_modflow())
