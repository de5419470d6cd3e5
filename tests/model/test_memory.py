import math
import re

import mpmath
import pytest
from model_samples import problem

import fracpde as fp


def powers(memory, **parameters):
    return problem(memory=memory, parameters=parameters).models["u"].memory[0].powers


def test_terms_take_defaults_and_parameters_and_equal_ones_merge():
    memory = [{"order": 1}, fp.Term("a", 2, 0.1), {"order": 1, "weight": "a"}, fp.Term(0.2, weight=0)]
    assert powers(memory, a=0.5) == ((1, 1.5, 0), (0.5, 2, 0.1))


def test_each_region_may_have_its_own_law():
    by_order = problem(order={"sand": 0.9, "default": 0.4}).models["u"].memory
    assert [(len(cells), law) for cells, law, _, _ in by_order] == [(4, ((0.9, 1, 0),)), (4, ((0.4, 1, 0),))]
    by_law = problem(memory={"sand": [{"order": 1}, {"order": 0.5}], "clay": {"order": 0.3}})
    assert [len(piece.powers) for piece in by_law.models["u"].memory] == [2, 1]


@pytest.mark.parametrize(
    ("weight", "truth", "cuts", "error"),
    [
        (2, lambda a: 2, [0, 1], 1e-12),
        ("gamma(3 - alpha)", lambda a: mpmath.gamma(3 - a), [0.2, 1, 1.8], 1e-12),
        (lambda a: a * (1 - a), lambda a: a * (1 - a), [0, 1], 1e-12),
        (
            "exp(-((alpha - 0.6)/0.003)^2)",
            lambda a: mpmath.exp(-(((a - 0.6) / 0.003) ** 2)),
            [0, 0.57, 0.6, 0.63, 1],
            1e-10,
        ),
        ("where(alpha < 0.37, 1, 0)", lambda a: a < 0.37, [0, 0.37, 1], 1e-6),
        ("alpha**-0.5", lambda a: a**-0.5, [0, 1], 1e-6),
    ],
    ids=["constant", "across 1", "function", "peak", "jump", "singular"],
)
def test_a_distributed_order_has_the_right_symbol(weight, truth, cuts, error):
    terms = problem(memory=fp.Term([cuts[0], cuts[-1]], weight), initial_rate=0).models["u"].memory[0].powers
    assert len(terms) <= 28 * math.ceil(cuts[-1])
    for s in (1e-9, 3 + 4j, 1e9):
        expected = complex(mpmath.quad(lambda a, s=s: truth(a) * s**a, cuts))
        assert sum(w * s**order for order, w, _ in terms) == pytest.approx(expected, rel=error, abs=0)


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ({"order": 0}, "order: 0 is out of range"),
        ({"order": 2.1}, "order: 2.1 is out of range"),
        ({"order": None}, "needs order or memory"),
        ({"order": "0.5 + u"}, "is not supported here"),
        ({"order": [1, 0.5]}, "use memory"),
        ({"order": {"sand": 0.5}}, "no value for 4 of the 8 cells (in clay)"),
        ({"order": 1, "memory": [{"order": 1}]}, "exclude each other"),
        ({"initial_rate": 1}, "only an order above 1"),
        ({"memory": []}, "expected a list of terms"),
        ({"memory": [0.5]}, "memory[0]: expected a term"),
        ({"memory": [{"order": 1, "wieght": 2}]}, 'Did you mean "weight"'),
        ({"memory": fp.Term(1, -1)}, "weight: -1 is negative"),
        ({"memory": fp.Term(1, 1, -1)}, "tempering: -1 is negative"),
        ({"memory": fp.Term(1, {"sand": 1})}, "a whole law can"),
        ({"memory": fp.Term([0, 1], 0)}, "all weights are zero"),
        ({"memory": fp.Term([1, 0])}, "no range of orders"),
        ({"memory": fp.Term([0, 1], "alpha - 0.5")}, "0 or more"),
        ({"memory": fp.Term([0, 1], "1/alpha")}, "does not converge"),
        ({"memory": fp.Term([0, 1], lambda a, b: 1)}, "one for the order"),
        ({"memory": fp.Term([0, 1], "alpha"), "parameters": {"alpha": 1}}, "Rename the parameter"),
    ],
)
def test_bad_laws(field, message):
    with pytest.raises(fp.InputError, match=rf"^fields\.u.*{re.escape(message)}"):
        problem(**field)


def test_a_wave_without_an_initial_rate_draws_a_warning():
    with pytest.warns(fp.FracpdeWarning, match="starts at rest"):
        problem(order=1.5)
