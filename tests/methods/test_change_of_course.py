"""The default leaves a projection that is heading for the full space."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import ndre
from oracles import by_eigenvectors, convection_diffusion, error, oscillators

M = 70
A = sp.block_diag([[[0, w], [-w, -0.01 * w]] for w in np.linspace(1, 40, M)], format="csr")
B, C = np.random.default_rng(0).standard_normal((2, 2 * M, 2))
RINGING = ndre.problems.lqr(A, B, C=C.T)


def test_over_a_finite_horizon():
    rows = []
    sol = ndre.solve(RINGING, (0, 2), callback=rows.append)
    assert sol.stats["changed_course"] and sol.stats["path"] == "dense"
    assert [row["dimension"] > M for row in rows] == [False] * (len(rows) - 1) + [True]
    H = np.block([[-A.toarray(), B @ B.T], [C @ C.T, A.toarray().T]])
    X, step = np.zeros((2 * M, 2 * M)), la.expm(H / 20)
    for _ in range(40):
        U, Z = np.split(step @ np.vstack([np.eye(2 * M), X]), 2)
        X = la.solve(U.T, Z.T).T
    assert error(sol.X[0], X) < 1e-10


def test_to_a_steady_state():
    sol = ndre.steady_state(RINGING)
    assert sol.stats["changed_course"] and sol.stats["stable"]
    assert error(sol.X[0], la.solve_continuous_are(A.toarray(), B, C @ C.T, np.eye(2))) < 1e-10


@pytest.mark.parametrize("rtol", [1e-6, 1e-13])
def test_not_where_the_rank_is_low(rtol):
    ones = np.ones((400, 1))
    problem = ndre.problems.lqr(-convection_diffusion(20, (5, 3)), ones, C=ones.T)
    assert ndre.solve(problem, (0, 1), rtol=rtol).stats["path"] == "general"


def test_not_without_the_memory(monkeypatch):
    monkeypatch.setattr("ndre.reductions.full_matrices.memory_limit", lambda: 1e6)
    assert ndre.steady_state(RINGING).stats["path"] == "general"


def test_not_if_a_projection_was_asked_for():
    method = ndre.Projection(ndre.RationalKrylov(), ndre.Doubling())
    assert "changed_course" not in ndre.steady_state(RINGING, method=method).stats


def test_with_varying_coefficients_too():
    """A factor of 1 + cos(2πt)/2 on every term leaves X(2) as it is."""
    rng = np.random.default_rng(0)
    p = ndre.Problem(oscillators(rng, 40, 1e-3, 90), 0.1, 0, rng.standard_normal(80))
    pace = lambda t: 1 + np.cos(2 * np.pi * t) / 2  # noqa: E731
    A, D, Q = (ndre.Varying([(pace, Z)]) for Z in (p.A, p.D, p.Q))
    sol = ndre.solve(ndre.Problem(A, D, 0, Q), (0, 2), rtol=1e-6)
    assert sol.stats["changed_course"] and error(sol.X[0], by_eigenvectors(p, [2])[0]) < 1e-6
