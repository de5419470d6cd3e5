"""The CPU time of a step with the memory on the flux, over that with the memory in the storage."""

import time
from functools import partial

from step_cost import in_turns
from tables import Table
from workloads import case_ii, load

from fracpde.request import make_request
from fracpde.simulation import Simulation

_START = 5

# Name, cells a side, dimension, orders, and the keywords of the run.
RUNS = [
    ("128², two fields", 128, 2, (0.2, 0.8), {"steps": 600}),
    ("384², one field", 384, 2, (0.8,), {"steps": 120}),
    ("24³, one field", 24, 3, (0.8,), {"steps": 300}),
    ("200 cells, one field", 200, 1, (0.8,), {"steps": 4000}),
    ("200 cells, linear", 200, 1, (0.8,), {"steps": 4000}),
    ("128², linear", 128, 2, (0.8,), {"steps": 1000}),
    ("96², tolerance 1e-4", 96, 2, (0.8,), {"tolerance": 1e-4}),
]


def seconds_a_step(case: str, form: str, options: dict) -> float:
    problem = load(case.replace("diffusivity", f'memory_acts_on = "{form}"\ndiffusivity'))
    request = make_request(problem, {"end": 1, "times": [1], "method": {"threads": 1}, **options})
    with Simulation(request) as simulation:
        simulation.advance(_START)
        begun = time.process_time()
        simulation.advance()
        return (time.process_time() - begun) / (simulation.run.current.number - _START)


def cost_of_the_flux_form() -> Table:
    table = Table("A step in the two forms", "mesh", "storage, ms", "flux, ms", "flux over storage")
    for name, cells, dimension, orders, options in RUNS:
        case = case_ii(cells, 1, dimension=dimension, orders=orders)
        case = case.replace('"box"', '"interval"') if dimension == 1 else case
        case = case.replace("-u**3", "0") if "linear" in name else case
        old, new = in_turns(*(partial(seconds_a_step, case, form, options) for form in ("storage", "flux")))
        table.add(name, 1e3 * old, 1e3 * new, new / old)
    return table
