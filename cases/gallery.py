"""Solve the case studies and draw the pictures of docs/gallery.md.

Run it with `python cases/gallery.py [NAME ...] [--output DIR]`. The tablet's picture needs OpenGL.
"""

import argparse
import warnings
from math import gamma
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

import fracpde as fp

CASES = Path(__file__).resolve().parent
THEORY = {"color": "black", "linestyle": "--", "linewidth": 1}


def load(name: str, *overrides: str) -> fp.Case:
    return fp.load_case(CASES / f"{name}.toml", overrides)


def triangles(mesh: fp.Mesh) -> Triangulation:
    """Each quadratic triangle as four flat ones."""
    quarters = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
    return Triangulation(*mesh.points[:, :2].T, mesh.cells[:, quarters].reshape(-1, 3))


def draw_section(ax: Axes, solution: fp.Solution, field: str, time: float, colours: str) -> ScalarMappable:
    """A field between 0 and 1, inside the outline of its mesh."""
    mesh, values = solution.mesh, solution.frame(time)[field].clip(0, 1)
    bands = ax.tricontourf(triangles(mesh), values, np.linspace(0, 1, 21), cmap=colours)
    ax.plot(*mesh.points[mesh.outer_facets.nodes[:, [0, 2, 1]], :2].T, color="0.15", linewidth=0.6)
    ax.set(aspect="equal", xlim=(-1.03, 1.14), ylim=(-0.73, 0.81))
    ax.set_axis_off()
    return bands


def tissue() -> Figure:
    solution = fp.solve(load("tissue"))
    figure = Figure((11, 4.5), layout="constrained")
    panels = {
        "drug": ("Drug from the vessels (order 0.6)", "YlGnBu_r"),
        "tumour": ("Tumour between them (order 0.8)", "inferno"),
    }
    for ax, (field, (title, colours)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        bands = draw_section(ax, solution, field, 20, colours)
        ax.set_title(f"{title}, day 20", fontsize=14)
        figure.colorbar(bands, ax=ax, location="bottom", shrink=0.5, aspect=30, pad=0.01, ticks=[0, 0.5, 1])
    left, right = figure.axes[:2]
    left.plot([0.6, 1.1], [0.62, 0.62], color="black", linewidth=2)
    left.text(0.85, 0.65, "0.5 mm", ha="center", va="bottom", fontsize=11)
    right.annotate("first seed", (-0.85, 0), (-1.03, 0.65), arrowprops={"arrowstyle": "->"}, fontsize=11)
    return figure


def aquifer() -> Figure:
    case = load("aquifer")
    solution = fp.solve(case)
    figure = Figure((11, 5.2), layout="constrained")
    axes = figure.subplot_mosaic([["40", "curves"], ["200", "curves"]], width_ratios=[1.15, 1])
    for day in (40, 200):
        ax = solution.plot("tracer", day, flow_lines=False, ax=axes[str(day)])
        ax.set(title=f"Day {day}", xlabel="x (m)", ylabel="y (m)")
        ax.hlines([0.22, 0.38, 0.62, 0.78], 0, 2, color="white", linewidth=0.5)
        for y in (0.3, 0.7):
            ax.text(0.03, y, "clay", color="white", va="center")
    ax = axes["curves"]
    for probe, point in case.recording.probes.items():
        (line,) = ax.plot(solution.series["t"], solution.series[f"tracer@{probe}"], label=probe)
        axes["40"].plot(*point[:2], "o", color=line.get_color(), markeredgecolor="white")
    ax.set(title="Breakthrough at x = 1.5 m", xlabel="t (days)", ylabel="tracer", xlim=(0, 200))
    ax.legend()
    ax.grid(alpha=0.3)
    return figure


def remediation() -> Figure:
    case = load("remediation")
    runs = {"with memory": fp.solve(case), "ordinary": fp.solve(load("remediation", "parameters.exchange=0"))}
    figure = Figure((11, 5.6), layout="constrained")
    axes = figure.subplot_mosaic([["ordinary", "tail"], ["with memory", "tail"]], width_ratios=[1.2, 1])
    tail, given = axes["tail"], case.document["parameters"]
    for label, solution in runs.items():
        ax = solution.plot("solute", 365, limits=(0, 1), ax=axes[label])
        ax.set(title=f"{label.capitalize()}, after a year", xlabel="x (m)", ylabel="y (m)")
        series = solution.series
        tail.loglog(series["t"], -series["solute:inflow:pump"] / given["pumping"], linewidth=2, label=label)
    t = np.array([500, 7300])
    late = given["exchange"] * series["solute:stored"][0] / np.sqrt(np.pi * t) / given["pumping"]
    tail.loglog(t, late, **THEORY, label="late law, $t^{-0.5}$")
    tail.set(title="In the pumped water", xlabel="t (days)", ylabel="solute", xlim=(3, 7300), ylim=(1e-5, 1))
    tail.legend()
    tail.grid(alpha=0.3)
    return figure


def site() -> Figure:
    fits = {
        "with memory": fp.fit(CASES / "site.toml"),
        "ordinary": fp.fit(CASES / "site.toml", fix={"exchange": 0}),
    }
    figure = Figure((11, 4.4), layout="constrained")
    plan, curves = figure.subplots(1, 2, width_ratios=[1, 1])
    fp.solve(fits["with memory"].case).plot("c", 365, layer=1, ax=plan)
    plan.set(title="The sand after a year (µg/l)", xlabel="x (m)", ylabel="y (m)")
    for label, found in fits.items():
        days, *band = found.predictions["c@pump"].band
        cleanup = found.predictions["cleanup"]
        value, low, high = np.array([cleanup.value, *cleanup.interval]) / 365.25
        (line,) = curves.semilogy(
            days / 365.25, band[0], label=f"{label}: clean after {value:.1f} years ({low:.1f} to {high:.1f})"
        )
        curves.fill_between(days / 365.25, *band[1:], color=line.get_color(), alpha=0.25, linewidth=0)
        curves.axvspan(low, high, color=line.get_color(), alpha=0.12, linewidth=0)
    days, readings = np.loadtxt(CASES / "site-synthetic.csv", delimiter=",", skiprows=1).T
    curves.plot(days / 365.25, readings, "k.", label="readings")
    curves.axhline(5, **THEORY)
    curves.set(
        title="In the pumped water", xlabel="t (years)", ylabel="c (µg/l)", xlim=(0, 15), ylim=(1, 100)
    )
    curves.legend()
    return figure


def cut_tablet(solution: fp.Solution, time: float) -> np.ndarray:
    """An image of the mesh and six of its seven mirror images."""
    import pyvista

    eighth = pyvista.UnstructuredGrid(
        {pyvista.CellType.QUADRATIC_TETRA: solution.mesh.cells}, solution.points
    )
    eighth["drug"] = solution.frame(time)["drug"]
    plotter = pyvista.Plotter(off_screen=True, window_size=[1000, 620])
    for signs in 1 - 2 * np.array(list(np.ndindex(2, 2, 2))[1:]):
        piece = eighth.copy()
        piece.points = eighth.points * signs
        plotter.add_mesh(piece, clim=(0, 1), cmap="YlOrRd", ambient=0.3, diffuse=0.7, show_scalar_bar=False)
    plotter.camera_position = [(11, 13.5, 9), (0.5, 0, -0.4), (0, 0, 1)]
    return plotter.screenshot(return_img=True)


def tablet() -> Figure:
    case = load("tablet")
    solution, mesh, drug = fp.solve(case), case.problem.mesh.describe(), case.document["fields"]["drug"]
    figure = Figure((11, 3.8), layout="constrained")
    solid, ax = figure.subplots(1, 2, width_ratios=[1.25, 1])
    solid.imshow(cut_tablet(solution, 4))
    solid.set_title("Drug left after 4 hours")
    solid.set_axis_off()
    figure.colorbar(ScalarMappable(Normalize(0, 1), "YlOrRd"), ax=solid, shrink=0.7)

    t, released = solution.series["t"][1:], 1 - solution.series["drug:total"][1:] / mesh["measure"]
    exponent = drug["order"] / 2
    depth = drug["diffusivity"] ** 0.5 * t**exponent / gamma(1 + exponent)
    ax.loglog(t, released, linewidth=2, label="computed")
    ax.loglog(
        t, depth * mesh["boundaries"]["surface"] / mesh["measure"], **THEORY, label="early law, $t^{0.35}$"
    )
    ax.set(title="Release", xlabel="t (hours)", ylabel="fraction released", xlim=(1e-3, 48), ylim=(0.03, 1))
    ax.set_yticks([0.05, 0.1, 0.2, 0.5, 1], ["0.05", "0.1", "0.2", "0.5", "1"])
    ax.legend()
    ax.grid(alpha=0.3)
    return figure


def pattern() -> Figure:
    solution = fp.solve(load("pattern"))
    figure = Figure((11, 3.3), layout="constrained")
    for ax, time in zip(figure.subplots(1, 2), (20, 60), strict=True):
        solution.plot("activator", time, ax=ax)
    return figure


def column() -> Figure:
    case = load("column")
    given = case.document["parameters"]
    figure = Figure((11, 3.8), layout="constrained")
    plain, tail = figure.subplots(1, 2)
    runs = {
        "mobile-immobile": fp.solve(case),
        "no exchange": fp.solve(load("column", "parameters.exchange=0", "time.end=15")),
    }
    for label, solution in runs.items():
        for ax in (plain, tail):
            ax.plot(solution.series["t"], solution.series["solute@outlet"], linewidth=2, label=label)
    t, order = np.array([3, 1e4]), given["gamma"]
    held = given["pulse"] * given["exchange"] * case.problem.mesh.measure / given["speed"]
    tail.loglog(
        t, held * order / gamma(1 - order) * t ** -(1 + order), **THEORY, label="late law, $t^{-1.6}$"
    )
    plain.set(title="Breakthrough at the outlet", xlim=(0, 12))
    tail.set(title="Its tail", xlim=(0.5, 1e4), ylim=(1e-8, 1))
    for ax in (plain, tail):
        ax.set(xlabel="t (hours)", ylabel="solute")
        ax.legend()
        ax.grid(alpha=0.3)
    return figure


def dish_readings() -> str:
    """The text of dish-synthetic.csv. A finer mesh keeps it from sharing its errors with the fit."""
    hours, probes = np.arange(1.0, 49.0), ("near", "middle", "far")
    case = load("dish", "parameters.alpha=0.7", "parameters.D=1.5", "mesh.refine=1")
    series = fp.solve(case, times=hours).series
    clean = np.array([np.interp(hours, series["t"], series[f"dye@{probe}"]) for probe in probes])
    noisy = clean + np.random.default_rng(1).normal(0, 0.01, clean.shape)
    rows = (f"{t:g}," + ",".join(f"{x:.4f}" for x in row) for t, row in zip(hours, noisy.T, strict=True))
    remark = "# Synthetic readings, computed from dish.toml with noise added. Nothing was measured."
    return "\n".join([remark, "time," + ",".join(probes), *rows]) + "\n"


def dish() -> Figure:
    found = fp.fit(load("dish"))
    figure = Figure((11, 3.8), layout="constrained")
    gel, ax = figure.subplots(1, 2, width_ratios=[1, 1.2])
    fp.solve(found.case).plot("dye", ax=gel).set(title="Dye after 48 hours", xlabel="x (mm)", ylabel="y (mm)")
    for (probe, point), data in zip(found.case.recording.probes.items(), found.data, strict=True):
        (line,) = ax.plot(*data.curve, label=probe)
        ax.plot(data.times, data.readings, ".", color=line.get_color())
        gel.plot(*point[:2], "o", color=line.get_color(), markeredgecolor="white")
    title = "Synthetic readings, and the fit: order {alpha:.3f}, diffusivity {D:.2f}".format(**found.values)
    ax.set(title=title, xlabel="t (hours)", ylabel="dye")
    ax.legend()
    ax.grid(alpha=0.3)
    return figure


def coated_tablet() -> Figure:
    case = load("coated_tablet")
    solution, volume = fp.solve(case), case.document["compartments"]["bath"]["volume"]
    figure = Figure((11, 3.8), layout="constrained")
    section, ax = figure.subplots(1, 2, width_ratios=[1, 1.3])
    solution.plot("drug", 4, ax=section).set(
        title="Drug after 4 hours", xlabel="radius (mm)", ylabel="y (mm)"
    )
    series = solution.series
    held, dissolved = np.array([series["drug:total"], volume * series["bath"]]) / series["drug:total"][0]
    for label, share in {
        "in the tablet": held,
        "in the bath": dissolved,
        "cleared": 1 - held - dissolved,
    }.items():
        ax.semilogx(series["t"][1:], share[1:], linewidth=2, label=label)
    ax.set(title="Where the dose is", xlabel="t (hours)", ylabel="fraction", xlim=(0.05, 200), ylim=(0, 1))
    ax.legend()
    ax.grid(alpha=0.3)
    return figure


def dissolution() -> Figure:
    case = load("dissolution")
    series, bath = fp.solve(case).series, case.document["compartments"]["bath"]
    figure = Figure((11, 3.8), layout="constrained")
    vessel, ax = figure.subplots(1, 2)
    t, times, dose = series["t"], bath["withdrawals"]["times"], series["drug:total"][0]
    vessel.plot(t, series["bath"], linewidth=2, label="in the vessel")
    vessel.plot(times, np.interp(times, t, series["bath"]), "ko", label="samples")
    vessel.set(title="Concentration in the medium", ylabel="fraction of the core's load", ylim=(0, None))
    shares = {
        "in the bead": series["drug:total"],
        "in the vessel": bath["volume"] * series["bath"],
        "withdrawn": series["bath:withdrawn"],
    }
    ax.stackplot(t, *(share / dose for share in shares.values()), labels=list(shares), alpha=0.8)
    ax.set(title="Where the dose is", ylabel="fraction", ylim=(0, 1))
    for each in (vessel, ax):
        each.set(xlabel="t (hours)", xlim=(0, 24))
        each.legend(loc="lower left" if each is ax else "lower right")
    vessel.grid(alpha=0.3)
    return figure


def chemotaxis() -> Figure:
    solution = fp.solve(load("chemotaxis"))
    figure = Figure((11, 3.3), layout="constrained")
    for ax, time in zip(figure.subplots(1, 3), solution.times[1:], strict=True):
        solution.plot("cells", time, limits=(0, 1), ax=ax)
    return figure


def early_release() -> Figure:
    solution = fp.solve(load("early_release"))
    with warnings.catch_warnings(action="ignore"):  # This mesh is too coarse on purpose.
        uniform = {"mesh.cells": 16, "mesh.tolerance": None}
        stated = fp.solve(fp.load_case(CASES / "early_release.toml", uniform))
    figure = Figure((11, 3.3), layout="constrained")
    section, ax = figure.subplots(1, 2, width_ratios=[1.5, 1])
    solution.plot("drug", limits=(0, 1), ax=section)
    section.triplot(*solution.points[:, :2].T, solution.mesh.cells[:, :3], color="0.1", linewidth=0.2)
    section.set(title="Drug after a day, on the refined mesh", xlabel="radius (mm)", ylabel="y (mm)")
    for label, run in {"refined": solution, "uniform": stated}.items():
        t, left = run.series["t"], run.series["drug:total"] / (np.pi * 5**2 * 2)
        ax.loglog(t[1:], 1 - left[1:], linewidth=2, label=f"{label}, {run.unknowns:,} nodes")
    t = np.geomspace(0.1, 24)
    depth = 2 * np.sqrt(3.6e-4 * t / np.pi)
    ax.plot(t, 1 - (1 - depth / 2) * (1 - 2 * depth / 5 + 3.6e-4 * t / 25), **THEORY, label="early-time law")
    ax.set(title="Released", xlabel="t (hours)", ylabel="fraction", xlim=(0.1, 24), ylim=(4e-3, 0.12))
    ax.legend()
    ax.grid(alpha=0.3)
    return figure


PICTURES = {
    draw.__name__: draw
    for draw in (
        tissue,
        aquifer,
        remediation,
        site,
        tablet,
        coated_tablet,
        dissolution,
        pattern,
        chemotaxis,
        column,
        dish,
    )
} | {"early_release": early_release}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(PICTURES)}; by default all")
    parser.add_argument("--output", type=Path, default=CASES.parent / "docs" / "images", metavar="DIR")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PICTURES):
        parser.error(f"there is no case {min(unknown)}. The cases: {', '.join(PICTURES)}.")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or PICTURES:
        file = arguments.output / f"{name}.png"
        PICTURES[name]().savefig(file, dpi=110)
        print(f"Wrote {file}")


if __name__ == "__main__":
    main()
