"""Measure the figures of docs/performance.md, and print them as Markdown.

All parts take about an hour on two cores. Name some to run only those. The parts that compare with an earlier
version need a checkout of it, as from `git worktree add ../earlier c00ca1d`.
"""

import argparse
import importlib
import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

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
    "earlier-step": "earlier.fixed_step",
    "earlier-setup": "earlier.setting_up",
    "earlier-nonlinear": "earlier.nonlinear",
    "earlier-decades": "earlier.eight_decades",
}


def measure(part: str, earlier: Path | None) -> str:
    module, function = PARTS[part].split(".")
    if module == "earlier" and not earlier:
        return f"Skipped {part}: it needs a checkout of an earlier version. Give that with --earlier.\n"
    try:
        return str(getattr(importlib.import_module(module), function)(*[earlier] * (module == "earlier")))
    except ModuleNotFoundError as error:
        return f'Skipped {part}: it needs {error.name}. Install it with: pip install ".[benchmark]"\n'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--earlier", type=Path, metavar="FOLDER", help="a checkout of an earlier version")
    arguments = parser.parse_args()
    parts, earlier = arguments.parts or list(PARTS), arguments.earlier and arguments.earlier.resolve()
    if earlier and not (earlier / "fracpde" / "__init__.py").is_file():
        parser.error(f"{earlier} is no checkout of fracpde.")
    if unknown := [part for part in parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]}. Choose from: {', '.join(PARTS)}.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    for part in parts:
        # A process for each part, since a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(measure, part, earlier).result(), flush=True)


if __name__ == "__main__":
    main()
