"""A front and an injected plume, for the tests of transport."""

import warnings

import fracpde as fp

ENDS = {"left": fp.Dirichlet(1), "right": fp.Dirichlet(0)}
CLAY = "abs(x - 0.55) < 0.1 and y > 0.6"


def front(cells=200, **keys):
    """Water of speed 1 brings c = 1 into a clean column, at a cell Péclet number of 1,000."""
    head = {"steady": True, "diffusivity": 1, "boundary": ENDS}
    field = {"order": 1, "carried_by": "head", "diffusivity": 1 / (2000 * cells)}
    field |= {"boundary": {"left": fp.Incoming(1)}} | keys
    return fp.Problem(fp.interval(1.0, cells), {"head": head, "c": field})


def aquifer(mesh, fields, degree=1, **head):
    """An injector and a pump beside a block that conducts a thousand times less."""
    wells = {"injector": ([0.3, 0.52, 0.4], 0.3), "pump": ([0.8, 0.4, 0.6], -0.2)}
    head = {
        "steady": True,
        "diffusivity": {"sand": 1, "clay": 1e-3},
        "boundary": ENDS,
        "wells": {name: fp.Well(at[: mesh.dimension], rate) for name, (at, rate) in wells.items()},
    } | head
    carried = {"order": 1, "capacity": 0.3, "carried_by": "head", "dispersivity": [0.01, 0.001]}
    fields = {"head": head} | {name: carried | keys for name, keys in fields.items()}
    with warnings.catch_warnings(action="ignore"):  # The clay is whatever cells the condition selects.
        mesh = fp.Problem(mesh, {"head": head}, regions={"clay": CLAY, "sand": f"not ({CLAY})"}).mesh
    return fp.Problem(mesh, fields, degree=degree)


def inflow(series, field):
    return sum(column for name, column in series.items() if name.startswith(f"{field}:inflow:"))
