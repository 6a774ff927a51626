"""Right answers for the accuracy family. Nothing here imports ndre.

The main one steps Radon's linear system with short exponentials: in 60 digits for a small equation,
by SciPy's expm for a medium one, and by a Taylor series for a tall one.
"""

import dataclasses
import decimal
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

EPS = np.finfo(float).eps


class Pole(NamedTuple):
    time: float


class Update(NamedTuple):
    """diag(d) + U Vᵀ."""

    d: np.ndarray
    U: np.ndarray
    V: np.ndarray

    @property
    def shape(self):
        return len(self.d), len(self.d)

    @property
    def T(self):
        return Update(self.d, self.V, self.U)

    def __matmul__(self, Z):
        return self.d[:, None] * Z + self.U @ (self.V.T @ Z)

    def toarray(self):
        return np.diag(self.d) + self.U @ self.V.T


def full(Z):
    return Z if isinstance(Z, np.ndarray) else Z.toarray()


@dataclasses.dataclass(frozen=True)
class Equation:
    """M X' N = -A X N - M X D + M X S X N + Q, where S, Q and X0 are pairs (L, R) for L Rᵀ."""

    A: object
    D: object
    S: tuple
    Q: tuple
    X0: tuple
    M: object = None
    N: object = None
    #: It is an LQR problem: D = Aᵀ, N = Mᵀ, S = -B Bᵀ, and Q and X0 are semidefinite.
    lqr: bool = False

    def jittered(self, rng):
        """With the last bits of the data changed."""

        def jitter(Z):
            if isinstance(Z, tuple):
                parts = [jitter(part) for part in Z]
                return Update(*parts) if isinstance(Z, Update) else tuple(parts)
            if sp.issparse(Z):
                Z = sp.csr_array(Z)
                return sp.csr_array((jitter(Z.data), Z.indices, Z.indptr), Z.shape)
            return None if Z is None else Z * (1 + EPS * rng.choice((-1, 1), Z.shape))

        names = "A", "D", "S", "Q", "X0", "M", "N"
        return Equation(*(jitter(getattr(self, name)) for name in names), self.lqr)

    def explicit(self):
        """A, D, F and G, with the mass matrices solved for."""
        A, D, (F, G) = self.A, self.D, self.Q
        if self.M is not None:
            A, F = (la.solve(full(self.M), full(Z)) for Z in (A, F))
        if self.N is not None:
            D, G = la.solve(full(self.N).T, full(D).T).T, la.solve(full(self.N).T, G)
        return A, D, F, G


def _size(Z):
    if isinstance(Z, Update):
        return np.abs(Z.d).max() + la.norm(Z.U) * la.norm(Z.V)
    return abs(Z).sum(axis=0).max()


def _decimals(Z):
    return np.vectorize(decimal.Decimal, otypes=[object])(Z) if Z.size else Z.astype(object)


def _divide(B, A):
    """B A⁻¹, and the sign of det A."""
    if A.dtype != object:
        if not A.size:
            return B, 1
        lu, pivots = la.lu_factor(A.T)
        swaps = np.count_nonzero(pivots != np.arange(len(A)))
        return la.lu_solve((lu, pivots), B.T).T, (-1) ** swaps * np.sign(np.diag(lu)).prod()
    Z, sign = np.hstack([A.T, B.T]), 1
    for k in range(len(A)):
        i = k + np.argmax(np.abs(Z[k:, k]))
        Z[[k, i]] = Z[[i, k]]
        sign *= (1 if i == k else -1) * (1 if Z[k, k] > 0 else -1)
        row = Z[k] / Z[k, k]
        Z -= np.outer(Z[:, k], row)
        Z[k] = row
    return Z[:, len(A) :].T, sign


class _Radon:
    """exp(hℋ) on blocks of columns."""

    def __init__(self, equation, precise, series):
        A, D, F, G = equation.explicit()
        (L, R), self.p, self.precise = equation.S, D.shape[0], precise
        S, Q = la.norm(L) * la.norm(R), la.norm(F) * la.norm(G)
        self.rate = max(_size(A), _size(D)) + (S * Q) ** 0.5
        # A power of two that makes S and Q of one size.
        unit = (Q / S) ** 0.5 if S and Q else Q / self.rate or (self.rate / S if S else 1)
        self.unit = 2.0 ** round(math.log2(unit))
        self.parts = A, D, L * self.unit, R, F / self.unit, G
        self.tall = series or A.shape[0] > 400
        if not self.tall:
            A, D, L, R, F, G = (self.cast(full(Z)) for Z in self.parts)
            zero = 0 * self.cast(np.ones(1))
            self.H = np.block([[D, zero - L @ R.T], [zero + F @ G.T, -A]])

    def cast(self, Z):
        return _decimals(Z) if self.precise else Z

    def exponential(self, h):
        if self.tall:
            return lambda Z: self._series(self._apply, h, Z, 40)
        if not self.precise:
            return la.expm(h * self.H).__matmul__
        halvings = max(0, math.ceil(math.log2(h * self.rate))) + 8
        h, P = decimal.Decimal(h) / 2**halvings, _decimals(np.eye(len(self.H)))
        P = self._series(self.H.__matmul__, h, P, 18)
        for _ in range(halvings):
            P = P @ P
        return P.__matmul__

    def _apply(self, Z):
        (A, D, L, R, F, G), top, bottom = self.parts, Z[: self.p], Z[self.p :]
        return np.vstack([D @ top - L @ (R.T @ bottom), F @ (G.T @ top) - A @ bottom])

    @staticmethod
    def _series(apply, h, Z, terms):
        term = Z
        for k in range(1, terms):
            term = apply(term) * (h / k)
            Z = Z + term
        return Z


def _advance(P, state):
    """One step of X = K + L G⁻¹ R, and whether det of Radon's denominator changed its sign."""
    K, L, G, R, sign = state
    p, one = K.shape[1], 1 + 0 * K[0, 0]
    Z = P(np.block([[np.eye(p, dtype=int) * one, np.zeros((p, len(G)), int) * one], [K, L]]))
    both, first = _divide(np.vstack([Z[p:, :p], R]), Z[:p, :p])
    K, R = both[: len(K)], both[len(K) :]
    G = G + R @ Z[:p, p:] if len(G) else G
    second = _divide(G[:0], G)[1]
    return (K, Z[p:, p:] - K @ Z[:p, p:], G, R, second), first * second * sign < 0


def _is_abrupt(P, K):
    """Whether K changes Radon's denominator so much that two poles could hide in the step."""
    p = K.shape[1]
    free, fed = (P(np.vstack(halves))[:p] for halves in ((np.eye(p), 0 * K), (np.zeros((p, p)), K)))
    change = la.solve(free, fed)
    return la.norm(change) > 0.5 and np.abs(la.eigvals(change)).max() > 0.5


def _march(exponential, state, t, h, poles, depth=0):
    """The state a step later, or a Pole, which is found by halving the step."""
    following, crossed = _advance(exponential(h), state)
    if not (crossed or (poles and _is_abrupt(exponential(h), state[0]))):
        return following
    if depth == 18:
        return Pole(t + h)
    for start in (t, t + h / 2):
        state = _march(exponential, state, start, h / 2, poles, depth + 1)
        if isinstance(state, Pole):
            break
    return state


def by_steps(equation, times, poles=False, series=False):
    """X at the times, or its first Pole. With `poles` it also looks for those that come in pairs.

    The `series` keeps the digits of the smallest entries, which expm does not.
    """
    with decimal.localcontext(prec=60):
        radon = _Radon(equation, sum(map(len, equation.Q)) <= 16 and not poles, series)
        L, R = (radon.cast(Z) for Z in (equation.X0[0] / radon.unit, equation.X0[1].T))
        K = radon.cast(np.zeros((len(L), R.shape[1])))
        if poles and len(R):
            K, L, R = L @ R, L[:, :0], R[:0]
        state, t, result = (K, L, radon.cast(np.eye(len(R))), R, 1), 0.0, []
        longest = (0.1 if poles and radon.p < 10 else 15 if radon.precise else 2) / radon.rate
        exponential = functools.cache(radon.exponential)
        for end in times:
            count = math.ceil((end - t) / longest)
            h = (end - t) / count
            for k in range(count):
                if equation.lqr:
                    state = _advance(exponential(h), state)[0]
                elif isinstance(state := _march(exponential, state, t + k * h, h, poles), Pole):
                    return state
            (K, L, G, R, _), t = state, end
            X = K + _divide(L, G)[0] @ R if len(G) else K
            result.append(X.astype(float) * radon.unit)
        return result


def by_long_run(equation, times):
    """The steady state of an equation whose slowest rate is about one or more."""
    return by_steps(equation, [40.0])


def by_newton(equation, times):
    """The attracting steady state: Laub's Schur method, then Newton with long residuals."""
    A, D, F, G = (full(Z) for Z in equation.explicit())
    (L, R), p = equation.S, len(D)
    S, Q = L @ R.T, F @ G.T
    unit = (la.norm(Q) / la.norm(S)) ** 0.5 if S.any() else 1.0
    X = np.zeros(Q.shape, np.longdouble)
    if S.any():
        H = np.block([[D, -S * unit], [Q / unit, -A]])
        cut = np.sort(la.eigvals(H).real)[-p - 1 :][:2].mean()
        Z = la.schur(H, sort=lambda real, imaginary: real > cut)[1]
        X += unit * la.solve(Z[:p, :p].T, Z[p:, :p].T).T
    a, d, f, g, left, right = (Z.astype(np.longdouble) for Z in (A, D, F, G, L, R))
    for _ in range(5):
        residual, Y = f @ g.T - a @ X - X @ d + (X @ left) @ (right.T @ X), X.astype(float)
        X += la.solve_sylvester(A - Y @ S, D - S @ Y, residual.astype(float))
    return [X.astype(float)]


def by_kleinman(equation, times):
    """A stable plant's steady state in extended precision. It never inverts the mass matrix."""
    data = -full(equation.D), full(equation.N), equation.S[1], equation.Q[0]
    A, E, B, C = (Z.astype(np.longdouble) for Z in data)
    X, previous = np.zeros_like(A), math.inf
    for _ in range(30):
        XE = X @ E
        K, half = B.T @ XE, A.T @ XE
        residual = (half + half.T - K.T @ K + C @ C.T).astype(float)
        inverse = la.inv((A - B @ K).astype(float))
        step = la.solve_continuous_lyapunov((data[1] @ inverse).T, -inverse.T @ residual @ inverse)
        X += (step + step.T) / 2
        if previous / 10 < (size := la.norm(step) / la.norm(X.astype(float))) < 1e-7:
            return [X]
        previous = size
    raise RuntimeError("Kleinman's iteration did not settle")


def by_pieces(equation, times, breaks, weights, on_inputs=False):
    """A small regulator with X0 = 0, whose Q is multiplied by weights[k] up to the time breaks[k].

    With `on_inputs` they multiply S instead. Times are times to go. Returns X at each, and the
    closed loop's state then, from a start of all ones at the last. The inverse of Radon's
    denominator carries that state across a step.
    """
    A, D, F, G = (full(Z) for Z in equation.explicit())
    n, S, Q = len(A), equation.S[0] @ equation.S[1].T, F @ G.T
    stops = np.union1d([0, *times], [t for t in breaks if t < times[-1]])
    X, found, transitions = np.zeros((n, n)), {}, []
    for start, end in zip(stops, stops[1:]):
        weight = weights[np.searchsorted(breaks, start, "right")]
        s, q = (weight, 1) if on_inputs else (1, weight)
        H = np.block([[D, -s * S], [q * Q, -A]])
        H, (units, _) = la.matrix_balance(H, permute=False, separate=True)
        count = math.ceil((end - start) * _size(H) / 3)
        P, transition = units[:, None] * la.expm((end - start) / count * H) / units, np.eye(n)
        for _ in range(count):
            Z = P[:, :n] + P[:, n:] @ X
            inverse = np.linalg.inv(Z[:n])
            X, transition = Z[n:] @ inverse, transition @ inverse
        found[end] = X
        transitions.append(transition)
    states = {times[-1]: (x := np.ones(n))}
    for t, transition in zip(stops[-2::-1], transitions[::-1]):
        states[t] = x = transition @ x
    return [found[t] for t in times], [states[t] for t in times]


def by_modes(equation, times):
    """The closed form for S = 0, where A and D have diagonal blocks of order one or two."""
    (a, P, P_inverse), (d, W, W_inverse) = _modes(equation.A), _modes(equation.D.T)
    rate = a[:, None] + d
    Q, X0 = ((P_inverse @ L) @ (W_inverse @ R).T for L, R in (equation.Q, equation.X0))
    result = []
    for t in times:
        if t == math.inf:
            Y = Q / rate
        else:
            safe = np.where(rate == 0, 1, rate)
            Y = np.exp(-rate * t) * X0 + np.where(rate == 0, t, -np.expm1(-rate * t) / safe) * Q
        result.append((W @ (P @ Y).T).T.real)
    return result


def _modes(A):
    A = sp.diags_array(A.d).tocsr() if isinstance(A, Update) else sp.csr_array(A)
    pairs = np.flatnonzero(A.diagonal(1))
    values = A.diagonal().astype(complex if len(pairs) else float)
    P, inverse = (sp.eye_array(len(values), dtype=values.dtype).tolil() for _ in range(2))
    for i in pairs:
        both = slice(i, i + 2)
        (a, b), (c, d) = A[both, both].toarray()
        root = np.sqrt(complex(((a - d) / 2) ** 2 + b * c)) * np.array([1, -1])
        values[both], vectors = (a + d) / 2 + root, np.array([[b, b], (d - a) / 2 + root])
        P[both, both], inverse[both, both] = vectors, la.inv(vectors)
    return values, P.tocsr(), inverse.tocsr()
