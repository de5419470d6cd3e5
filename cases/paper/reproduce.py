"""Regenerate the tables and figures of Zeng, Turner, Burrage and Karniadakis; see docs/paper.md."""

from pathlib import Path

import click
import convolution_errors
import ode_examples
import pde_examples
import stability_regions
from report import Report

PARTS = {
    "stability": stability_regions.step_limits,
    "regions": stability_regions.regions,
    "contours": convolution_errors.contours,
    "case1": ode_examples.case_1,
    "case2": ode_examples.case_2,
    "case3": ode_examples.case_3,
    "cost": ode_examples.solutions_and_cost,
    "schemes2d": pde_examples.schemes,
    "decay2d": pde_examples.decay,
    "long2d": pde_examples.long_run,
    "histories2d": pde_examples.other_histories,
    "diffusivity2d": pde_examples.other_diffusivity,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option(
    "--quick",
    is_flag=True,
    help="The first rows of each table, a short stand-in for the last, and coarser figures.",
)
@click.option(
    "--output", type=click.Path(file_okay=False, path_type=Path), default="results/paper", show_default=True
)
def main(parts: tuple[str, ...], quick: bool, output: Path) -> None:
    """Reproduce the chosen parts of the paper, by default all."""
    output.mkdir(parents=True, exist_ok=True)
    for name in parts or PARTS:
        PARTS[name](Report(output, quick))
    print(f"The tables and figures are in {output}.")


if __name__ == "__main__":
    main()
