"""Complex coefficients, on each route. The oracles work in complex arithmetic.

The form `complex_phases` makes any other kind complex too, though with its real eigenvalues.
"""

import math

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import ndre
from cases import INF, Case, between, kind, order, rod, varying_kind
from kinds_varying import in_moving_frame, paced
from oracles import banded
from reference import Equation, Update, full

# These forms rewrite a problem by real formulas.
REAL_ONLY = ("regulator", "shifted", "huge_entry", "regrouped")
REAL_ONLY += tuple(f"padded_{n}" for n in (64, 65, 1000, 1001, 2000, 2001))


def by_radon(e, times):
    """Radon's linear system in short steps, by expm or, for a tall X, by its Taylor series."""
    (A, D, F, G), (L, R), p = e.explicit(), e.S, e.D.shape[0]
    is_tall = isinstance(A, Update)
    sizes = abs(A.d).max() + la.norm(A.U) * la.norm(A.V) if is_tall else la.norm(full(A), 1)
    rate = max(sizes, la.norm(full(D), 1)) + math.prod(map(la.norm, (L, R, F, G))) ** 0.5

    def hamiltonian(Z):
        return np.vstack([D @ Z[:p] - L @ (R.T @ Z[p:]), F @ (G.T @ Z[:p]) - A @ Z[p:]])

    def series(h, Z):
        term = Z
        for k in range(1, 22):
            Z = Z + (term := hamiltonian(term) * (h / k))
        return Z

    H = None if is_tall else hamiltonian(np.eye(len(F) + p))
    X, t, result = e.X0[0] @ e.X0[1].T, 0.0, []
    for end in np.minimum(times, 40):  # the steady kinds decay at a rate of one or more
        count = math.ceil((end - t) * rate)
        h = (end - t) / count
        step = (lambda Z, h=h: series(h, Z)) if is_tall else la.expm(h * H).__matmul__
        for _ in range(count):
            Z = step(np.vstack([np.eye(p), X]))
            X = la.solve(Z[:p].T, Z[p:].T).T
        t = end
        result.append(X)
    return result


def normal(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / (2 * shape[0]) ** 0.5


def complex_case(rng, A, D, horizon, feedback=1.0, **masses):
    n, p = A.shape[0], D.shape[0]
    S, Q = (feedback * normal(rng, p, 2), normal(rng, n, 2)), (normal(rng, n, 2), normal(rng, p, 2))
    X0 = tuple(normal(rng, k, 1)[:, : int(horizon < INF)] for k in (n, p))
    return Case(Equation(A, D, S, Q, X0, **masses), horizon, by_radon, unsuited=REAL_ONLY)


def damped_waves(rng, n):
    """Sparse, with eigenvalues in the right half-plane that have no conjugate partners."""
    frequencies = sp.diags_array(rng.uniform(-0.3, 1, n) * between(rng, 0.3, 20))
    return (
        banded(rng, n)
        + rod(n, between(rng, 1, 30)) * np.exp(1j * rng.uniform(-1, 1))
        + 1j * frequencies
    )


@kind
def complex_small(rng):
    """Complex solutions have no poles on the axis, but these pass many."""
    n, p = rng.integers(1, 7, 2)
    return complex_case(rng, normal(rng, n, n), normal(rng, p, p), between(rng, 0.3, 10), 3.0)


@kind
def complex_near_pole(rng):
    """x' = 1 + x², from a start that puts its poles just off the axis, and mixed with others."""
    n, gap = int(rng.integers(1, 5)), between(rng, 1e-5, 1e-1)
    P, R = (la.qr(normal(rng, n, n))[0] for _ in range(2))
    angles = rng.uniform(-1, 1, n) + 1j * np.r_[gap, rng.uniform(0.3, 1, n - 1)]
    zero = np.zeros((n, n))
    e = Equation(zero, zero, (R.conj(), P.conj()), (P, R), (P * np.tan(angles), R))
    return Case(e, rng.uniform(3, 6), by_radon, unsuited=REAL_ONLY)


@kind
def complex_sparse(rng, horizon=None):
    n, p = order(rng), int(rng.integers(5, 70))
    masses = {"M": banded(rng, n) / 3 + 0.2j * rod(n, 1), "N": banded(rng, p) / (3 + 1j)}
    A, D, horizon = damped_waves(rng, n), damped_waves(rng, p), horizon or between(rng, 0.03, 3)
    return complex_case(
        rng, A, D, horizon, **masses if rng.random() < 0.4 and horizon < INF else {}
    )


@kind
def complex_steady(rng):
    return complex_sparse(rng, INF)


@kind
def complex_products_only(rng):
    return complex_sparse(rng).replace(products_only=True)


@kind
def complex_structured(rng):
    """A real diagonal is compressed, and a complex one is not."""
    n, p = int(rng.integers(1250, 1600)), int(rng.integers(2, 6))
    d = between(rng, 1, 20, n) * (1 if rng.random() < 0.7 else np.exp(0.5j * rng.random(n)))
    A, D = Update(d, normal(rng, n, 1), normal(rng, n, 1)), normal(rng, p, p) + 2 * np.eye(p)
    e = complex_case(rng, A, D, horizon := between(rng, 0.01, 3)).equation
    S, Q = (tuple(Z[:, :1] for Z in pair) for pair in (e.S, e.Q))
    return Case(Equation(A, D, S, Q, e.X0), horizon, by_radon, unsuited=REAL_ONLY)


@kind
def complex_named_method(rng):
    space = (ndre.ExtendedKrylov(), ndre.BlockKrylov(), ndre.RationalKrylov())[rng.integers(3)]
    return complex_sparse(rng).replace(method=ndre.Projection(space, ndre.Doubling()))


@varying_kind
def complex_paced(rng):
    return paced((complex_near_pole, complex_small, complex_sparse)[rng.integers(3)](rng), rng)


@varying_kind
def complex_moving_frame(rng):
    n, p = order(rng) if rng.random() < 0.5 else 12, int(rng.integers(2, 12))
    case = complex_case(rng, damped_waves(rng, n), damped_waves(rng, p), between(rng, 0.3, 2))
    return in_moving_frame(case, rng)
