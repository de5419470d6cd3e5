import math
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from model_samples import layers, problem

import fracpde as fp

SQUARE = fp.rectangle([1.0, 1.0], [3, 3])


def final(stated):
    return fp.solve(stated, end=0.2, steps=4)["u"][-1]


@pytest.mark.parametrize(
    ("key", "text", "function"),
    [
        ("reaction", "-k*u**2*t", lambda t, k, u: -k * u**2 * t),
        ("source", "exp(-t)", lambda t: math.exp(-t) if t >= 0 else 0),
        ("source", "2", lambda x, y, t: 2),
        ("initial", "sin(x)", np.sin),
        ("initial", "y*exp(-t)", lambda y, t: y * np.exp(-t)),
        ("initial", "1", lambda t: 1 + t),
        ("capacity", "1 + 3*y", lambda y, slope=3: 1 + slope * y),
        ("velocity", ["1", "y"], lambda y: (1, y)),
        ("diffusivity", [["1 + u**2", 0], [0, "k"]], lambda u, *, k: [[1 + u**2, 0], [0, k]]),
    ],
)
def test_a_function_gets_the_arguments_that_it_names(key, text, function):
    rest = {"initial": "x", "boundary": {"default": fp.Flux(0)}}
    runs = [final(problem(SQUARE, {"k": 2}, **rest | {key: datum})) for datum in (text, function)]
    np.testing.assert_allclose(*runs, atol=1e-9)


def test_in_an_initial_value_the_time_is_zero():
    np.testing.assert_array_equal(final(problem(initial="x*cos(t) + t")), final(problem(initial="x")))


def test_random_initial_values_are_allowed():
    noise = problem(initial=lambda x: np.random.default_rng(0).uniform(1, 2, x.shape))
    assert 1 < final(noise).mean() < 2


def test_arrays_of_the_mesh_and_of_numpy_serve_as_values():
    mesh = layers()
    x, conductivity = mesh.points[:, 0], np.ones(8)
    conductivity[mesh.regions["clay"]] = 0.1
    mesh = replace(mesh, point_data={"start": x}, cell_data={"K": conductivity})
    expected = final(problem(initial="x", diffusivity={"sand": 1, "clay": 0.1}))
    for initial, diffusivity in [("start", "K"), ({"array": "start"}, {"array": "K"}), (x, conductivity)]:
        np.testing.assert_allclose(final(problem(mesh, initial=initial, diffusivity=diffusivity)), expected)


def test_an_inner_region_wins_and_default_takes_the_rest():
    pieces = problem(diffusivity={"lens": 3, "sand": 2, "default": 1}).models["u"].diffusivity
    assert {piece.entries[0].constant: len(piece.cells) for piece in pieces} == {3: 1, 2: 3, 1: 4}


def test_a_problem_survives_pickling_and_refinement():
    stated = problem(initial=layers().points[:, 0], reaction="-min(u, 1)**2", order={"sand": 1, "clay": 0.5})
    np.testing.assert_array_equal(final(pickle.loads(pickle.dumps(stated))), final(stated))
    finer = stated.refined()
    assert [len(piece.cells) for piece in finer.models["u"].memory] == [8, 8]
    np.testing.assert_allclose(
        next(fp.iterate(finer, end=1, steps=1))["u"], finer.mesh.points[:, 0], atol=1e-14
    )


def test_fingerprints_follow_the_equation_and_not_its_spelling():
    def changes(before, after):
        old, new = problem(**before).fingerprint(), problem(**after).fingerprint()
        return [place for place in old if old[place] != new[place]]

    assert changes({"source": "2*x^2"}, {"source": "x**2 * k", "parameters": {"k": 2}, "exact": 1}) == []
    assert changes({"source": "2*x"}, {"source": "3*x"}) == ["fields.u.source"]
    assert changes({"reaction": lambda u: -u}, {"reaction": lambda u: 0 - u}) == []
    assert changes({"reaction": lambda u: -u}, {"reaction": lambda u: -abs(u)}) == ["fields.u.reaction"]


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ({"diffusivity": -1}, "diffusivity: -1 is negative"),
        ({"diffusivity": [[1, 2], [2, 1]]}, "indefinite"),
        ({"diffusivity": [[1, 0.1], [0, 1]]}, "not symmetric"),
        ({"diffusivity": [[1, 0], [1]]}, "differ in length"),
        ({"diffusivity": {"left": 1}}, "a boundary, not a region"),
        ({"diffusivity": {"array": "K"}}, 'no array "K"'),
        ({"capacity": 0}, "capacity: 0 is not positive"),
        ({"capacity": 1e308}, "Change the units"),
        ({"velocity": 1}, "a vector of 2 components"),
        ({"capacity": "t"}, "capacity: a dependence on the time"),
        ({"source": "-u"}, "may depend on fields"),
        ({"initial": np.ones(5)}, "5 values"),
        ({"initial": np.full(16, np.nan)}, "not finite"),
        (
            {"boundary": {"lef": fp.Flux(1)}},
            'boundary.lef: the mesh has no such boundary. Did you mean "left"',
        ),
        ({"boundary": {"left": 1}}, "Dirichlet(1) or Flux(1)"),
        ({"boundary": {"left": {"value": 1, "flux": 1}}}, "exclude each other"),
        ({"boundary": {"left": {"value": 1, "ambient": 1}}}, "goes with transfer"),
        ({"boundary": {"left": fp.Robin(-1)}}, "transfer: -1 is negative"),
        ({"wells": {"pump": fp.Well([0.5], 1)}}, "has 2 coordinates"),
        ({"reaction": lambda c: -c}, 'argument "c"'),
        ({"initial": lambda *point: 1}, "does not say what it depends on"),
        ({"initial": lambda x: math.exp(x)}, "use NumPy"),
        ({"initial": lambda x: None}, "returned nothing"),
        ({"initial": lambda x: 1j * x}, "complex numbers"),
        ({"initial": lambda x: x[0] * x[1]}, "one number out of many points"),
        ({"source": lambda x, t: t * (x[0] < 0.5)}, "one number out of many points"),
        ({"velocity": lambda x: [x[1], -x[0]]}, "one number out of many points"),
        ({"initial": lambda x: np.linalg.norm(x)}, "one number out of many points"),
        ({"reaction": lambda u: -u.mean()}, "one number out of many points"),
    ],
)
def test_bad_fields(field, message):
    with pytest.raises(fp.InputError, match=rf"^fields\.u.*{re.escape(message)}"):
        problem(SQUARE, **field)


def test_regions_that_overlap_in_part_are_refused():
    mesh = replace(layers(), regions={"a": np.arange(5), "b": np.arange(4, 8)})
    with pytest.raises(fp.InputError, match='"a" and "b" overlap'):
        problem(mesh, source={"a": 1, "b": 2})


@pytest.mark.parametrize(
    ("field", "message"),
    [({"diffusivity": None}, "does not diffuse"), ({"source": lambda x, t=0: x}, '"t" has a default')],
)
def test_likely_oversights_draw_a_warning(field, message):
    with pytest.warns(fp.FracpdeWarning, match=message):
        problem(**field)
