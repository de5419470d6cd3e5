"""Measure the figures of docs/performance.md, and print them as Markdown.

All parts take about an hour on two cores. Name some to run only those.
"""

import argparse
import importlib
import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor

PARTS = {
    "answer": "time_to_answer.at_equal_error",
    "projection": "projection.eight_decades",
    "million": "projection.a_million_in_a_cube",
    "fallback": "projection.cost_of_trying",
    "bytes": "bandwidth.bytes_of_a_step",
    "heat": "step_cost.against_heat",
    "memory": "step_cost.cost_of_memory",
    "flux": "flux_memory.cost_of_the_flux_form",
    "flow": "transport.bounded_steps",
    "plume": "modflow_plume.against_modflow",
    "modflow": "modflow.against_modflow",
    "modflow-flows": "modflow.a_thousand_flows",
    "modflow-million": "modflow.a_million_cells",
    "peers": "peers.against_pycaputo",
    "large": "large.scaling",
    "startup": "startup.waiting",
    "meshes": "mesh_loading.loading",
    "tolerance": "work_precision.work_precision",
    "estimate": "work_precision.error_estimates",
    "mesh-error": "mesh_error.estimates",
    "refinement": "mesh_error.refinement",
    "ranks": "many_ranks.two_ranks",
    "counts": "many_ranks.counts",
    "fits": "fitting.measured",
    "large-fit": "fitting.large",
    "intervals": "fitting.coverage",
}


def measure(part: str) -> str:
    module, function = PARTS[part].split(".")
    try:
        return str(getattr(importlib.import_module(module), function)())
    except ModuleNotFoundError as error:
        return f'Skipped {part}: it needs {error.name}. Run: pip install ".[benchmark,modflow]"\n'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := [part for part in parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]}. Choose from: {', '.join(PARTS)}.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    for part in parts:
        # A process for each part, since a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(measure, part).result(), flush=True)


if __name__ == "__main__":
    main()
