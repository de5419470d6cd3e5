import pytest

import fracpde as fp


def solved(reaction, **options):
    field = fp.Field(order=0.6, diffusivity=0.1, reaction=reaction, boundary={"left": fp.Dirichlet(1)})
    return fp.solve(fp.Problem(fp.interval(1, 32), {"u": field}, **options), end=1).frame()["u"]


def test_a_layer_that_is_thinner_than_a_cell_draws_a_warning_whose_remedy_works():
    with pytest.warns(fp.FracpdeWarning, match=r"fields.u: it ends at -0.2.* thinner than a cell"):
        solved("-1e4*u")
    assert solved("-1e4*u", mass="lumped").min() > -1e-9


def test_a_reaction_that_makes_a_field_negative_draws_none():
    assert solved("-1 - u").min() < -0.5
