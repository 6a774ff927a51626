"""Descriptor systems for the tests, and the ordinary plants that stand for them in the oracles."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from control_oracles import Optimum, at
from oracles import banded, full


def index_one(n, constraints, seed=0):
    """A and E, with n differential states and one unstable mode."""
    rng = np.random.default_rng([n, seed])
    A11 = -banded(rng, n) + sp.diags_array(np.r_[5.0, np.zeros(n - 1)])
    A12, A21 = (_coupling(rng, n, constraints) / 2 for _ in range(2))
    A = sp.block_array([[A11, A12], [A21.T, banded(rng, constraints)]], format="csr")
    return A, sp.block_diag([banded(rng, n) / 3, sp.csr_array((constraints,) * 2)], format="csr")


def index_two(n, constraints, seed=0):
    """Like `index_one`, with a gradient that is not the transpose of the divergence."""
    rng = np.random.default_rng([n, seed])
    A11 = -banded(rng, n) + sp.diags_array(np.r_[5.0, np.zeros(n - 1)])
    G = sp.eye_array(n, constraints, k=constraints - n) * 3 + _coupling(rng, n, constraints) / 2
    H = (G + _coupling(rng, n, constraints) / 5).T
    A = sp.block_array([[A11, G], [H, None]], format="csr")
    return A, sp.block_diag([banded(rng, n) / 3, sp.csr_array((constraints,) * 2)], format="csr")


def _coupling(rng, n, constraints):
    places = rng.integers(n, size=2 * constraints), np.tile(np.arange(constraints), 2)
    return sp.csr_array((rng.uniform(-1, 1, 2 * constraints), places), (n, constraints))


class Ordinary(NamedTuple):
    """z' = A z + `inputs` b and x = `states` z + `direct` b, with z = `coordinates` x."""

    A: np.ndarray
    inputs: np.ndarray
    states: np.ndarray
    direct: np.ndarray
    coordinates: np.ndarray

    @classmethod
    def of(cls, A, E):
        """From the pencil's finite eigenvalues, by the QZ algorithm, which knows of no blocks."""
        A, E = full(A), full(E)

        def finite_subspace(A, E):
            *_, alpha, beta, _, Z = la.ordqz(A, E, sort=lambda a, b: abs(a) < 1e5 * abs(b))
            return Z[:, : np.count_nonzero(abs(alpha) < 1e5 * abs(beta))]

        T, L = finite_subspace(A, E), finite_subspace(A.T, E.T)
        inputs = la.solve(L.T @ E @ T, L.T)
        direct = -la.solve(A, np.eye(len(A)) - E @ T @ inputs)
        return cls(inputs @ A @ T, inputs, T, direct, inputs @ E)


def shuffled(make, n, constraints, seed=0):
    """A plant in random orders of its equations and of its states, and the algebraic ones of both.

    Its outputs see the algebraic states, and with index 1 its inputs drive them.
    """
    (A, E), rng = make(n, constraints, seed), np.random.default_rng(1 + seed)
    rows, columns = rng.permutation(n + constraints), rng.permutation(n + constraints)
    B, C = rng.standard_normal((n + constraints, 2)), rng.standard_normal((3, n + constraints))
    B[n:] *= make is index_one
    p = {"A": A[rows][:, columns], "B": B[rows], "C": C[:, columns] / n**0.25}
    return p | {"E": E[rows][:, columns]}, rows >= n, columns >= n


def optimum(p, R, breaks, reference=(0, 0, 0), disturbance=None, terminal=None, target=None):
    """The oracle, for the cost ‖C x - r‖² + uᵀR u, and the ordinary plant at a time."""
    n, base = len(p["B"]), Ordinary.of(at(p["A"], breaks[0]), p["E"])
    k = len(base.A)

    @functools.lru_cache(4)
    def ordinary(t):
        if not callable(p["A"]):
            return base
        o = Ordinary.of(at(p["A"], t), p["E"])
        S = base.coordinates @ o.states  # to the same z at all times
        Si = la.inv(S)
        return Ordinary(S @ o.A @ Si, S @ o.inputs, o.states @ Si, o.direct, base.coordinates)

    def data(t):
        o, w = ordinary(t), np.zeros(n) if disturbance is None else at(disturbance, t).ravel()
        H = np.c_[p["C"] @ o.states, p["C"] @ o.direct @ w - at(reference, t).ravel()]
        A, D = np.r_[np.c_[o.A, o.inputs @ w], np.zeros((1, k + 1))], p["C"] @ o.direct @ p["B"]
        return A, np.r_[o.inputs @ p["B"], [[0, 0]]], H.T @ H, R + D.T @ D, H.T @ D

    miss = p["E"] @ np.c_[ordinary(breaks[-1]).states, np.zeros(n) if target is None else -target]
    return Optimum(
        data, miss.T @ (0 * miss if terminal is None else terminal @ miss), breaks
    ), ordinary
