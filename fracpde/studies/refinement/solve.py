"""`solve`: a run, with the check or the refinement of its mesh if that is asked for."""

from contextlib import suppress
from time import perf_counter
from typing import Unpack

from fracpde.casefile.case import Case
from fracpde.errors import ComputationError, FracpdeError, InputError, collect_warnings, warn
from fracpde.launcher import is_first
from fracpde.model.problem import Problem
from fracpde.output import mesh_files
from fracpde.output.report import read_report
from fracpde.request import Options, Request, make_request
from fracpde.simulation import Simulation
from fracpde.solution import Solution
from fracpde.studies.refinement import estimate
from fracpde.studies.refinement.adaptation import adapt, initial_fronts
from fracpde.support.interruption import Interrupted


def solve(problem: Problem | Case, **options: Unpack[Options]) -> Solution:
    """Solve a problem from t = 0 to `end`.

    The keywords are the keys of a case file's `[time]` and `[output]` tables, and win over those of a case.
    Give at most one of `step`, `steps` and `tolerance`, and at most one of `times`, `every` and `per_decade`.

    Args:
        problem: A `Problem`, or a `Case` from `load_case`.
        **options: The keywords below.

    Keyword Args:
        end (float): The time at which the run ends. A problem whose fields are all steady needs none.
        step (float): The length of a fixed step.
        steps (int): The number of fixed steps.
        tolerance (float): The relative error to which the steps adapt. Without a fixed step it is 1e-4.
        absolute_tolerance (float): Errors below it do not count. A dict gives it by field or compartment.
        max_step (float): The longest step that a tolerance may choose.
        breakpoints (ArrayLike): The times at which a Python function jumps, bends or has a brief peak.
        times (ArrayLike): The times of the frames. By default there are about 20.
        every (float): A frame is kept at each multiple of this time.
        per_decade (int): The number of frames in each decade of time.
        first (float): The time at which the frames of `per_decade` begin.
        probes (dict): For each name, a point at which the series records every field.
        quantities (dict): Further columns of the series, such as {"left": {"mean": "u"}}.
        events (dict): Times to be found, such as {"half": {"series": "left", "below": 0.5}}.
        series_every (int): The number of steps between two rows of the series.
        method (Method): Numerical choices that override the defaults, or a dict of their keys.
        progress (bool): Whether to show a progress bar.
        output (str): A folder for the results. Without one, they stay in memory.
        resume (bool): Whether to go on from the checkpoint in that folder.
        overwrite (bool): Whether to replace earlier results in that folder.
        checkpoint_seconds (float): The wall time between two checkpoints.
        mesh_error (bool): Whether to estimate the error of the mesh. "auto" does so if it is cheap.

    Returns:
        The frames, the series and the report of the run.

    Raises:
        InputError: The problem or a keyword cannot be used.
        ComputationError: The run could not be finished.

    Example:
        >>> import fracpde as fp
        >>> u = fp.Field(order=0.5, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
        >>> problem = fp.Problem(fp.interval(1.0, 20), {"u": u})
        >>> solution = fp.solve(problem, end=1, probes={"middle": [0.5]})
        >>> print(solution.series["u@middle"][-1].round(2))
        0.2
    """
    return solve_request(make_request(problem, options))


def solve_request(request: Request, by_default: bool | str = False) -> Solution:
    """`by_default` stands for output.mesh_error if the request does not state it."""
    if request.problem.tolerance:
        start, adapted = perf_counter(), adapt(request)
        adapted.findings.details["seconds"] = max(
            perf_counter() - start - sum(adapted.solution.seconds.values()), 0
        )
        _record(request, adapted.solution, adapted.findings)
        known = {*request.problem.warnings, *request.schedule.warnings, *request.warnings}
        for message in (message for message in adapted.solution.warnings if message not in known):
            warn(message)
        return adapted.solution
    wanted = by_default if request.recording.mesh_error is None else request.recording.mesh_error
    earlier = _finished_check(request)
    try:
        with Simulation(request) as simulation:
            simulation.advance()
    except ComputationError:
        with suppress(FracpdeError):  # A front that is thinner than a cell is a likely cause.
            for front in initial_fronts(request) if wanted else ():
                warn(front.warning(request.problem.mesh))
        raise
    solution = simulation.solution()
    if earlier:
        solution.mesh_error, solution.mesh_check = earlier.errors, earlier.details
        solution.warnings[:] = dict.fromkeys([*solution.warnings, *earlier.warnings])
    elif wanted:
        _check(request, solution, at_any_cost=wanted is True)
    return solution


def _check(request: Request, solution: Solution, at_any_cost: bool) -> None:
    start = perf_counter()
    try:
        with collect_warnings([], silently=True):
            findings = estimate.check(request, solution, at_any_cost)
    except KeyboardInterrupt as interrupt:
        if request.output is None:  # The results would be lost with the call.
            warn("output.mesh_error: the check of the mesh was interrupted, so its error is unknown.")
            return
        message = (
            f"The check of the mesh was interrupted. The run is complete, and saved in {request.output}."
        )
        raise Interrupted(getattr(interrupt, "signal_number", 2), message) from None
    if findings.errors:
        findings.details["seconds"] = perf_counter() - start
    _record(request, solution, findings)
    for message in findings.warnings:
        warn(message)


def _record(request: Request, solution: Solution, findings: estimate.Findings) -> None:
    solution.mesh_error, solution.mesh_check = findings.errors, findings.details
    solution.warnings += [message for message in findings.warnings if message not in solution.warnings]
    if request.output and is_first():
        keys = {"mesh_error": findings.errors, "mesh_check": findings.details, "warnings": solution.warnings}
        try:
            mesh_files.amend(request.output, solution.run_id, keys, findings.cell_errors)
        except FracpdeError as error:
            warn(f"The run is saved, but not the error of its mesh. {error}")


def _finished_check(request: Request) -> estimate.Findings | None:
    """Return what an earlier check found, if the run is resumed at its end."""
    if request.output and request.resume:
        with suppress(InputError):
            report = read_report(request.output)
            if report.mesh_error and report.status == "done" and report.time == request.schedule.end:
                return estimate.Findings(report.mesh_error, report.mesh_check, report.warnings)
    return None
