"""What the promise says of gains, costs, noise, penalties and wide priors."""

import re

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import quad, solve_ivp
from scipy.special import factorial

import ndre
from ndre import LowRank, Problem, Varying
from ndre.problems import regulator
from oracles import by_eigenvectors, error

A, B = np.array([[0, 1.0], [-2, -0.3]]), np.array([[0], [1.0]])


def test_a_discounted_gain_keeps_its_digits_to_the_end():
    """Far from the end it is the constant gain of the plant A - ρ/2."""
    weight = Varying([(lambda t: np.exp(-t / 2), np.eye(2))])
    control = regulator(A, B, Q=weight, R=lambda t: np.exp(-t / 2), t_span=(0, 130))
    right = B.T @ la.solve_continuous_are(A - np.eye(2) / 4, B, np.eye(2), 1)
    assert max(error(control.gain(t), right) for t in (0, 33.3, 60, 90)) < 1e-10
    assert not control.solution.message


def test_a_weight_that_falls_through_eighty_decades_gives_no_pole():
    weights = {name: lambda t: np.exp(-t) for name in "QR"}
    control = regulator(0, 1, **weights, t_span=(0, 200), rtol=1e-8)
    assert control.cost([1]) == pytest.approx((5**0.5 - 1) / 2, 1e-8)


@pytest.mark.parametrize(("n", "last"), [(2, 2.0), (3, 4.0), (4, 2.0), (5, 4.0)])
def test_a_gain_that_rises_as_a_high_power_of_the_time_to_go(n, last):
    """Feedback changes these Gramians of a chain of integrators by a share of s²ⁿ."""
    chain, orders = np.eye(n, k=1), np.arange(n)
    control = regulator(
        chain, np.eye(n)[-1], C=lambda t: np.eye(n)[0] * (t <= last), t_span=(0, 4), rtol=1e-6
    )
    for s in 2.0**-7, 2.0**-12, 2.0**-22:
        right = s ** (n + orders) / (n + orders) / factorial(n - 1) / factorial(orders)
        assert error(control.gain(last - s)[0], right) < 1e-6


@pytest.mark.parametrize("depth", [30, 40])
def test_growth_out_of_a_deep_dip(depth):
    sol = ndre.solve(Problem(lambda t: depth * np.cos(t), 0, 0, 0, 1), (0, np.pi), rtol=1e-7)
    assert sol.X[0][0, 0] == pytest.approx(1, 1e-7)


def test_the_cost_of_a_state_that_is_a_small_part_of_x():
    n, rates = 300, np.geomspace(1, 1e3, 300)
    c, x0 = rates**-1.5, np.eye(n)[200]
    control = regulator(sp.diags_array(-rates), 0 * c + 1e-9, C=c, t_span=(0, 1), rtol=1e-4)
    assert control.cost(x0) == pytest.approx(c[200] ** 2 / 2 / rates[200], 1e-4)


def test_a_cost_that_rounding_hides_is_warned_of():
    control = regulator(-np.eye(2), B, C=[1, 1])
    with pytest.warns(ndre.AccuracyWarning, match="rounding"):
        control.cost([1, -1 + 1e-7])


def test_a_response_through_the_jumps_of_a_sampled_weight():
    times, levels = np.linspace(0, 6, 13), 1 + 30 * np.random.default_rng(0).random(13)
    Q = Varying.from_samples(times, levels[:, None, None] * np.eye(2), "previous")
    pieces, P, x = [], np.zeros(4), np.array([1.0, 0])
    tight = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-15, "dense_output": True}

    def riccati(t, P, level):
        P = P.reshape(2, 2)
        return (P @ B @ B.T @ P - A.T @ P - P @ A - level * np.eye(2)).ravel()

    for k in reversed(range(12)):
        pieces.append(run := solve_ivp(riccati, times[[k + 1, k]], P, args=(levels[k],), **tight))
        P = run.y[:, -1]
    for run in reversed(pieces):
        loop = lambda t, x, run=run: (A - B @ B.T @ run.sol(t).reshape(2, 2)) @ x  # noqa: E731
        x = solve_ivp(loop, run.t[[-1, 0]], x, **tight).y[:, -1]
    states = regulator(A, B, Q=Q, t_span=(0, 6)).simulate([1, 0], [6]).states
    assert error(states[0], x) < 1e-8


def in_single_precision(t):
    return float(np.float32(2 + np.sin(3 * t)))


def by_differences(t):
    def primitive(s):
        return 2 * s - np.cos(3 * s) / 3

    return (primitive(t + 1e-7) - primitive(t - 1e-7)) / 2e-7


@pytest.mark.parametrize("rate", [in_single_precision, by_differences])
def test_noise_is_refused_only_where_it_matters_and_with_a_tolerance_that_works(rate):
    problem, exponent = Problem(rate, 0, 0, 1), lambda t: 2 * t - np.cos(3 * t) / 3
    right = quad(lambda s: np.exp(exponent(s) - exponent(2)), 0, 2, epsabs=0, epsrel=1e-13)[0]
    assert ndre.solve(problem, (0, 2), rtol=1e-6).X[0][0, 0] == pytest.approx(right, 1e-6)
    with pytest.raises(ndre.ConvergenceError, match="A is too rough") as caught:
        ndre.solve(problem, (0, 2), rtol=1e-12)
    works = float(re.search(r"rtol = (\S+) can be met", str(caught.value))[1])
    assert works < 1e-6
    assert ndre.solve(problem, (0, 2), rtol=works).X[0][0, 0] == pytest.approx(right, works)


def test_single_precision_over_many_decades():
    sol = ndre.solve(Problem(1, 1, 0, lambda t: np.float32(np.exp(4 * t))), (0, 5), rtol=1e-6)
    assert sol.X[0][0, 0] == pytest.approx((np.exp(20) - np.exp(-10)) / 6, 1e-6)
    weights = {name: lambda t: np.float32(np.exp(-t)) for name in "QR"}
    control = regulator(0, 1, **weights, t_span=(0, 40), rtol=1e-5)
    assert control.gain(20).item() == pytest.approx((5**0.5 - 1) / 2, 1e-5)


@pytest.mark.parametrize("n", [30, 100])
def test_an_input_that_acts_through_a_penalty(n):
    K, C = 100 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)), np.arange(n)[None] / n
    b = -K[1:, :1]
    right = b.T @ la.solve_continuous_are(-K[1:, 1:], b, C[:, 1:].T @ C[:, 1:], 1)
    K[0, 0] = 1e25
    K = regulator(-sp.csr_array(K), 1e25 * np.eye(n, 1), C=C, rtol=1e-8).gain()
    assert error(K, np.c_[0, right]) < 1e-8


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("penalty", [1e16, 1e30])
def test_a_penalty_changes_neither_the_answer_nor_the_work(penalty, varies):
    n, f = 150, np.random.default_rng(0).random(152)
    rod = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n + 2, n + 2)).tocsr() * 100
    held = rod + sp.diags_array(np.r_[penalty, np.zeros(n), penalty])

    def solved(A, f):
        A = Varying([(lambda t: 1 + np.cos(2 * np.pi * t) / 2, A)]) if varies else A
        Q = LowRank(f, f)
        Q = Varying([(lambda t: 1 + np.cos(2 * np.pi * t) / 2, Q)]) if varies else Q
        return ndre.solve(Problem(A, A, 0, Q), (0, 1), rtol=1e-8)

    inner = rod[1:-1, 1:-1]
    right = by_eigenvectors(Problem(inner, inner, 0, LowRank(f[1:-1], f[1:-1])), [1])[0]
    sol, plain = solved(held, f), solved(inner, f[1:-1])
    assert error(sol.X[0], np.pad(right, 1)) < 1e-8
    assert sol.stats["attempts"] == 1 and sol.stats["solves"] <= 1.2 * plain.stats["solves"]


def test_a_pole_beside_a_penalty_is_found_once():
    """The first entry is tan t."""
    held, first = np.diag([0, 1e20]), LowRank([1.0, 0], [1.0, 0])
    sol = ndre.solve(Problem(held, held, first, first), (0, 2), on_failure="return")
    assert sol.stats["blow_up_time"] == pytest.approx(np.pi / 2) and sol.stats["attempts"] == 1


@pytest.mark.parametrize("product", [LowRank, np.outer])
def test_a_wide_prior_under_a_turning_sensor(product, tmp_path):
    """Without dynamics, P⁻¹ gathers ∫ c cᵀ, which is a Hilbert matrix for c = (1, t, t²)."""
    prior, times, powers = 1e12, [0.01, 0.1, 6], np.arange(3)
    problem = Problem(
        *np.zeros((2, 3, 3)), lambda t: product(-(t**powers), t**powers), 0, prior * np.eye(3)
    )
    sol = ndre.solve(problem, (0, 6), times, rtol=1e-8)
    ndre.save(tmp_path / "filter.h5", sol)
    for t in [*times, 0.03]:
        scales = t ** (powers + 0.5)
        right = la.inv(la.hilbert(3) + np.diag(scales**-2 / prior)) / np.outer(scales, scales)
        assert error(ndre.load_solution(tmp_path / "filter.h5")(t), right) < 1e-8
