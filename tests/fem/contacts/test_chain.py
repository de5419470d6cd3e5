"""A chain of compartments, in which each feeds the next."""

import math

import pytest

import fracpde as fp


def chain(links):
    first = {"c0": fp.Compartment(volume=1, order=1, initial=1)}
    rest = {f"c{k}": fp.Compartment(volume=1, order=1, reaction=f"c{k - 1}") for k in range(1, links)}
    u = fp.Field(order=1, diffusivity=1, initial=1, boundary={"right": {"compartment": "c0"}})
    return fp.solve(fp.Problem(fp.interval(1, 2), {"u": u}, compartments=first | rest), end=0.01)


def test_a_longer_chain_takes_no_more_steps():
    short, long = chain(7), chain(14)
    assert long.steps <= 1.1 * short.steps
    for k in (1, 3, 5):
        assert long.series[f"c{k}"][-1] * math.factorial(k) / 0.01**k == pytest.approx(1, rel=1e-3)
