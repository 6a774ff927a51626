"""Right answers for control, from SciPy's ODE solver on the textbook's equations."""

import functools

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp

from oracles import banded, full


def at(Z, t):
    """The value of a constant or of a function of t, as a full matrix."""
    return np.atleast_2d(full(Z(t) if callable(Z) else Z)).astype(float)


def vector_at(Z, t):
    return at(Z, t).ravel()


def path(slope, start, breaks, floor=None):
    """t ↦ y(t) for y' = slope(t, y), from y = start at breaks[0]. It restarts at each break."""
    pieces, y = [], np.ravel(start).astype(float)
    for a, b in zip(breaks, breaks[1:]):
        inside = sorted([a + 1e-13 * (b - a), b - 1e-13 * (b - a)])

        def rhs(t, y, inside=inside):
            return np.ravel(slope(np.clip(t, *inside), y.reshape(np.shape(start))))

        tiny = 1e-14 * (np.abs(y).max() or np.abs(rhs(a, y)).max() * abs(b - a) or 1e-3)
        run = solve_ivp(rhs, (a, b), y, "DOP853", rtol=3e-13, atol=floor or tiny, dense_output=True)
        assert run.success, run.message
        pieces.append((min(a, b), max(a, b), run.sol))
        y = run.y[:, -1]
    return lambda t: next(f for a, b, f in pieces if a <= t <= b)(t).reshape(np.shape(start))


class Optimum:
    """The optimal control of E x' = A x + B u + w, by one more state that is fixed at 1.

    With z = (x, 1), the running cost is zᵀ Q z + 2 zᵀ N u + uᵀ R u. `data(t)` gives A, B, Q, R and
    N in those terms, with E solved for.
    """

    def __init__(self, data, terminal, breaks):
        self.data, self.breaks = functools.lru_cache(2)(data), breaks
        self.P = path(self._slope, terminal, breaks[::-1])

    @classmethod
    def of(cls, breaks, A, B, C=None, Q=None, R=None, N=None, E=None, terminal=None, **signals):
        n, m = at(B, breaks[0]).shape
        eye, end = np.eye(n), breaks[-1]
        E, R = eye if E is None else E, np.eye(m) if R is None else R

        def data(t):
            w = vector_at(signals.get("disturbance", np.zeros(n)), t)
            Aw, Bt = (la.solve(at(E, t), Z) for Z in (np.c_[at(A, t), w], at(B, t)))
            H = eye if C is None else at(C, t)
            H = np.c_[H, -vector_at(signals.get("reference", np.zeros(len(H))), t)]
            cross = np.zeros((n, m)) if N is None else at(N, t)
            cross = H.T @ cross if C is None else np.r_[cross, np.zeros((1, m))]
            weight = H.T @ at(Q, t) @ H if C is None else H.T @ H
            return (
                np.r_[Aw, np.zeros((1, n + 1))],
                np.r_[Bt, np.zeros((1, m))],
                weight,
                at(R, t),
                cross,
            )

        miss = at(E, end) @ np.c_[eye, -np.asarray(signals.get("target", np.zeros(n)))]
        return cls(data, miss.T @ at(0 * eye if terminal is None else terminal, end) @ miss, breaks)

    def _feedback(self, t, P):
        _, B, _, R, N = self.data(t)
        return la.solve(R, B.T @ P + N.T)

    def _slope(self, t, P):
        (A, _, Q, R, _), K = self.data(t), self._feedback(t, P)
        return -(A.T @ P + P @ A + Q - K.T @ R @ K)

    def gain(self, t):
        return self._feedback(t, self.P(t))[:, :-1]

    def feedforward(self, t):
        return -self._feedback(t, self.P(t))[:, -1]

    def cost(self, x0, t=None):
        z = np.r_[x0, 1]
        return z @ self.P(self.breaks[0] if t is None else t) @ z

    def simulate(self, x0, times):
        def slope(t, z):
            A, B, *_ = self.data(t)
            return (A - B @ self._feedback(t, self.P(t))) @ z

        z = path(slope, np.r_[x0, 1], self.breaks)
        inputs = [-self._feedback(t, self.P(t)) @ z(t) for t in times]
        return np.array([z(t)[:-1] for t in times]), np.array(inputs)


class Filter:
    """The Kalman–Bucy filter of E x' = A x + G w and y = C x + v."""

    def __init__(self, breaks, A, C, W, V, G=None, E=None, prior=None):
        eye = np.eye(len(at(A, breaks[0])))
        self.A, self.C, self.V, self.E, self.breaks = A, C, V, eye if E is None else E, breaks

        def slope(t, P):
            At, Gt = (la.solve(at(self.E, t), at(Z, t)) for Z in (A, eye if G is None else G))
            L = self._gain(t, P)
            return At @ P + P @ At.T + Gt @ at(W, t) @ Gt.T - L @ at(V, t) @ L.T

        self.covariance = path(slope, 0 * eye if prior is None else full(prior), breaks)

    def _gain(self, t, P):
        return P @ at(self.C, t).T @ la.inv(at(self.V, t))

    def gain(self, t):
        return at(self.E, t) @ self._gain(t, self.covariance(t))

    def estimate(self, y, x0, times, breaks=None):
        def slope(t, x):
            innovation = vector_at(y, t) - at(self.C, t) @ x
            return la.solve(at(self.E, t), at(self.A, t) @ x + self.gain(t) @ innovation)

        x = path(slope, x0, self.breaks if breaks is None else breaks)
        return np.array([x(t) for t in times])


def random_plant(n, mass=False, inputs=2, outputs=3, seed=0):
    """Sparse and nonsymmetric, with one unstable mode."""
    rng = np.random.default_rng([n, seed])
    A = -banded(rng, n) + sp.diags_array(np.r_[5.0, np.zeros(n - 1)])
    B, C = rng.standard_normal((n, inputs)), rng.standard_normal((outputs, n))
    return {"A": A.tocsr(), "B": B, "C": C / n**0.25, "E": banded(rng, n) / 3 if mass else None}


def worst(found, right):
    """The largest error of a row, relative to the largest row."""
    found, right = (np.reshape(Z, (len(Z), -1)) for Z in (found, right))
    return la.norm(found - right, axis=1).max() / la.norm(right, axis=1).max()


def least_gamma_by_bisection(is_feasible, low=1e-3, high=1e3, rtol=1e-9):
    assert is_feasible(high) and not is_feasible(low)
    while high > low * (1 + rtol):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if is_feasible(middle) else (middle, high)
    return high


def has_saddle_point(A, B, G, Q, gamma, horizon=None, terminal=None, steps=200):
    """From the Hamiltonian: its stable subspace, or the sign of det U in Radon's linear system."""
    n, S = len(A), G @ G.T / gamma**2 - B @ B.T
    H = np.block([[A, S], [-Q, -A.T]])
    if horizon is None:
        values, vectors = la.eig(H)
        if abs(values.real).min() < 1e-7:
            return False
        stable = vectors[:, values.real < 0]
        X = la.solve(stable[:n].T, stable[n:].T).real
        return la.eigvalsh(X + X.T).min() > -1e-8 * la.norm(X)
    step, X = la.expm(-H * horizon / steps), 0 * A if terminal is None else terminal
    for _ in range(steps):
        U, V = np.split(step[:, :n] + step[:, n:] @ X, 2)
        if not np.linalg.det(U) > 0:
            return False
        X = np.linalg.solve(U.T, V.T).T
    return True


class Equilibrium:
    """The open-loop Nash equilibrium, from the players' coupled equations as they stand."""

    def __init__(self, breaks, A, B, Q, R, terminal):
        self.A, self.B, self.Q, self.R, self.terminal, self.breaks = A, B, Q, R, terminal, breaks

        def slope(t, Ps):
            loop = self._loop(t, Ps)
            return [-(at(A, t).T @ P + P @ loop + at(Qi, t)) for P, Qi in zip(Ps, Q)]

        self.P = path(slope, np.array(terminal), breaks[::-1])

    def _gains(self, t, Ps):
        return [la.solve(at(R, t), at(B, t).T @ P) for B, R, P in zip(self.B, self.R, Ps)]

    def _loop(self, t, Ps):
        return at(self.A, t) - sum(at(B, t) @ K for B, K in zip(self.B, self._gains(t, Ps)))

    def gain(self, t):
        return self._gains(t, self.P(t))

    def states(self, x0):
        return path(lambda t, x: self._loop(t, self.P(t)) @ x, x0, self.breaks)

    def cost(self, x0):
        states = self.states(x0)

        def rates(t, _):
            x = states(t)
            us = [K @ x for K in self.gain(t)]
            return [x @ at(Q, t) @ x + u @ at(R, t) @ u for Q, R, u in zip(self.Q, self.R, us)]

        end = self.breaks[-1]
        final = [states(end) @ F @ states(end) for F in self.terminal]
        return path(rates, np.zeros(len(final)), self.breaks)(end) + final
