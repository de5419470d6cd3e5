import json
import re
import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_samples import seeded
from runs import invoke, series, write_case

import fracpde as fp

CASE = """# Débit in µm²/s
[mesh]
shape = "rectangle"
size = [2.0, 1.0]
cells = [3, 2]

[parameters]
k = 0.5

[fields.u]
order = 0.6
diffusivity = "0.1*k"
reaction = "-k*u**2"
initial = -0.25

[fields.u.boundary]
left = { value = { table = "données/tracer in.csv" } }
right = { transfer = 5.0, ambient = 0.0 }

[time]
end = 1.0
step = 0.25

[output]
probes = { well = [1.5, 0.5] }
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "données").mkdir()
    (tmp_path / "données" / "tracer in.csv").write_text("t,c\n0,0\n10,1\n")

    def load(overrides=None, content=CASE):
        path = tmp_path / "mon cas.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fp.load_case(path, overrides)

    return load


def test_a_case_equals_the_same_problem_in_python(load):
    field = fp.Field(
        order=0.6,
        diffusivity=0.05,
        reaction=lambda u: -0.5 * u**2,
        initial=-0.25,
        boundary={"left": fp.Dirichlet(lambda t: t / 10), "right": fp.Robin(5.0)},
    )
    expected = fp.solve(fp.Problem(fp.rectangle([2, 1], [3, 2]), {"u": field}), end=1, step=0.05)
    np.testing.assert_allclose(fp.solve(load(["time.steps=20"]))["u"], expected["u"], atol=1e-10)


SAVED = {
    "byte-order mark": CASE.encode("utf-8-sig"),
    "UTF-16": CASE.encode("utf-16"),
    "CRLF": CASE.replace("\n", "\r\n"),
    "code page in a comment": b"# d\xe9bit\n" + CASE.encode(),
    "caret": CASE.replace("**", "^"),
    "Unicode minus": CASE.replace("-", "−"),
    "no-break spaces": CASE.replace(" = ", "\u00a0=\u00a0"),
    "backslash": CASE.replace("/tracer", "\\tracer"),
    "decomposed accent": CASE.replace("é", "e\u0301"),
    "Greek key": CASE.replace("k", "κ"),
    "numbers in quotes": CASE.replace("0.6", '"0.6"').replace("= 0.25", '= "k/2"').replace("[3,", '["3",'),
}


@pytest.mark.parametrize("form", SAVED)
def test_case_files_as_people_save_them(load, form):
    clean, saved = load(), load(content=SAVED[form])
    assert saved.problem.fingerprint() == clean.problem.fingerprint()
    assert saved.schedule == clean.schedule


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.6", "0,6", "line 11: .*decimals with a point"),
        ("0.6", ".6", "a digit on each side"),
        ("[2.0, 1.0]", "[2,5, 1]", "line 4: .*one number or two"),
        ('"0.1*k"', "0.1*k", "line 12: .*in quotes"),
        ('"rectangle"', "“rectangle”", "line 3: .*typographic"),
        ("k = 0.5", "k = 0.5\nk = 1", "line 9: .*each key and each heading once"),
        ("order", "ordre", 'fields.u.ordre: there is no such key. Did you mean "order"'),
        ("[time]", "[times]", 'Did you mean "time"'),
        ("end = 1.0", "", "time.end: this key is missing"),
        ("[fields.u]", "[fields]", "a heading of its own"),
        ("tracer in", "tracer_in", 'no such file. Did you mean "tracer in.csv"'),
        pytest.param("0.6", "[" * 5000 + "]" * 5000, "nested too deeply", id="deep"),
        pytest.param("0.6", "9" * 5000, "too many digits", id="long"),
        pytest.param("# ", "#" * 5_000_000, "limit of 5 MB", id="large"),
    ],
)
def test_faults_of_the_text_are_placed_and_explained(load, old, new, message):
    with pytest.raises(fp.InputError, match=rf"mon cas\.toml: .*({message})"):
        load(content=CASE.replace(old, new))


def test_a_code_page_outside_comments_is_not_guessed(load):
    with pytest.raises(fp.InputError, match=r"line 17: .*Save the file as UTF-8"):
        load(content=CASE.encode("cp1252"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("mesh.cells=[100000, 100000]", "2e+10 cells would need about"),
        ("mesh.refine=40", "GB of memory"),
        ("time.step=1e-12", "1e+12 steps, and the limit is 1e+09"),
        ("time.end=9**9**9**9", "not finite"),
        ("output.every=1e-9", "1e+09 frames, and the limit is 100,000"),
        ("output.times=[2]", "after the end"),
        ("output.per_decade=3", "per_decade and first go together"),
        ("time.end=11", "not extrapolated"),
        ("time.step=0", "not positive"),
        ("time.steps=2.5", "whole number"),
        ("time.tolerance=1", "not between"),
        ("time.max_step=1", "With fixed steps"),
        ("mesh.degree=3", "Give 1 or 2"),
        ("mesh.mass=lump", 'Did you mean "lumped"'),
        ("mesh.file=none.msh", "no such file"),
        ("time.step", "there is no value"),
        ("time..step=1", "is no key"),
        ("time.end.x=1", "is no table"),
        ("output.times=[1", "no valid TOML"),
    ],
)
def test_limits_and_bad_values(load, setting, message):
    with pytest.raises(fp.InputError, match=re.escape(message)):
        load([setting])


def test_overrides_replace_their_rivals_and_are_recorded(load):
    settings = ["time.tolerance=1e-3", "fields.u.boundary.right.value=k*t", 'output.probes."a.b"=[1, 1]']
    document = load(settings).document
    assert document["time"] == {"end": 1.0, "tolerance": 1e-3}
    assert document["fields"]["u"]["boundary"]["right"] == {"value": "k*t"}
    assert list(document["output"]["probes"]) == ["well", "a.b"]
    changed = load({"parameters.k": np.float64(2), "fields.u.reaction": None}).problem.models["u"]
    assert (changed.diffusivity[0].entries[0].constant, changed.reaction) == (0.2, ())


def test_bad_input_ends_with_status_2_before_a_folder_is_made(tmp_path):
    result = invoke("run", write_case(tmp_path), "--set", "fields.u.source=open('x', 'w')")
    assert result.exit_code == 2
    assert "case.toml: fields.u.source: " in result.output
    assert [path.name for path in tmp_path.iterdir()] == ["case.toml"]


def test_names_stay_text(tmp_path):
    field, probe = '<a href="x">&[bold]', "../b, [/red]"
    text = f"""
        mesh = {{ shape = "interval", cells = 2 }}
        fields.'{field}' = {{ order = 1, diffusivity = 1, initial = 3 }}
        time = {{ end = 1, steps = 1 }}
        output.probes.'{probe}' = [0.5]
    """
    result = invoke("run", write_case(tmp_path, text), "--output", tmp_path / "out")
    assert field in result.output
    assert f"{field}@{probe}" in series(tmp_path / "out")[0]
    np.testing.assert_allclose(fp.read_solution(tmp_path / "out")[field], 3)


KEYS = {
    "mesh": "file shape size cells degree refine scale mass axisymmetric",
    "parameters": "k x",
    "fields": "u v",
    "fields.u": "order memory diffusivity capacity velocity reaction source initial initial_rate exact wells",
    "fields.u.boundary": "left default",
    "fields.u.boundary.right": "value flux transfer ambient",
    "time": "end step steps tolerance max_step",
    "output": "times every per_decade first probes series_every checkpoint_seconds",
    "method": "scheme kappa corrections start weight_order",
}
PLACES = [place for table, keys in KEYS.items() for place in (table, *(f"{table}.{k}" for k in keys.split()))]
NAMES = ["order", "weight", "table", "array", "column", "value", "at", "rate", "default", "u", "", "\0"]
NUMBERS = [0, 1, 2, -1, 0.5, 1e-320, 1e308, 10**400, float("nan"), float("inf"), True]
VALUES = st.recursive(
    st.sampled_from([*NUMBERS, "", "k", "x", "t", "u", "1/0", "box", ".", "\0", "alpha"]) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(NAMES), inner, max_size=2),
    max_leaves=4,
)


def loads_or_refuses(load, *arguments):
    with warnings.catch_warnings(action="error"), suppress(fp.InputError):
        warnings.simplefilter("ignore", fp.FracpdeWarning)
        case = load(*arguments)
        assert case.problem.fingerprint()
        assert json.loads(json.dumps(case.document))["time"]
        assert (np.diff(case.recording.frame_times(case.schedule)) > 0).all()


@seeded(150)
@given(st.dictionaries(st.sampled_from(PLACES), VALUES, min_size=1, max_size=2))
def test_any_value_of_any_key_gives_a_case_or_a_refusal(load, overrides):
    loads_or_refuses(load, overrides)


@seeded(120)
@given(
    st.integers(0, len(CASE)),
    st.integers(0, 12) | st.just(1000),
    st.binary(max_size=4) | st.text("\"'[]{}=.,#\\\n\r é−\u2028", max_size=4).map(str.encode),
)
def test_any_damage_to_the_file_gives_a_case_or_a_refusal(load, start, length, insert):
    loads_or_refuses(load, None, CASE.encode()[:start] + insert + CASE.encode()[start + length :])


@seeded(60)
@given(st.sampled_from(PLACES) | st.text(max_size=6), st.text("\"'[]{}=.,#\\\n 1ké", max_size=6))
def test_any_setting_gives_a_case_or_a_refusal(load, key, text):
    loads_or_refuses(load, [f"{key}={text}"])
