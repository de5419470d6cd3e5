"""`solve_ode` with its default settings, against known answers."""

import numpy as np
import pytest
from scipy.sparse import diags_array
from scipy.special import gamma
from slab import invert, observed_order

import fracpde as fp
from fracpde.memory.convolution.quadrature import UniformMemory


def brusselator(t, y):
    return [1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]]


@pytest.mark.parametrize("time", [{"steps": 1000}, {"tolerance": 1e-5}])
@pytest.mark.parametrize("form", [{"rhs": lambda t, y: -10 * y}, {"rhs": None, "linear": -10}])
def test_relaxation_follows_the_mittag_leffler_function(form, time):
    ode = fp.solve_ode(y0=[1.0], order=0.6, end=5, times=[5], **form, **time)
    assert ode.y[0, -1] == pytest.approx(0.0174028774495573, rel=1e-5)


@pytest.mark.parametrize("a", [0.3, 0.5, 0.8])
def test_diethelms_problem_converges(a):
    def rhs(t, y):
        derivative = (
            40320 / gamma(9 - a) * t ** (8 - a)
            - 3 * gamma(5 + a / 2) / gamma(5 - a / 2) * t ** (4 - a / 2)
            + 2.25 * gamma(a + 1)
        )
        return derivative + (1.5 * t ** (a / 2) - t**4) ** 3 - np.abs(y) ** 1.5

    errors = [
        abs(fp.solve_ode(rhs, [0.0], order=a, end=1, steps=n).y[0, -1] - 0.25) for n in (512, 1024, 2048)
    ]
    assert observed_order(errors).min() > 1.9
    assert errors[-1] < 5e-6


def test_a_damping_that_grows_a_hundredfold_needs_no_kappa():
    """The paper's Case II."""
    coefficients = np.array([2, 1, 1 / 2, 1 / 3, 1 / 4])
    exact, k = np.polynomial.Polynomial(coefficients), np.arange(1, 5)

    def rhs(t, y):
        return (
            coefficients[1:] * gamma(k + 1) / gamma(k + 0.5) @ t ** (k - 0.5)
            + exact(t)
            + exact(t) ** 2
            - y**2
        )

    runs = [fp.solve_ode(rhs, [2.0], order=0.5, end=5, steps=n, linear=-1) for n in (160, 640, 2560)]
    errors = [abs(run.y[0, -1] / exact(5) - 1) for run in runs]
    assert errors[-1] < 2 * 1.1337e-6  # The paper, with a κ chosen from the exact solution.
    assert (observed_order(errors) / 2 > 1.8).all()
    assert runs[-1].factorisations < 20


def test_a_forced_cubic_converges_without_kappa():
    """The paper's Case III."""

    def rhs(t, y):
        return y * (1 - y**2) + 2 * np.cos(2 * np.pi * t)

    options = {"order": 0.5, "end": 5, "linear": -1, "times": [5]}
    reference = fp.solve_ode(rhs, [1.0], steps=2**14, method=fp.Method(kappa=3), **options).y
    errors = [
        abs(fp.solve_ode(rhs, [1.0], steps=n, **options).y - reference).max() for n in (512, 1024, 2048)
    ]
    assert observed_order(errors) == pytest.approx(2, abs=0.1)


def test_the_brusselator_converges():
    runs = (
        fp.solve_ode(brusselator, [1.2, 2.8], order=[0.8, 0.7], end=100, steps=n)
        for n in (2500, 10000, 20000)
    )
    errors = [np.abs(run.y[:, -1] - [1.706502, 1.940414]).max() for run in runs]
    assert errors[0] < 0.03
    assert observed_order(errors[1:]) == pytest.approx(2, abs=0.1)


def test_the_brusselator_with_an_order_above_one_converges():
    options = {"order": [1.3, 0.8], "initial_rate": [1, 0], "end": 220, "times": [220]}
    coarse, fine = (
        fp.solve_ode(brusselator, [1.2, 2.8], steps=n, **options).y[:, -1] for n in (22000, 44000)
    )
    assert fine == pytest.approx([1.009768, 2.158126], abs=1e-3)
    assert (4 * fine - coarse) / 3 == pytest.approx([1.009768, 2.158126], abs=1e-4)


def test_a_damped_oscillator_whose_load_ends_converges_at_second_order():
    def error(**time):
        ode = fp.solve_ode(
            lambda t, y: 8.0 * (t <= 1),
            [0.0],
            memory=[{"order": 2}, {"order": 1.5}],
            initial_rate=0,
            linear=-1,
            end=5,
            times=[5],
            **time,
        )
        return abs(ode.y[0, -1] + 0.45564134053841)

    assert observed_order([error(steps=n) for n in (500, 1000, 2000)]) == pytest.approx(2, abs=0.1)
    assert error(tolerance=1e-4) < 10 * 1e-4 * 3  # y rises to about 3.


@pytest.mark.parametrize("sparse", [False, True])
def test_a_complex_system_with_an_order_for_each_component(sparse):
    orders, y0 = np.array([0.4, 0.7, 1.0]), np.array([1, 1j, 0])
    matrix = diags_array([[1j, 0.5], [-2, -1 + 1j, -1], [0.3, -1j]], offsets=[-1, 0, 1])

    def transform(s):
        return np.linalg.solve(np.diag(s**orders) - matrix.toarray(), s ** (orders - 1) * y0)

    real = invert(lambda s: (transform(s) + transform(s.conjugate()).conj()) / 2, 1.0)
    imaginary = invert(lambda s: (transform(s) - transform(s.conjugate()).conj()) / 2j, 1.0)
    ode = fp.solve_ode(
        None, y0, order=orders, end=1, steps=500, linear=matrix if sparse else matrix.toarray()
    )
    assert ode.y.shape == (3, 501)
    assert ode.y[:, -1] == pytest.approx(real + 1j * imaginary, abs=5e-6)


def test_a_large_stiff_system_in_the_right_side_needs_no_linear_part():
    size = 100
    laplacian = diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)) * (size + 1) ** 2
    shape = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))
    eigenvalue = 4 * (size + 1) ** 2 * np.sin(np.pi / (2 * size + 2)) ** 2
    ode = fp.solve_ode(lambda t, y: laplacian @ y, shape, order=0.5, end=1, steps=100)
    assert ode.y[:, -1] == pytest.approx(
        invert(lambda s: s**-0.5 / (s**0.5 + eigenvalue), 1.0) * shape, abs=1e-5
    )


@pytest.mark.parametrize("kappa", [0.0, [1.0, 3.0], [[2.0, 1.0], [0.5, 3.0]]])
@pytest.mark.parametrize("factor", [1, 1 + 0.01j])
def test_steps_taken_a_block_at_a_time_equal_those_taken_singly(kappa, factor, monkeypatch):
    batches, extend = [], UniformMemory.extend
    monkeypatch.setattr(UniformMemory, "extend", lambda *arguments: batches.append(extend(*arguments)))

    def rhs(t, y):
        return factor * np.array(brusselator(t, y)) + (t > 3.3)

    def run(history, **options):
        method = fp.Method(kappa=kappa, history=history)
        linear = [[-0.1, 0.2], [0, -0.3]]
        return fp.solve_ode(
            rhs, [1.2, 2.8], order=[0.8, 0.7], linear=linear, end=5, steps=1000, method=method, **options
        )

    singly, blocked = run("direct"), run("modes")
    assert len(batches) > 40
    assert np.array_equal(blocked.t, singly.t)
    assert blocked.y == pytest.approx(singly.y, abs=1e-8)
    times = [1.0, 1.2345, 3.3, 4.99]
    assert run("modes", times=times).y == pytest.approx(run("direct", times=times).y, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": 0}, "order: 0 is out of range"),
        ({"order": [0.5]}, "order: there are 1 entries for 2"),
        ({"y0": [1, np.nan]}, "y0"),
        ({"rhs": lambda t, y: [1, 2, 3]}, "rhs: it must return one number for each of the 2"),
        ({"linear": np.eye(3)}, "linear: its shape"),
        ({"initial_rate": [1, 1]}, "initial_rate"),
        ({"times": [0.5, 2]}, "times"),
        ({"method": fp.Method(kappa=[1, 2, 3])}, "method.kappa"),
        ({"tolerance": 1e-3}, "tolerance"),
    ],
)
def test_bad_input_names_its_place(change, message):
    with pytest.raises(fp.InputError, match=message):
        fp.solve_ode(**{"rhs": lambda t, y: -y, "y0": [1, 2], "order": 0.5, "end": 1, "steps": 10} | change)
