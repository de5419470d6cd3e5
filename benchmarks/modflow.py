"""Transport on a MODFLOW model: against MODFLOW's own, on a million cells, and through a thousand flows.

It needs flopy and the program mf6. Each run of fracpde is a process of its own, for the sake of its memory.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from tables import Table

import fracpde as fp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import modflow_sites as sites

END, LENGTHS, WEIGHT = 3600.0, (20.0, 2.0, 0.2), 0.02
TAIL = [{"order": 1}, {"order": 0.5, "weight": WEIGHT}]


def aquifer(folder: Path, shape: tuple[int, int, int], flows: int = 1) -> object:
    """Uneven sand, 1700 m by 1200 m, with rain, a river and a well. With several flows it is seasonal."""
    mf6, model = sites.begin(folder, [END / flows] * flows, closure=1e-7)
    layers, rows, columns = shape
    sizes = {"delr": 1700 / columns, "delc": 1200 / rows, "botm": np.linspace(25, 0, layers + 1)[1:]}
    mf6.ModflowGwfdis(model, nlay=layers, nrow=rows, ncol=columns, top=40 if flows > 1 else 25, **sizes)
    k, i, j = np.indices(shape) / np.reshape(shape, (3, 1, 1, 1))
    sand = 15 * np.exp(0.8 * np.sin(11 * i + 4 * k) * np.cos(13 * j + 3 * i))
    mf6.ModflowGwfnpf(model, k=sand, k33=sand / 10, icelltype=int(flows > 1), **sites.SAVED)
    mf6.ModflowGwfic(model, strt=30)
    mf6.ModflowGwfchd(
        model, stress_period_data=[((n, r, 0), 33.0) for n in range(layers) for r in range(rows)]
    )
    mf6.ModflowGwfriv(
        model, stress_period_data=[((0, r, columns - 1), 27.0, 3e4 / rows, 24.0) for r in range(rows)]
    )
    seasons = 1 + 0.8 * np.sin(2 * np.pi * np.arange(flows) * END / flows / 360)
    mf6.ModflowGwfrcha(model, recharge=dict(enumerate(3e-4 * seasons)))
    mf6.ModflowGwfwel(model, stress_period_data=[((layers - 1, rows // 2, 3 * columns // 5), -500.0)])
    if flows > 1:
        mf6.ModflowGwfsto(model, iconvert=1, ss=1e-5, sy=0.2, steady_state={0: True}, transient={1: True})
    sites.run(model.simulation)
    return model


def spill(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 100 * np.exp(-((x - 300) ** 2 + (y - 650) ** 2) / 60**2)


def run(folder: Path, keys: dict, options: dict) -> tuple[np.ndarray, float, list[float], int]:
    """Return the frames, the CPU seconds, the peak MB (of fixed steps, by quarters), and the steps."""
    field = {"capacity": sites.POROSITY, "carried_by": "modflow", "dispersivity": LENGTHS, "initial": spill}
    problem, peaks = fp.Problem(fp.read_modflow(folder), {"c": field | keys}), []
    if "steps" not in options:
        solution = fp.solve(problem, every=END / sites.FRAMES, **options)
        return solution["c"][1:], time.process_time(), [megabytes()], solution.steps
    for snapshot in fp.iterate(problem, **options):
        if snapshot.number and not snapshot.number % (options["steps"] // 4):
            peaks.append(megabytes())
    return snapshot["c"], time.process_time(), peaks, snapshot.number


def megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def apart(*arguments: object) -> tuple[np.ndarray, float, list[float], int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(run, *arguments).result()


def immobile_domains(initial: np.ndarray) -> list[dict[str, float]]:
    """Twelve exchanges for WEIGHT · s^0.5, by the trapezoidal rule on its spectrum, as IST states them."""
    rates = np.geomspace(3e-7, 3, 12)
    capacities = sites.POROSITY * WEIGHT / np.pi * rates**-0.5 * np.log(rates[1] / rates[0])
    return [
        {
            "volfrac": 0.05,
            "cim": initial,
            "porosity": capacity / 0.05,
            "zetaim": capacity * rate,
            "pname": f"ist{k}",
            "filename": f"{k}.ist",
        }
        for k, (capacity, rate) in enumerate(zip(capacities, rates, strict=True))
    ]


def against_modflow(shape: tuple[int, int, int] = (5, 120, 170)) -> Table:
    """The truth is fracpde's at a tolerance of 1e-4: with central weights the schemes agree in space."""
    table = Table("Against MODFLOW 6", "law", "program", "steps", "difference", "CPU seconds", "MB")
    with tempfile.TemporaryDirectory() as scratch:
        model = aquifer(folder := Path(scratch), shape)
        initial = spill(*fp.read_modflow(folder).points.T[:2])
        for law, count, keys, immobile in (
            ("ordinary", 240, {"order": 1}, []),
            ("power law", 120, {"memory": TAIL}, immobile_domains(initial)),
        ):
            truth = apart(folder, keys | {"stabilise": False}, {"tolerance": 1e-4})[0]
            before, storage = (
                sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]),
                {"porosity": sites.POROSITY / (1 - 0.05 * len(immobile))},
            )
            options = {"initial": initial, "lengths": LENGTHS, "source": np.zeros_like, "closure": 1e-4}
            values = sites.transport(model, folder / "gwt", count, storage, immobile, **options)[1]
            runs = {
                "MODFLOW": (
                    values,
                    sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before,
                    [""],
                    count,
                )
            }
            runs["fracpde, central"] = apart(folder, keys | {"stabilise": False}, {"tolerance": 1e-2})
            runs["fracpde, bounded"] = apart(folder, keys, {"tolerance": 1e-2})
            for program, (values, seconds, peaks, steps) in runs.items():
                errors = np.abs(values - truth).max(axis=1) / truth.max(axis=1)
                table.add(law, program, steps, float(errors.max()), seconds, peaks[0])
    return table


def memory(shape: tuple[int, int, int], flows: int, **options: float) -> Table:
    table = Table(
        "A large MODFLOW model", "cells", "flows", "steps", "CPU seconds", "peak MB after each quarter"
    )
    with tempfile.TemporaryDirectory() as scratch:
        aquifer(Path(scratch), shape, flows)
        _, seconds, peaks, steps = apart(Path(scratch), {"memory": TAIL}, options)
    table.add(int(np.prod(shape)), flows, steps, seconds, ", ".join(f"{peak:,.0f}" for peak in peaks))
    return table


def a_thousand_flows() -> Table:
    return memory((3, 24, 34), 1000, steps=1000)


def a_million_cells() -> Table:
    return memory((5, 376, 532), 1, end=16.0, steps=8)
