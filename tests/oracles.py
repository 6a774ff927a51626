"""Answers that share no code with the solvers, and the seeded problems they are asked about."""

from unittest import mock

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import ndre


def without_dense_fallback():
    """The default then keeps to its projection, as it has to on a problem of order above 2000."""
    return mock.patch("ndre.methods.default.can_fall_back", lambda task: False)


def full(Z):
    return Z.toarray() if hasattr(Z, "toarray") else np.asarray(Z)


def matrices(problem):
    """A, D, S, Q and X0 as arrays, with the mass matrices solved for."""
    A, D, S, Q, X0 = (full(getattr(problem, name)) for name in ("A", "D", "S", "Q", "X0"))
    if problem.M is not None:
        A, Q = la.solve(full(problem.M), A), la.solve(full(problem.M), Q)
    if problem.N is not None:
        D, Q = la.solve(full(problem.N).T, D.T).T, la.solve(full(problem.N).T, Q.T).T
    return A, D, S, Q, X0


def by_ode(problem, times, t0=0.0, structured=False):
    """X at the times, by SciPy's eighth-order Runge-Kutta method."""
    A, D, S, Q, X0 = matrices(problem)

    def times_matrix(Z, X):
        return Z.d[:, None] * X + Z.U @ (Z.V.T @ X) if hasattr(Z, "d") else Z @ X

    def rhs(t, x):
        X = x.reshape(X0.shape)
        if structured:
            linear = times_matrix(problem.A, X) + times_matrix(problem.D.T, X.T).T
            return (Q - linear + np.linalg.multi_dot([X, S, X])).ravel()
        return (Q - A @ X - X @ D + X @ S @ X).ravel()

    values, x = [], X0.ravel()
    for t in times:
        if t != t0:
            run = solve_ivp(rhs, (t0, t), x, "DOP853", [t], rtol=1e-13, atol=1e-18)
            assert run.success
            x, t0 = run.y[:, -1], t
        values.append(x.reshape(X0.shape))
    return values


def by_eigenvectors(problem, times):
    """X at the times for S = 0, in closed form. A and D have to diagonalise well."""
    A, D, S, Q, X0 = matrices(problem)
    assert not S.any()
    (a, P), (d, R) = (la.eigh(Z) if np.array_equal(Z, Z.T) else la.eig(Z) for Z in (A, D))
    a, d = (np.where(abs(z) < 1e-14 * abs(z).max(), 0, z) for z in (a, d))
    rate, Q, X0, back = a[:, None] + d, la.solve(P, Q) @ R, la.solve(P, X0) @ R, la.inv(R)
    safe = np.where(rate == 0, 1, rate)
    growth = [np.where(rate == 0, t, -np.expm1(-rate * t) / safe) for t in times]
    return [(P @ (np.exp(-rate * t) * X0 + g * Q) @ back).real for t, g in zip(times, growth)]


def first_pole(problem, end, samples=4000):
    """The first sign change of det Y in Radon's linear system, on a fine grid."""
    A, D, S, Q, X = matrices(problem)
    P, p = la.expm(np.block([[D, -S], [Q, -A]]) * end / samples), len(D)
    for k in range(samples):
        Z = P[:, :p] + P[:, p:] @ X
        if np.linalg.det(Z[:p]) <= 0:
            return (k + 0.5) * end / samples
        X = np.linalg.solve(Z[:p].T, Z[p:].T).T
    return None


def error(X, exact):
    return np.linalg.norm(full(X) - full(exact)) / np.linalg.norm(full(exact))


def lowrank(rng, n, p, rank, size=1.0):
    left, right = rng.standard_normal((n, rank)), rng.standard_normal((p, rank))
    return ndre.LowRank(size * left / n**0.5, right / p**0.5)


def banded(rng, n, diagonal=3.0):
    bands = [rng.uniform(-1, 0.5, n - 1), diagonal + rng.random(n), rng.uniform(-1, 0, n - 2)]
    return sp.diags_array(bands, offsets=[-1, 0, 2]).tocsr()


def rectangular(n=30, p=21, seed=0, mass=False):
    """Sparse and nonsymmetric, with X0 ≠ 0."""
    rng = np.random.default_rng(seed)
    terms = lowrank(rng, p, n, 3), lowrank(rng, n, p, 2, 3.0), lowrank(rng, n, p, 1)
    A, D = banded(rng, n), banded(rng, p)
    masses = (banded(rng, n) / 3, banded(rng, p) / 3) if mass else ()
    return ndre.Problem(A, D, *terms, *masses)


def convection_diffusion(m, wind, diffusion=1.0):
    """Central differences on an m×m grid of the unit square."""
    h = 1 / (m + 1)
    second = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m)) * diffusion / h**2
    first = sp.diags_array([-1.0, 1], offsets=[-1, 1], shape=(m, m)) / (2 * h)
    return sp.kronsum(second + wind[0] * first, second + wind[1] * first).tocsr()


def oscillators(rng, count, damping, top=30.0):
    frequencies = rng.uniform(1, top, count)
    return sp.block_diag([[[damping * w, w], [-w, damping * w]] for w in frequencies]).tocsr()


def neumann(n):
    """A singular Laplacian."""
    middle = np.r_[1, np.full(n - 2, 2.0), 1]
    return sp.diags_array([-np.ones(n - 1), middle, -np.ones(n - 1)], offsets=[-1, 0, 1]).tocsr()


class Own(ndre.Operator):
    """A user's operator, with no more than it has to have."""

    def __init__(self, matrix):
        self.matrix, self.shape = sp.csc_array(matrix), matrix.shape

    def __matmul__(self, B):
        return self.matrix @ B

    @property
    def T(self):
        return type(self)(self.matrix.T)

    def solver(self, shift=0.0):
        return splu(sp.csc_array(self.matrix + shift * sp.eye_array(self.shape[0]))).solve


class OwnWithMass(Own):
    def solver_with_mass(self, shift, M):
        return splu(sp.csc_array(self.matrix + shift * M)).solve
