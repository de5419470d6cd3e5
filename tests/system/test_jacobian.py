import numpy as np
import pytest
from scipy.sparse import csr_array

import fracpde as fp
from fracpde.fem.discretise import discretise
from fracpde.system.derivatives.jacobian import jacobian


def slopes(reaction, values):
    field = fp.Field(order=0.5, diffusivity=1, reaction=reaction)
    system = discretise(fp.Problem(fp.interval(1, len(values) - 1), {"u": field}, mass="lumped")).system
    return jacobian(system, np.array([values]), 0.0).diagonal() / system.equations[0].mass.diagonal()


def test_an_expression_has_an_exact_jacobian_and_a_function_a_close_one():
    u = np.array([1e-9, 1e-3, 1.0])
    exact = 1e-9 / (1e-9 + u) ** 2
    np.testing.assert_allclose(slopes("u / (1e-9 + u)", u), exact, rtol=1e-6)
    np.testing.assert_allclose(slopes(lambda u: u**3, u[1:]), 3 * u[1:] ** 2, rtol=1e-3)


@np.errstate(divide="ignore")
def test_differences_stand_in_where_a_derivative_is_infinite():
    found = slopes("sqrt(u)", np.array([0.0, 0.25]))
    assert 100 < found[0] < np.inf
    assert found[1] == pytest.approx(1, rel=1e-14)


MATRIX = np.array([[-1.0, 300], [0, -400]])


@pytest.mark.parametrize("pace", [{}, {"steps": 2000, "method": fp.Method(scheme="implicit")}])
@pytest.mark.parametrize("jac", [MATRIX, csr_array(MATRIX), lambda t, y, scale: scale * MATRIX.copy()])
def test_solve_ode_takes_scipys_t_eval_args_and_jac(jac, pace):
    ode = fp.solve_ode(
        lambda t, y, scale: scale * MATRIX @ y,
        [1, 1],
        order=0.5,
        end=1,
        t_eval=[1],
        args=(1,),
        jac=jac,
        **pace,
    )
    slow, fast = fp.mittag_leffler([-1, -400], 0.5)
    np.testing.assert_allclose(ode.y[:, 0], [slow + 300 / 399 * (slow - fast), fast], rtol=1e-4)


def test_the_given_jacobian_is_used():
    times = []
    fp.solve_ode(lambda t, y: -(y**3), [1], order=0.5, end=1, jac=lambda t, y: times.append(t) or -3 * y**2)
    assert len(times) > 3


def test_a_wrong_jacobian_is_named():
    with pytest.warns(fp.FracpdeWarning, match="jac: its row 0 differs"):
        fp.solve_ode(lambda t, y: MATRIX @ y / 400, [1, 1], order=0.5, end=1, jac=MATRIX.T / 400)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"jac": [1, 2, 3]}, "jac: it must give a 2 by 2"),
        ({"jac": lambda t, y: "no"}, "jac: it must give a 2 by 2"),
        ({"args": 3}, r"args: .*\(value,\)"),
        ({"times": [1], "t_eval": [1]}, "t_eval: it is another name"),
        ({"t_eval": [2]}, "t_eval: they must rise"),
    ],
)
def test_bad_arguments_are_refused_by_name(keywords, message):
    with pytest.raises(fp.InputError, match=message):
        fp.solve_ode(lambda t, y: -y, [1, 1], order=0.5, end=1, **keywords)
