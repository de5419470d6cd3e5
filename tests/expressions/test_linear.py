import numpy as np
import pytest

from fracpde.expressions.evaluation import bind
from fracpde.expressions.linear import linear_parts
from fracpde.expressions.parser import parse


@pytest.mark.parametrize(
    ("text", "linear_in", "has_rest"),
    [
        ("x*(sin(t) - u)/3 + 2*v", "uv", False),
        ("where(x < 0.5, u, 1 - v)", "uv", False),
        ("t*(1 - u) - v", "v", True),
        ("u*v - u", "u", True),
        ("(u > 0.5) + v", "v", True),
        ("where(u < 0.5, u, 0)", "", True),
        ("x/u", "", True),
    ],
)
def test_the_parts_add_up_to_the_expression(text, linear_in, has_rest):
    root = parse(text, "")
    given, coefficients, rest = linear_parts(root, ["u", "v"])
    assert "".join(sorted(coefficients)) == linear_in
    assert (rest.value != 0) == has_rest
    assert not given.names & {"u", "v"}
    values = dict(zip("xtuv", np.random.default_rng(0).uniform(0.1, 1, (4, 20)), strict=True))
    total = bind(given, {})(values) + bind(rest, {})(values)
    total += sum(bind(slope, {})({"x": values["x"]}) * values[name] for name, slope in coefficients.items())
    assert total == pytest.approx(bind(root, {})(values))
