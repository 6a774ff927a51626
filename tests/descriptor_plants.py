"""Descriptor systems for the tests, and the ordinary plants that stand for them in the oracles."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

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
