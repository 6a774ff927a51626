"""The evidence for docs/departures.md that no other test gives."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

import ndre
from oracles import by_ode, error, full, matrices, rectangular

PROBLEM = rectangular(12, 9)
A, D, S, Q, X0 = matrices(PROBLEM)


def f(X):
    return Q - A @ X - X @ D + X @ S @ X


def test_the_printed_rosenbrock_stages_are_unstable():
    h, gamma, Y = 0.05, 1 + 0.5**0.5, X0
    left, right = (gamma * Z - np.eye(len(Z)) / (2 * h) for Z in (A, D))
    for _ in range(3):
        H1 = la.solve_sylvester(left, right, -f(Y))
        Y = Y + 1.5 * H1 + 0.5 * la.solve_sylvester(left, right, 2 / h * H1 - f(Y + H1))
    ours = ndre.solve(PROBLEM, (0, 3 * h), method=ndre.Dense(ndre.Rosenbrock(h))).X[0]
    exact = by_ode(PROBLEM, [3 * h])[0]
    assert error(Y, exact) > 1 and error(ours, exact) < 0.1


def test_the_residual_is_a_maximum_in_the_2_norm_only():
    method = ndre.Projection(ndre.BlockKrylov(2), ndre.Doubling())
    sol = ndre.solve(PROBLEM, (0, 1), method=method, on_failure="return")
    X, (DA, DD) = full(sol.X[0]), ndre.bounds.perturbations(PROBLEM, sol)
    R, parts = full(sol.X_dot[0]) - f(X), (full(DA) @ X, X @ full(DD))
    assert la.norm(R, 2) == pytest.approx(max(la.norm(part, 2) for part in parts))
    assert la.norm(R) == pytest.approx(np.hypot(*map(la.norm, parts)))
    assert la.norm(R) > 1.01 * max(map(la.norm, parts))


def test_the_rearranged_transport_equation():
    p = ndre.problems.transport(5, 0.5, 0.3)
    A, D, S, Q, _ = matrices(p)
    X, q = np.random.default_rng(0).random((5, 5)), p.weights / (2 * p.nodes)
    decay = 1 / (0.5 * 1.3 * p.nodes[:, None]) + 1 / (0.5 * 0.7 * p.nodes)
    assert_allclose(Q - A @ X - X @ D + X @ S @ X, np.outer(1 + X @ q, 1 + q @ X) - decay * X)
