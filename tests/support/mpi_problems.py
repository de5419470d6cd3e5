"""Problems that must give the same results on any number of ranks. As a script, it solves the named ones."""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import fracpde as fp

MESHES = Path(__file__).parents[2] / "meshes"
STEP, TOLERANCE = {"end": 1, "steps": 12}, {"end": 1, "tolerance": 1e-3, "method": {"projection": False}}
PROJECTED = {"end": 10, "tolerance": 1e-5, "method": {"projection": True}}
KRYLOV = {"method": {"solver": "krylov", "projection": False}}
PROBES = {"a": [0.3, 0.4], "b": [1.9, 0.9]}
QUANTITIES = {
    "quantities": {
        "moment": {"integral": "x*u + v"},
        "wall": {"mean": "u_x^2", "over": "left"},
        "peak": {"max": "u*v"},
        "come": {"cumulative": "u:inflow:left + wall"},
    },
    "events": {"much": {"series": "come", "above": 0.5}},
}


def plate(fields, **options):
    return fp.Problem(fp.rectangle([2, 1], [16, 8]), fields, **options)


def reacting():
    walls = {"left": fp.Dirichlet("1 + y*t"), "top": fp.Robin(2, "x"), "bottom": fp.Flux("x*(t < 0.45)")}
    u = fp.Field(order=0.6, diffusivity=0.1, reaction="-u*v", initial="x < 0.7", boundary=walls)
    wells = {"w": fp.Well([1.52, 0.33], "1 + sin(3*t)")}
    v = fp.Field(
        order=0.9, diffusivity="1 + x", reaction="u*v - sqrt(v)/5", initial=1, wells=wells, exact="1"
    )
    return plate({"u": u, "v": v})


def narrow():
    source = "5*(x < 0.43)*(t > 0.32) + exp(-((x - 1.5)^2 + (y - 0.5)^2)/0.02^2)"
    return plate({"u": fp.Field(order=0.7, diffusivity=0.1, source=source)})


def varying():
    boundary = {"left": fp.Dirichlet(1), "right": fp.Flux("-u^2")}
    return plate(
        {"u": fp.Field(order=0.7, diffusivity="0.05 + u^2", source=lambda x, t: x * t, boundary=boundary)}
    )


def laws():
    by_region = {"near": [{"order": 0.4, "tempering": 1}], "default": [{"order": 1}, {"order": 0.5}]}
    common = {"diffusivity": 0.3, "initial": "x*y", "boundary": {"right": fp.Dirichlet(0)}}
    fields = {
        "regions": fp.Field(memory=by_region, capacity={"near": 2, "default": 1}, **common),
        "wave": fp.Field(order=1.5, initial_rate="y", **common),
        "symbol": fp.Field(memory=[{"laplace": "s/(1 + sqrt(s/2))"}], **common),
        "by_place": fp.Field(order="0.5 + 0.06*x", **common),
    }
    return plate(fields, regions={"near": "x < 0.25"})


def on_flux():
    common = {"diffusivity": 0.3, "initial": "x*y", "decay": 0.5, "boundary": {"right": fp.Dirichlet(0)}}
    orders = {"near": "0.5 + 0.1*x", "default": 0.8}
    u = fp.Field(order=orders, memory_acts_on="flux", drift=["t", 0], **common)
    v = fp.Field(memory=[{"order": 1}, {"order": 0.5}], **common)
    return plate({"u": u, "v": v}, regions={"near": "x < 0.25"})


def order_in_time():
    return plate({"u": fp.Field(order="0.9 - 0.2*t - 0.1*x", diffusivity=0.3, initial="x*y")})


def flow(head=None, **solute):
    wells = {"in": fp.Well([0.5, 0.5], 0.2), "out": fp.Well([1.53, 0.41], -0.3)}
    walls = {"left": fp.Dirichlet(1), "right": fp.Dirichlet(0)}
    head = fp.Field(
        diffusivity="exp(2*sin(3*x)*y)", wells=wells, boundary=walls, **(head or {"steady": True})
    )
    inlets = {"boundary": {"left": fp.Incoming(0.5)}, "wells": {"in": fp.Incoming("t < 0.5")}}
    c = fp.Field(
        order=0.8, carried_by="head", dispersivity=[0.02, 0.002], diffusivity=1e-4, **inlets, **solute
    )
    return plate({"head": head, "c": c})


def plume(head, **solute):
    walls = {"left": fp.Dirichlet(1), "right": fp.Dirichlet(0), "top": fp.Dirichlet("1 - x/2")}
    head = fp.Field(diffusivity=1, boundary=walls, initial="1 - x/2", **head)
    c = fp.Field(order=1, carried_by="head", dispersivity=[0.05, 0.002], **solute)
    return plate({"head": head, "c": c})


def linear():
    walls = {"left": fp.Dirichlet("t < 3"), "top": fp.Robin(2, 0.5), "right": fp.Flux("y")}
    u = fp.Field(order=0.6, diffusivity="1 + x", reaction="-u", initial="x < 0.7", boundary=walls)
    v = fp.Field(order=1, diffusivity=0.5, velocity=["x > 1", 0], reaction="u", source="x*sin(t)")
    return plate({"u": u, "v": v})


def solid(cell="tetra", **options):
    u = fp.Field(order=0.8, diffusivity=1, reaction="-u^3", initial="z", boundary={"left": fp.Dirichlet(1)})
    return fp.Problem(fp.box([2, 1, 1], [8, 6, 6]), {"u": u}, **options)


def from_file(name, boundary, **options):
    u = fp.Field(order=0.7, diffusivity=0.3, initial=1, boundary={boundary: fp.Dirichlet(0)})
    return fp.Problem(MESHES / name, {"u": u}, **options)


def cut_cells():
    ball = "(1 + x)*((x - 0.5)^2 + (y - 0.5)^2 + (z - 0.4)^2 < 0.1)"
    u = fp.Field(order=0.5, diffusivity=1, initial=ball, boundary={"left": fp.Flux("y < 0.4")})
    return fp.Problem(fp.box(1, 6), {"u": u}, degree=2)


def steady():
    u = fp.Field(steady=True, diffusivity="1 + u", reaction="-u^3", boundary={"left": fp.Dirichlet(2)})
    return plate({"u": u})


def steady_growth():
    return plate({"u": fp.Field(steady=True, diffusivity=0.1, source="0.01*x", reaction="u*(1 - u)")})


def steady_closed():
    return plate({"u": fp.Field(steady=True, diffusivity=1, initial="x*y")})


def ball():
    u = fp.Field(order=0.5, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
    return fp.Problem(fp.interval(1, 800), {"u": u}, spherical=True, degree=2, refine=2)


PROBLEMS = {
    "reacting-step": (reacting, STEP | QUANTITIES),
    "reacting-tolerance": (reacting, TOLERANCE),
    "reacting-step-krylov": (reacting, STEP | KRYLOV),
    "reacting-tolerance-krylov": (reacting, TOLERANCE | KRYLOV),
    "narrow-source": (narrow, STEP),
    "varying-step": (varying, STEP),
    "varying-tolerance": (varying, TOLERANCE),
    "laws-step": (laws, STEP),
    "laws-tolerance": (laws, TOLERANCE),
    "on-flux-step": (on_flux, STEP),
    "order-in-time-step": (order_in_time, STEP),
    "order-in-time-tolerance": (order_in_time, TOLERANCE),
    "flow-step": (flow, {"end": 1, "steps": 60}),
    "flow-step-krylov": (flow, {"end": 0.2, "steps": 12} | KRYLOV),
    "flow-tolerance": (flow, TOLERANCE | {"end": 0.2, "tolerance": 1e-2}),
    "transient-flow-sorption": (
        lambda: flow({"order": 1}, storage="c + c/(1 + c)"),
        {"end": 0.1, "steps": 6},
    ),
    "probed-flow": (
        lambda: plume({"steady": True}, initial="(x < 0.5)*(y < 0.4)"),
        {"end": 0.5, "steps": 10},
    ),
    "switched-flow": (
        lambda: plume({"steady": True, "source": "(t > 0.05)*(x < 1)"}, initial="x*y"),
        {"end": 0.1, "steps": 6},
    ),
    "water-table": (
        lambda: plume(
            {"order": 1, "source": "x > 1", "evaporation": 0.1}, capacity="1 + head", initial="x*y"
        ),
        {"end": 0.1, "steps": 4},
    ),
    "projected": (linear, PROJECTED | QUANTITIES),
    "cut-cells": (cut_cells, {"end": 1, "steps": 2, "probes": {}}),
    "steady": (steady, {}),
    "steady-growth": (steady_growth, {}),
    "steady-closed": (steady_closed, {}),
    "refined-solid": (lambda: solid(refine=1), {"end": 0.1, "steps": 3, "probes": {"a": [0.3, 0.4, 0.5]}}),
    "refined-curved": (
        lambda: from_file("aquifer.msh", "inlet", refine=1),
        {"end": 1, "steps": 3, "probes": {}},
    ),
    "ball": (ball, {"end": 0.1, "steps": 4, "probes": {"a": [0.3]}}),
}


def solved(name):
    make, options = PROBLEMS[name]
    with warnings.catch_warnings(action="ignore"):
        run = fp.solve(make(), **{"probes": PROBES} | options)
    facts = (
        "ranks",
        "steps",
        "basis_size",
        "solver",
        "points",
        "series",
        "errors",
        "events",
        "warnings",
        "error_estimate",
    )
    return {key: getattr(run, key) for key in facts} | {
        "frames": np.array([run[each] for each in run.fields])
    }


if __name__ == "__main__":
    from mpi4py import MPI

    folder, *names = sys.argv[1:]
    for name in names:
        try:
            result = solved(name)
        except fp.FracpdeError as error:
            result = error
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            (Path(folder) / name).write_bytes(pickle.dumps(result))
