"""The commands and their options. Each imports what it needs when it runs, so that --help is quick."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import click

import fracpde
from fracpde.cli.failures import reporting
from fracpde.errors import InputError
from fracpde.launcher import is_first

if TYPE_CHECKING:
    from fracpde.casefile.case import Case


def _path(text: str) -> Path:
    if not text:  # An unset shell variable gives this, and Path would take it for the current folder.
        raise click.BadParameter("the path is empty. Name a file or a folder.")
    return Path(text)


_CASE_KEY = re.compile(r"(mesh|parameters|fields|compartments|time|output|method|fit)(\.|: )")
_case = click.argument("case_file", metavar="CASE", type=_path)
_settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change a key of the case, as in time.step=0.005.",
)
_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(fracpde.__version__, message="fracpde %(version)s")
def main() -> None:
    """Solve nonlinear time-fractional transport equations on your own mesh.

    \b
    To begin:  fracpde init [MESH]
               fracpde run case.toml
               fracpde plot results/case
    """


@main.command()
@_case
@click.option(
    "-o", "--output", type=_path, metavar="DIR", help="[default: results/NAME beside the case file]"
)
@_settings
@click.option("--resume", is_flag=True, help="Go on from the last checkpoint, or to a later end.")
@click.option("--overwrite", is_flag=True, help="Replace the results of an earlier run.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
@reporting()
def run(
    case_file: Path,
    output: Path | None,
    settings: tuple[str, ...],
    resume: bool,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Solve a case and write its results."""
    from fracpde.request import make_request
    from fracpde.studies.refinement.solve import solve_request

    with _loaded(case_file, settings) as case:
        output = output or case_file.parent / "results" / case_file.stem
        options = {"output": output, "resume": resume, "overwrite": overwrite, "progress": not quiet}
        solution = solve_request(make_request(case, options), by_default="auto")
    if not quiet:
        from fracpde.cli.summaries import show_run

        show_run(solution, output)


@main.command()
@click.argument("mesh_file", metavar="[MESH]", type=_path, required=False)
@click.option("-o", "--output", type=_path, metavar="FILE", default="case.toml", show_default=True)
@reporting()
def init(mesh_file: Path | None, output: Path) -> None:
    """Write a commented case file that runs as it is. MESH may be the folder of a MODFLOW 6 simulation."""
    from fracpde.cli.starter import write_starter
    from fracpde.cli.summaries import show_next_step

    if is_first():
        write_starter(output, mesh_file)
    show_next_step(output)


@main.command()
@click.argument("file", type=_path)
@_json
@reporting()
def mesh(file: Path, as_json: bool) -> None:
    """Describe a mesh: its size, boundaries and regions."""
    from fracpde.cli.summaries import show_json, show_mesh

    found = fracpde.read_mesh(file)
    if as_json:
        show_json(found.describe())
    else:
        show_mesh(found, file)


@main.command()
@click.argument("folder", metavar="DIR", type=_path)
@click.option("--field", "fields", multiple=True, metavar="NAME", help="Draw this field only.")
@click.option("--time", type=float, metavar="T", help="The frame to draw.  [default: the last]")
@click.option("--layer", type=int, metavar="N", help="Of a MODFLOW model.  [default: that of the peak]")
@click.option("--limits", type=(float, float), metavar="LOW HIGH", help="The ends of the scale of colours.")
@click.option("--eye", type=(float, float, float), metavar="X Y Z", help="Look from this direction.")
@click.option("--cut/--no-cut", default=True, help="Cut the nearest corner out of a solid.  [default: cut]")
@click.option("--flow-lines/--no-flow-lines", default=True, help="Draw the flow of a head.  [default: draw]")
@click.option("--mesh", "cells", is_flag=True, help="Also draw the mesh, and where its error lies.")
@click.option("--animate", is_flag=True, help="Also make a GIF of each field.")
@click.option("--log", is_flag=True, help="Draw the curves on two logarithmic axes.")
@click.option("--log-time", is_flag=True, help="Draw the curves on a logarithmic axis of time.")
@click.option("-o", "--output", type=_path, metavar="DIR", help="[default: DIR/pictures]")
@reporting()
def plot(
    folder: Path,
    fields: tuple[str, ...],
    time: float | None,
    layer: int | None,
    limits: tuple[float, float] | None,
    eye: tuple[float, float, float] | None,
    cut: bool,
    flow_lines: bool,
    cells: bool,
    animate: bool,
    log: bool,
    log_time: bool,
    output: Path | None,
) -> None:
    """Draw the fields and the curves of a run."""
    from fracpde.cli.plot import write_mesh_picture, write_pictures
    from fracpde.cli.summaries import show_line
    from fracpde.frame_files import require_field
    from fracpde.output.run_folder import PICTURES

    if folder.suffix == ".pvd" and folder.is_file():
        folder = folder.parent
    solution = fracpde.read_solution(folder)
    for name in fields:
        require_field(name, solution.fields)
    if not is_first():
        return
    pictures = write_pictures(
        solution,
        output or folder / PICTURES,
        fields or solution.fields,
        eye=eye,
        cut=cut,
        layer=layer,
        time=time,
        limits=limits,
        animate=animate,
        flow_lines=flow_lines,
        log_time=log or log_time,
        log_values=log,
    )
    if cells:
        pictures = chain(
            pictures, write_mesh_picture(solution, folder, output or folder / PICTURES, eye, cut)
        )
    try:
        for path in pictures:
            show_line(f"Wrote {path}")
    except BrokenPipeError:
        list(pictures)  # The remaining pictures are wanted, even if nobody reads their names.
        raise


@main.command()
@_case
@_settings
@_json
@reporting()
def verify(case_file: Path, settings: tuple[str, ...], as_json: bool) -> None:
    """Estimate the errors in time and in space by refinement."""
    from dataclasses import asdict

    from fracpde.cli.summaries import show_json, show_verification

    with _loaded(case_file, settings) as case:
        verification = fracpde.verify(case, progress=True)
    if as_json:
        show_json(asdict(verification))
    else:
        show_verification(verification, case.schedule)


@main.command()
@_case
@click.option(
    "-o", "--output", type=_path, metavar="DIR", help="[default: results/NAME-fit beside the case file]"
)
@_settings
@click.option(
    "--fix", "fixed", multiple=True, metavar="NAME=VALUE", help="Hold a parameter at a value, as in alpha=1."
)
@click.option("--profile", is_flag=True, help="Find the intervals from the profile likelihood.")
@_json
@reporting()
def fit(
    case_file: Path,
    output: Path | None,
    settings: tuple[str, ...],
    fixed: tuple[str, ...],
    profile: bool,
    as_json: bool,
) -> None:
    """Find the parameters of a case from measurements."""
    from fracpde.cli.fit import fit_and_show

    with _loaded(case_file, settings) as case:
        fit_and_show(case, fixed, output or _folder(case_file, "fit"), as_json, profile)


@main.command()
@click.argument("case_files", metavar="CASE...", type=_path, nargs=-1, required=True)
@click.option("-o", "--output", type=_path, metavar="DIR", help="[default: results/NAME-compare]")
@_settings
@click.option(
    "--fix", "fixed", multiple=True, metavar="NAME=VALUE,...", help="Add a model with these parameters held."
)
@_json
@reporting()
def compare(
    case_files: tuple[Path, ...],
    output: Path | None,
    settings: tuple[str, ...],
    fixed: tuple[str, ...],
    as_json: bool,
) -> None:
    """Fit several models to the same readings, and rank them."""
    from fracpde.cli.fit import compare_and_show

    cases = [fracpde.load_case(file, settings) for file in case_files]
    compare_and_show(cases, fixed, output or _folder(case_files[0], "compare"), as_json)


@main.command()
@_case
@click.option(
    "--vary", multiple=True, required=True, metavar="NAME=V1,V2,...", help="A parameter and its values."
)
@click.option("-o", "--output", type=_path, metavar="DIR", help="[default: results/NAME-sweep]")
@_settings
@reporting()
def sweep(case_file: Path, vary: tuple[str, ...], output: Path | None, settings: tuple[str, ...]) -> None:
    """Solve a case for every combination of some values.

    After an interruption, the same command makes only the missing runs.
    """
    from fracpde.cli.sweep import sweep_and_show

    with _loaded(case_file, settings) as case:
        sweep_and_show(case, vary, output or _folder(case_file, "sweep"))


def _folder(case_file: Path, study: str) -> Path:
    return case_file.parent / "results" / f"{case_file.stem}-{study}"


@contextmanager
def _loaded(path: Path, settings: tuple[str, ...]) -> Iterator["Case"]:
    """Load a case, and add the file's name to any error about its keys that the run raises."""
    from fracpde.parallel.connection import connected

    with connected():
        case = fracpde.load_case(path, settings)
    try:
        yield case
    except InputError as error:
        raise InputError(f"{path}: {error}" if _CASE_KEY.match(str(error)) else error) from None
