import math
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from model_samples import formula, problem, seeded, value

import fracpde as fp
from fracpde.expressions import operations
from fracpde.expressions.parser import MAX_DEPTH, MAX_LENGTH

pytestmark = pytest.mark.filterwarnings("error")

POINTS = {"x": np.array([-1.3, 0.21, 0.77, 2.9]), "u": np.array([0.63, -0.37, 1.9, 0.11])}


@pytest.mark.parametrize(
    ("text", "expected"),
    {
        "-x**2": -9,
        "2^x^2": 512,
        "2**-x": 1 / 8,
        "x − 1 – 1": 1,
        "x² × 2⁻¹": 4.5,
        "12/x/2": 2,
        "7 % x + 7 // x": 3,
        "1e-1*x + .5 + 1. + 1_000": 1001.8,
        "\u00a0cos(π * x)\n": -1,
        "1 < x < 2": 0,
        "(x > 1) + (x ≥ 3)": 2,
        "-(x > 1)": -1,
        "x > 1 & x < 2 | not x == 4": 1,
        "where(x > 0, x, log(-x))": 3,
        "where(0, 1/0, x)": 3,
        "min(5, x, 4) + max(x, 4) + clip(x, 0, 1)": 8,
        "heaviside(x - 3) + heaviside(x - 3, 1)": 1.5,
        "gamma(x + 2) + erf(x) + erfc(x)": 25,
        "mittag_leffler(-x, 1)": math.exp(-3),
        "mittag_leffler(x - 3, alpha=1, beta=2)": 1,
        "atan2(x, 0) + hypot(x, 4)": math.pi / 2 + 5,
    }.items(),
)
def test_meaning(text, expected):
    assert value(text, x=3.0) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("name", [name for name, f in operations.FUNCTIONS.items() if len(f.arguments) == 1])
def test_functions_agree_with_mpmath(name):
    import mpmath

    others = {
        "abs": abs,
        "log2": lambda x: mpmath.log(x, 2),
        "erfcx": lambda x: mpmath.exp(x * x) * mpmath.erfc(x),
    }
    truth, x = others.get(name) or getattr(mpmath, name.replace("arc", "a")), 1.3 if "cosh" in name else 0.3
    assert value(f"{name}(x)", x=x) == pytest.approx(float(truth(x)), rel=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('echo')", 'no function "__import__"'),
        ("x.__class__", "no attributes"),
        ("[x for x in u]", "round brackets"),
        ("lambda: 1", "cannot stand here"),
        ("1 if x else 0", "where(condition"),
        ("2x", 'write "2*x"'),
        ("0,5*x", "not 0,5"),
        ("max(x, 0,5)", "not 0,5"),
        ("mittag_leffler(-t, 1,5)", "not 0,5"),
        ("heaviside(t-0,5)", "not 0,5"),
        ("mittag_leffler(-t, 3)", "0 < alpha <= 2"),
        ("sine(x)", 'Did you mean "sin"'),
        ("sin(x, 1)", "sin(value)"),
        ("sin(x", "not closed"),
        ("x +", "ends too early"),
        (" ", "empty"),
        ("e**x", "exp(1)"),
        ("uu", 'Did you mean "u"'),
        ("inlet.csv", "{ table ="),
        ("9**9**9**9", "not finite"),
        ("x * 1e999", "not finite"),
        ("x / 0", "not finite"),
        ("(-8)**(1/3)", "not finite"),
        pytest.param("x+" * MAX_LENGTH + "x", "the limit is 100,000", id="long"),
        *(
            pytest.param(opening * 5000 + "x", f"more than {MAX_DEPTH} levels", id=f"deep {opening}")
            for opening in ("(", "-", "sin(", "x**", "not ")
        ),
    ],
)
def test_refusals_name_the_place_and_the_cause(text, message):
    with pytest.raises(fp.InputError, match=rf"(?s)^fields\.u\.reaction: .*{re.escape(message)}"):
        problem(reaction=text)


def test_large_expressions_within_the_limits_work():
    fourier = " + ".join(f"sin({k}*x)*exp(-{k}*t)" for k in range(1, 301))
    k = np.arange(1, 301)
    assert value(fourier, x=0.3, t=0.01) == pytest.approx(np.sin(0.3 * k) @ np.exp(-0.01 * k))
    assert value("abs(" * (MAX_DEPTH - 1) + "x" + ")" * (MAX_DEPTH - 1), x=-2.0) == 2


def test_parameters_may_refer_to_each_other_and_take_any_name():
    parameters = {"lambda": "2*µ", "μ": "gamma(gamma)", "gamma": 4}
    assert formula("lambda + gamma", **parameters).constant == 16


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"a": "b", "b": "a"}, "defined by itself"),
        ({"t": 1}, "already the time"),
        ({"u": 1}, "already a parameter"),
        ({"my-rate": 1}, "could not use this name"),
        ({"a": True}, "found true"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(fp.InputError, match=message):
        problem(parameters=parameters)


@pytest.fixture
def calls(monkeypatch):
    """The size of the argument in each call of a new function, spy(value) = value."""
    sizes = []
    spy = operations.Operation(
        "spy",
        lambda argument: (sizes.append(np.size(argument)), argument)[1],
        enclose=lambda low, high: (low, high, np.array(True)),
    )
    monkeypatch.setitem(operations.FUNCTIONS, "spy", operations.Function(spy))
    yield sizes
    fp.expressions.parser._parse.cache_clear()


@pytest.mark.parametrize("key", ["source", "reaction", "diffusivity"])
def test_a_run_evaluates_parts_in_space_once_and_parts_in_time_as_scalars(calls, key):
    text = "1 + (spy(t) * spy(x))**2 + spy(t) * exp(-spy(x) * t)" + "*u**2" * (key != "source")
    counts = []
    for steps in (20, 60):
        calls.clear()
        fp.solve(problem(**{key: text}), end=0.01, steps=steps)
        counts.append((sum(size > 1 for size in calls), calls.count(1)))
    (arrays, scalars), (more_arrays, more_scalars) = counts
    assert more_arrays == arrays
    assert more_scalars > scalars


def test_a_part_that_occurs_twice_is_evaluated_once(calls):
    bound = formula("spy(t) * u + sin(spy(t) * spy(x)) + spy(x) / u").bind({"x": POINTS["x"]})
    for t in (1.0, 2.0):
        bound({"t": t, "u": POINTS["u"]})
    assert calls == [4, 1, 1]


def test_a_manufactured_source_separates_into_one_term_for_each_shape():
    u = "(mittag_leffler(-t**0.2, 0.2) * sin(pi*x))"
    assert len(formula(f"-{u} + pi**2*{u} + {u}**3").separate()) == 2
    assert formula("sin(x - t)").separate() is None


def _extended(parts):
    forms = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "({}) * ({})", "({}) / ({})", "{} - ({})"]
    forms += [
        "-{}",
        "({})**2",
        "({})**-3",
        "({})**0",
        "sin({})",
        "exp(-({})**2)",
        "abs({})**0.5",
        "max({}, {})",
    ]
    forms += ["where(x > 0.5, {}, {})", "where((t < 1) & (x < 1), {}, {})", "(t > x) * {}", "(t > 1) * {}"]
    return st.builds(str.format, st.sampled_from(forms), parts, parts)


@seeded(120)
@given(
    st.recursive(st.sampled_from(["x", "t", "u", "1", "2", "0.3", "pi"]), _extended, max_leaves=12),
    st.sampled_from([0.4, 1.7]),
)
def test_every_way_to_evaluate_agrees_with_python(text, t):
    names = {"sin": np.sin, "exp": np.exp, "max": np.maximum, "where": np.where, "pi": np.pi}
    variables = {**POINTS, "t": np.float64(t)}

    def python(shift):
        shifted = {name: entry * (1 + shift * k) for k, (name, entry) in enumerate(variables.items(), 1)}
        return eval(re.sub(r"(\(t > \w\))", r"(1.0*\1)", text), names | shifted) + np.zeros(4)

    try:
        with np.errstate(all="raise", under="ignore"):
            expected = python(0)
            assume(np.allclose(python(1e-13), expected, rtol=1e-10, atol=1e-10))  # Well conditioned.
    except ArithmeticError:
        assume(False)
    parsed, found = formula(text), []
    with np.errstate(all="ignore"):
        for fixed in ([], ["x"], ["x", "t"], ["x", "t", "u"]):
            found.append(parsed.bind({name: variables[name] for name in fixed})(variables))
        if (terms := parsed.separate()) is not None:
            found.append(sum(a.bind({})({"t": t}) * b.bind({})(POINTS) for a, b in terms))
    for values in found:
        np.testing.assert_allclose(values + np.zeros(4), expected, rtol=1e-7, atol=1e-7)


WORDS = [*"xtu0129.e()()+-*/^%<>=,&|~ −²π'[", "**", "//", "==", "1e308", " not ", "beta="]
WORDS += [f"{name}(" for name in ("where", "min", "gamma", "log", "mittag_leffler", "heaviside")]
_ANY_CALL = st.recursive(
    st.sampled_from(["x", "t", "u", "0", "-1", "0.5", "1e308", "1e-320", "(x<t)", "(t>1)", "(1<2)"]),
    lambda parts: (
        st.builds("({} {} {})".format, parts, st.sampled_from([*"+-*/^%<&|", "//", "=="]), parts)
        | st.builds(
            lambda name, arguments: (
                f"{name}({', '.join(arguments[: len(operations.FUNCTIONS[name].arguments)])})"
            ),
            st.sampled_from(sorted(operations.FUNCTIONS)),
            st.lists(parts, min_size=3, max_size=3),
        )
    ),
    max_leaves=8,
)


@seeded(150)
@given(st.text(max_size=20) | st.lists(st.sampled_from(WORDS), max_size=12).map("".join) | _ANY_CALL)
def test_any_text_gives_real_numbers_or_a_refusal(text):
    parsed = None
    with suppress(fp.InputError):
        parsed = formula(text)
    if parsed:
        with np.errstate(all="ignore"):
            result = parsed.bind(dict.fromkeys("xyz", POINTS["x"]))({"u": POINTS["u"], "t": 0.5})
        assert np.asarray(result).dtype == float
        assert all(time.names <= {"t"} and "t" not in rest.names for time, rest in parsed.separate() or ())
