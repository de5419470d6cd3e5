import numpy as np
import pytest

import fracpde as fp
from fracpde.expressions.parser import parse
from fracpde.expressions.table import Table
from fracpde.timedata import switches
from fracpde.timedata.expression import ExpressionFunctional


def partition(stated, end, **variables):
    node = parse(stated, "") if isinstance(stated, str) else stated
    return ExpressionFunctional(node, variables, "source", True).partition(np.array([end]), ())


@pytest.mark.parametrize(
    ("text", "jumps", "kinks"),
    [
        ("where(t > 0.5, 1, 0) + abs(t - 2) + min(t, 4)", [0.5], [2, 4]),
        ("mod(t, 2) + 3*floor(t/3)", [2, 3, 4], []),
        ("sin(t) > 0.5", [np.pi / 6, 5 * np.pi / 6], []),
        ("sqrt(max(0, t^2 - 2))", [], [2**0.5]),
        ("1000 + (abs(t - 1) < 1e-9)", [1 - 1e-9, 1 + 1e-9], []),
        ("(t < 1)*mod(t, 0.4)", [0.4, 0.8, 1], []),
        ("t > 1e-20", [1e-20], []),
        ("max(min(t, 3), t) + abs(t^2 - 2*t + 1) + t^0.3", [], []),
        ("sin(t)^2 + cos(t)^2 - 1", [], []),
    ],
)
def test_switches_are_found_however_they_are_spelt(text, jumps, kinks):
    found = partition(text, 4.5)
    assert found.jumps == pytest.approx(jumps, rel=1e-13)
    assert found.kinks == pytest.approx(kinks, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "kind"), [("floor(t)", "jumps"), ("abs(sin(pi*t))", "kinks"), ("abs(mod(t, 2) - 1)", "kinks")]
)
def test_all_of_very_many_switches_are_found(text, kind):
    assert np.allclose(
        getattr(partition(text, 2.0**14), kind)[: 2**14 - 1], np.arange(1, 2**14), rtol=1e-13, atol=0
    )


def test_the_rows_of_a_table_are_its_switches():
    found = partition(Table(np.array([0, 0.1, 0.3, 0.3, 2]), np.array([0, 1, 0, 2, 1.0]), "").node(), 1)
    assert (found.jumps.tolist(), found.kinks.tolist()) == ([0.3], [0.1])


def test_a_switch_that_moves_through_space_is_no_jump_in_time():
    found = partition("where(t < 0.3, abs(x - t) < 0.1, t > x)", 1, x=np.linspace(0.001, 0.99, 64))
    assert found.jumps.tolist() == [0.3]


def test_too_many_switches_are_refused(monkeypatch):
    monkeypatch.setattr(switches, "MAX_SWITCHES", 10_000)
    with pytest.raises(
        fp.InputError, match=r"source: it switches more than 10,000 times.*mean over a period"
    ):
        partition("mod(t, 1e-9) < 1e-10", 1)
