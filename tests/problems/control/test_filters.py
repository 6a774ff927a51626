"""The Kalman–Bucy filter."""

import pickle

import mpmath
import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import ndre
from control_oracles import Filter, random_plant, worst
from ndre import Varying
from ndre.problems import kalman
from oracles import Own, error, full

DOUBLE = np.array([[0, 1.0], [0, 0]]), np.array([[1.0, 0]])
W, V = np.array([[2, 0.5], [0.5, 1]]), np.diag([0.1, 0.3, 1]) + 0.05


def noisy_plant(n, mass=False):
    p = random_plant(n, mass)
    return {"A": p["A"], "C": p["C"], "W": W, "V": V, "G": p["B"], "E": p["E"]}


def y(t):
    return [np.sin(3 * t), 1 + t, np.exp(-t)]


def agrees(estimator, right, n):
    start, end = estimator.t_span
    times = start + (end - start) * np.array([0.01, 0.3, 0.77, 1])
    for t in times:
        assert error(estimator.covariance(t), right.covariance(t)) < 1e-9
        assert error(estimator.gain(t), right.gain(t)) < 1e-9
    x0 = np.cos(np.arange(n))
    assert worst(estimator.estimate(y, x0, times), right.estimate(y, x0, times)) < 1e-9


@pytest.mark.parametrize(("n", "mass"), [(5, False), (5, True), (150, True)])
def test_the_steady_filter_is_scipys(n, mass):
    p = noisy_plant(n, mass)
    estimator, E = kalman(**p), full(p["E"]) if mass else np.eye(n)
    A, G, C = la.solve(E, full(p["A"])), la.solve(E, p["G"]), p["C"]
    P = la.solve_continuous_are(A.T, C.T, G @ W @ G.T, V)
    assert isinstance(estimator.covariance(), ndre.LowRank)
    assert error(estimator.covariance(), P) < 1e-9
    assert error(estimator.gain(), E @ P @ C.T @ la.inv(V)) < 1e-9
    right = Filter((0, 1e-9), **p)
    right.covariance, times = lambda t: P, [0, 0.5, 2]
    assert (
        worst(
            estimator.estimate(y, np.ones(n), times), right.estimate(y, np.ones(n), times, (0, 2))
        )
        < 1e-9
    )


@pytest.mark.parametrize(("n", "mass"), [(4, False), (5, True), (70, True)])
def test_a_finite_interval_with_a_prior(n, mass):
    Z = np.random.default_rng(0).random((n, 2))
    p = noisy_plant(n, mass) | {"prior": ndre.LowRank(Z, Z)}
    agrees(kalman(**p, t_span=(2, 3)), Filter((2, 3), **p), n)


@pytest.mark.parametrize(("n", "names"), [(4, "ACWVG"), (4, "V"), (4, "EA"), (70, "AC")])
def test_a_plant_that_varies(n, names):
    c = noisy_plant(n, mass=True)
    changes = {
        "A": Varying([(1, c["A"]), (np.sin, sp.eye_array(n, k=1))]),
        "C": lambda t: c["C"] * [[1], [1], [t > 0.4]],
        "W": lambda t: (1 + t * t) * W,
        "V": Varying.from_samples([-1, 1], [V, 3 * V]),
        "G": lambda t: c["G"] * [1, t],
        "E": lambda t: c["E"] + 0.3 * np.sin(2 * t) * sp.eye_array(n, k=-1),
    }
    p = c | {name: changes[name] for name in names} | {"prior": np.ones((n, n)) / n}
    agrees(kalman(**p, t_span=(-0.2, 0.8)), Filter((-0.2, 0.4, 0.8), **p), n)


@pytest.mark.parametrize("start", [0, 100])
@pytest.mark.parametrize("prior", [1e4, 1e12])
def test_a_wide_prior_gives_the_least_squares_line(prior, start):
    """With no process noise, the estimate fits y = t² by a line, with the prior as a penalty."""
    estimator = kalman(*DOUBLE, 0, 1, prior=prior, t_span=(start, start + 2))
    elapsed = np.array([2.0**-6, 0.5, 2])
    found = estimator.estimate(lambda t: (t - start) ** 2, [0, 0], start + elapsed)
    with mpmath.workdps(50):
        for t, x in zip(map(mpmath.mpf, elapsed), found):
            normal = mpmath.matrix([[t, t**2 / 2], [t**2 / 2, t**3 / 3]]) + mpmath.eye(2) / prior
            move = mpmath.matrix([[1, t], [0, 1]])
            P, right = (
                move * normal**-1 * move.T,
                move * normal**-1 * mpmath.matrix([t**3 / 3, t**4 / 4]),
            )
            assert error(estimator.covariance(start + float(t)), np.array(P.tolist(), float)) < 1e-9
            assert error(x, np.array(list(right), float)) < 1e-9


@pytest.mark.parametrize("span", [None, (0, 3)])
def test_samples_are_interpolated_linearly(span):
    times = np.linspace(0, 2, 21)
    values, p = np.random.default_rng(0).standard_normal((21, 3)), noisy_plant(4)
    estimator, right = kalman(**p, t_span=span), Filter((0, 3), **p)
    if span is None:
        right.covariance = lambda t: full(estimator.covariance())
    expected = right.estimate(
        lambda t: [np.interp(t, times, column) for column in values.T], np.ones(4), times, times
    )
    assert worst(estimator.estimate((times, values), np.ones(4), times), expected) < 1e-9


def test_a_filter_goes_on_from_its_own_covariance():
    p = noisy_plant(90) | {"rtol": 1e-8}
    whole = kalman(**p, t_span=(0, 1))
    rest = kalman(**p, prior=whole.covariance(0.5), t_span=(0.5, 1))
    assert error(rest.covariance(1), whole.covariance(1)) < 1e-7


@pytest.mark.parametrize("form", [Own, aslinearoperator])
def test_an_operator(form):
    p = noisy_plant(80)
    assert error(kalman(**p | {"A": form(p["A"])}).gain(), kalman(**p).gain()) < 1e-9


def test_no_noise_and_no_prior_leave_the_plant_to_itself():
    estimator = kalman(-1, 1, 0, 1, t_span=(0, 1))
    assert estimator.gain([0, 1]).tolist() == [[[0]], [[0]]]
    assert_allclose(estimator.estimate(np.cos, 2, [0, 1]), [[2], [2 / np.e]])
    assert estimator.estimate(np.cos, 2, 0).tolist() == [[2]]


def test_it_can_be_pickled_with_lambdas():
    estimator = kalman(lambda t: -t, 1, lambda t: 1 + t, 1, E=lambda t: 2 + t, t_span=(0, 1))
    expected, copy = estimator.estimate(np.cos, 1, 1), pickle.loads(pickle.dumps(estimator))
    assert copy.gain(0.4) == pytest.approx(estimator.gain(0.4), rel=1e-12)
    assert copy.estimate(np.cos, 1, 1) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("A", "G", "message"),
    [
        ([1, -1], [1, 1], r"^no filter can .*\+1 .*C does not see it"),
        ([-1, 0], [1, 0], "noise does not drive.*W or G"),
    ],
)
def test_where_there_is_no_steady_filter(A, G, message):
    with pytest.raises(ndre.ConvergenceError, match=message):
        kalman(np.diag(A), [0, 1], 1, 1, G=G)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kalman(DOUBLE[0], [1, 0, 0], 1, 1), "^C has shape"),
        (lambda: kalman(*DOUBLE, np.eye(3), 1), "^W has shape"),
        (lambda: kalman(*DOUBLE, np.diag([1, -1]), 1), "^W has a negative eigenvalue"),
        (lambda: kalman(*DOUBLE, 1, 0), "^V is not positive definite"),
        (lambda: kalman(*DOUBLE, 1, lambda t: t - 0.5, t_span=(0, 1)), "^V at t = .* not positive"),
        (lambda: kalman(*DOUBLE, 1, 1, G=np.ones((3, 1))), "^G has shape"),
        (lambda: kalman(*DOUBLE, np.cos, 1), "^W varies"),
        (lambda: kalman(*DOUBLE, 1, 1, prior=1), "^prior is given, but the horizon has no end"),
        (lambda: kalman(*DOUBLE, 1, 1, prior=-1, t_span=(0, 1)), "^prior has a negative"),
        (lambda: kalman(*DOUBLE, 1, 1, t_span=(0, 1)).covariance(), "^t is missing"),
        (lambda: kalman(*DOUBLE, 1, 1).estimate(y, [0, 0], 1), "^y.* has shape"),
        (lambda: kalman(*DOUBLE, 1, 1).estimate(([0, 1], [1, 2, 3]), [0, 0], 1), "^y's values"),
        (lambda: kalman(*DOUBLE, 1, 1).estimate(([0, 1], [1, 2]), [0, 0], 2), "^y has samples"),
        (lambda: kalman(*DOUBLE, 1, 1).estimate(np.cos, [0], 1), "^x0 has shape"),
        (lambda: kalman(*DOUBLE, 1, 1).estimate(np.cos, [0, 0], [2, 1]), "^t_eval is out of order"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("prior", [1e4, 1e8, 1e12])
def test_a_sensor_that_comes_on_late(prior):
    found = kalman(0, lambda t: 1.0 * (t > 1), 0, 1, prior=prior, t_span=(0, 3))
    assert_allclose(found.estimate(1, 0, [3]), 2 / (1 / prior + 2), rtol=1e-10)


def test_samples_that_start_after_a_steady_filter():
    with pytest.raises(ValueError, match="y has samples from t = 10 to 20; .* cover 0 to 20"):
        kalman(-1, 1, 1, 1).estimate(([10, 20], [1, 2]), 0, [20])


def test_a_state_space_is_named():
    with pytest.raises(ValueError, match="expected its matrices A and C"):
        kalman(scipy.signal.StateSpace(-1, 1, 1, 0), 1, 1, 1)
