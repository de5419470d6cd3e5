import numpy as np

import fracpde as fp
from fracpde.fem.discretise import discretise


def reaction_of(reaction):
    fields = {name: fp.Field(order=1, diffusivity=1, initial=1, reaction=reaction) for name in "uv"}
    return discretise(fp.Problem(fp.interval(1.0, 4), fields)).system.equations[0].reactions[0]


def test_a_reaction_offers_its_exact_derivatives_also_where_it_jumps_in_space():
    state = np.random.default_rng(0).uniform(1, 2, (2, 5))
    (u, v), rate = state, np.array([1, 1, 2, 3, 3])
    found = reaction_of("where(x < 0.5, 1, 3)*t*u^2/v").derivatives(state, 2.0)
    assert np.allclose(found, [4 * rate * u / v, -2 * rate * u**2 / v**2], rtol=1e-13)


def test_a_python_function_offers_none():
    assert reaction_of(lambda u: -u).derivatives is None
