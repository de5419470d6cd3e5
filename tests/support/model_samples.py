"""Shared by the tests of the model layer."""

import os
from dataclasses import replace

import numpy as np
from hypothesis import HealthCheck, settings

import fracpde as fp


def seeded(examples):
    """FRACPDE_EXAMPLES=20 in the environment tries twenty times as many."""
    return settings(
        max_examples=examples * int(os.environ.get("FRACPDE_EXAMPLES", 1)),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def layers():
    """Eight cells on (0, 1): sand up to 0.5, clay beyond, and a lens, the last cell of the sand."""
    mesh = fp.interval(1.0, 8)
    centres = mesh.points[mesh.cells, 0].mean(axis=1)
    where = {"sand": centres < 0.5, "clay": centres > 0.5, "lens": abs(centres - 0.44) < 0.01}
    return replace(mesh, regions={name: np.flatnonzero(inside) for name, inside in where.items()})


def problem(mesh=None, parameters=None, **field):
    field = {"order": None if "memory" in field else 0.5, "diffusivity": 1} | field
    return fp.Problem(mesh or layers(), {"u": fp.Field(**field)}, parameters=parameters)


def formula(text, **parameters):
    """As a reaction, which may read everything."""
    pieces = problem(parameters=parameters, reaction={"sand": text, "clay": 1}).models["u"].reaction
    return pieces[0].entries[0]


def value(text, **variables):
    with np.errstate(all="ignore"):
        return formula(text).bind({})(variables)
