"""The table of what does not go together. As a script, this file copies that table into the manual."""

import dataclasses
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import fracpde as fp
from fracpde.model.compatibility import CONFLICTS

MANUAL = Path(__file__).parents[2] / "docs" / "method.md"
ROWS = re.compile(r"(?<=\| these keys \| with \| are \|\n\| --- \| --- \| --- \|\n)(\|.*\n)*")
METHODS = {
    "scheme": {"scheme": "taylor"},
    "weights": {"weights": "bdf"},
    "weight_order": {"weight_order": 1},
    "penalty_order": {"penalty_order": 1},
    "kappa": {"kappa": 3.0},
    "corrections": {"corrections": [0.5]},
    "start": {"start": "implicit"},
    "history": {"history": "direct"},
    "iteration": {"iteration": "fixed-point"},
    "base": {"base": 3},
    "window": {"window": 3},
    "contour_points": {"contour_points": 9},
    "projection": {"projection": True},
}
WAYS = {
    "a fixed step": ({"end": 1, "steps": 80}, {}),
    "implicit steps": ({"end": 1, "steps": 80}, {"scheme": "implicit"}),
    "a tolerance": ({"end": 1, "tolerance": 1e-2}, {}),
}


def rows():
    lines = []
    for keys, circumstance, _, is_refused in CONFLICTS:
        listed = ", ".join(f"`{key}`" for key in keys.split(", "))
        lines.append(
            f"| {listed} | {circumstance} | {'refused' if is_refused else 'ignored, with a warning'} |\n"
        )
    return "".join(lines)


def problem(**keys):
    field = fp.Field(diffusivity=1, reaction="1 - u^2", boundary={"left": fp.Dirichlet(0)}, **keys)
    return fp.Problem(fp.interval(1, 4), {"u": field})


def on_a_mesh(method, **options):
    return fp.solve(problem(order=0.5), method=method, **options)["u"]


def of_an_ode(method, **options):
    return fp.solve_ode(lambda t, y: 1 - y**2, [0.0], order=0.5, method=method, **options).y[:, -1]


def steady(method):
    return fp.solve(problem(steady=True), method=method)["u"]


def test_the_manual_shows_the_table():
    assert ROWS.search(MANUAL.read_text("utf-8"))[0] == rows(), f"Run python {__file__}"


def test_every_key_of_the_method_is_tried_below():
    # These two say how to compute, and hold in every run.
    assert {item.name for item in dataclasses.fields(fp.Method)} == {*METHODS, "solver", "threads"}


@pytest.mark.parametrize(
    ("run", "options", "base"),
    [(run, *way) for run in (on_a_mesh, of_an_ode) for way in WAYS.values()] + [(steady, {}, {})],
)
def test_a_key_of_the_method_changes_the_result_or_is_named(run, options, base):
    plain = run(fp.Method(**base), **options)
    for key, change in METHODS.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                result = run(fp.Method(**base | change), **options)
            except fp.InputError as error:
                assert str(error).startswith(f"method.{key}: it does not go with")
                continue
        if any(str(each.message).startswith(f"method.{key}: it has no effect") for each in caught):
            assert result == pytest.approx(plain, rel=1e-9), key
        else:
            assert not np.array_equal(result, plain), key


@pytest.mark.parametrize(
    "option",
    [{"times": [1]}, {"every": 1}, {"per_decade": 2, "first": 1}, {"series_every": 2}, {"overwrite": True}],
)
def test_a_steady_problem_in_memory_names_the_output_that_it_ignores(option):
    with pytest.warns(fp.FracpdeWarning, match=f"{next(iter(option))}: it has no effect"):
        solution = fp.solve(problem(steady=True), **option)
    assert len(solution.warnings) == 1


def test_iterate_names_the_probes_that_it_does_not_record():
    with pytest.warns(fp.FracpdeWarning, match="output.probes: it has no effect with iterate"):
        list(fp.iterate(problem(order=1), end=1, steps=2, probes={"middle": [0.5]}))


def test_verify_does_not_take_its_own_output_for_the_users():
    assert fp.verify(problem(steady=True)).refine == "space"


def test_sampled_data_name_a_scheme():
    with pytest.warns(fp.FracpdeWarning, match="method.scheme: it has no effect"):
        fp.fractional_derivative([0, 1, 2], 0.5, 1, method=fp.Method(scheme="taylor"))


if __name__ == "__main__":
    MANUAL.write_text(ROWS.sub(lambda _: rows(), MANUAL.read_text("utf-8")), "utf-8")
