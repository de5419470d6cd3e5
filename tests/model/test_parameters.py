"""Parameters that depend on position, time and fields mean what their definitions would in their place."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from runs import write_case

import fracpde as fp

RUN = {"end": 0.5, "steps": 10}


def solved(parameters=None, mesh=None, **keys):
    field = fp.Field(**{"order": 0.7, "diffusivity": 0.1, "initial": "1 + x"} | keys)
    problem = fp.Problem(mesh or fp.interval(1.0, 8), {"u": field}, parameters=parameters)
    return fp.solve(problem, **RUN)["u"]


@pytest.mark.parametrize(
    "definitions",
    [
        {"T": "2 + a*t", "k": "x*u/T", "w": "1 + x"},
        {"T": lambda t, a: 2 + a * t, "k": lambda x, u, T: x * u / T, "w": lambda x: 1 + x},
    ],
    ids=["expressions", "functions"],
)
def test_a_parameter_stands_for_its_definition(definitions):
    named = solved({"a": 3, **definitions}, reaction="-k*w", diffusivity=lambda T: 0.1 * T, initial="w*T")
    plain = solved(reaction="-x*u/(2 + 3*t)*(1 + x)", diffusivity="0.1*(2 + 3*t)", initial="2*(1 + x)")
    assert named == pytest.approx(plain, rel=1e-7)


def test_two_functions_of_the_same_arguments_stay_apart():
    named = solved({"f": lambda x: x, "g": lambda x: 2 + x}, source="f*g")
    assert named == pytest.approx(solved(source="x*(2 + x)"), rel=1e-3)


def test_a_parameter_reads_an_array_of_the_mesh_and_survives_pickling():
    mesh = fp.interval(1.0, 8)
    mesh = replace(mesh, cell_data={"logK": np.linspace(-3, 0, 8)})
    field = fp.Field(order=0.7, diffusivity="K", initial="1 + x")
    problem = pickle.loads(pickle.dumps(fp.Problem(mesh, {"u": field}, parameters={"K": "exp(logK)"})))
    assert fp.solve(problem, **RUN)["u"] == pytest.approx(solved(mesh=mesh, diffusivity="exp(logK)"))


CASE = """
mesh = { shape = "interval", cells = 4, regions = { near = "r < 0.25" } }
parameters = { T = { table = "T.csv" }, r = "x^2" }
fields.u = { order = 1, diffusivity = 0, source = { near = "2*T" }, initial = "T" }
time = { end = 2, tolerance = 1e-6 }
"""


def test_a_table_is_a_parameter_in_a_case_file(tmp_path):
    (tmp_path / "T.csv").write_text("0,1\n1,3\n2,0\n")
    path = write_case(tmp_path, CASE)
    assert fp.solve(fp.load_case(path)).series["u:total"][-1] == pytest.approx(1 + 3.5, rel=1e-6)
    with pytest.raises(fp.InputError, match=r"T\.csv"):
        fp.load_case(path, ["time.end=3"])


def test_the_fingerprint_follows_a_function_in_a_parameter():
    def fingerprint(function):
        field = fp.Field(order=1, diffusivity="2*k")
        return fp.Problem(fp.interval(1.0, 4), {"u": field}, parameters={"k": function}).fingerprint()

    assert fingerprint(lambda x: x) == fingerprint(lambda x: 1 * x) != fingerprint(lambda x: 2 * x)


@pytest.mark.parametrize(
    ("parameters", "keys", "complaint"),
    [
        ({"T": "1 + t"}, {"capacity": "T"}, "capacity, through parameters.T: a dependence on the time"),
        ({"k": "u"}, {"source": "k"}, 'source, through parameters.k: a dependence on the field "u"'),
        ({"p": "x"}, {"wells": {"w": fp.Well(["p"], 1)}}, "through parameters.p: it must be a constant"),
        ({"alpha": 1, "k": "alpah"}, {}, 'parameters.k: the name "alpah" .* Did you mean "alpha"'),
        ({"a": "b*x", "b": lambda a: a}, {}, "defined by itself"),
        ({"u": "x"}, {}, '"u" is already a parameter'),
        ({"v": lambda x: [x, x]}, {}, "parameters.v: a parameter is one value"),
    ],
)
def test_a_parameter_is_refused_where_its_definition_would_be(parameters, keys, complaint):
    with pytest.raises(fp.InputError, match=complaint):
        solved(parameters, **keys)


@pytest.mark.parametrize("pace", [{"steps": 4}, {"tolerance": 1e-4}])
@pytest.mark.parametrize("first", ["1 + t", lambda t: 1 + t])
def test_a_long_chain_of_parameters_runs_and_resumes(tmp_path, first, pace):
    parameters = {f"p{k}": f"p{k - 1} + 0.001" for k in range(1200, 0, -1)} | {"p0": first}
    u = fp.Field(order=1, diffusivity="p1200", source="p1200")
    problem = fp.Problem(fp.interval(1.0, 2), {"u": u}, parameters=parameters)
    fp.solve(problem, end=1, output=tmp_path, **pace)
    assert fp.solve(problem, end=1, output=tmp_path, resume=True, **pace)["u"][-1] == pytest.approx(
        2.7, rel=0.02
    )
