"""A guess at a regulator's steady state in a few doublings, and a solver for its corrections.

The Cayley transform of ℋ with the shift γ has ℋ's invariant subspaces, so its flow map has the
equation's own limit, and γ can be a typical rate in place of the fastest (Chu, Fan and Lin, Linear
Algebra and its Applications 396, 2005). These long steps can lose digits. So the closed loop is
proved stable by Smith's doubling, which also solves its Lyapunov equation for Newton's method.
"""

import math
from typing import NamedTuple

import numpy as np

from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import EPS, TINY, Array
from ndre.linalg.doubledouble import plus_diagonal
from ndre.linalg.lowrank import frobenius
from ndre.linalg.operators import Solver

# Largest number of doublings, enough for a mode that decays a million times more slowly than γ. A
# slower one is too near the imaginary axis for this method.
_MOST_DOUBLINGS = 24
# Norm of the flow map's propagator E at which doubling ends. The relative error of the root is then
# its square.
_ROOT_PROPAGATOR_NORM = 1e-7
# Norm of the propagator at which Smith's doubling ends. The relative error of a Newton correction
# is then its square.
_CORRECTION_PROPAGATOR_NORM = 1e-2
# Largest effect of Q's rounding on the dual closed loop, relative to its slowest rate. At one,
# rounding could be all that the cost sees of a growing mode.
_LARGEST_ROUNDING_EFFECT = 1e-3


class Guess(NamedTuple):
    """A stabilising Y near the limit from zero.

    Attributes
    ----------
    correct : callable
        Newton's correction for a residual, or for each of a stack of them.
    decay : float
        A tenth or so of the closed loop's slowest rate.
    """

    Y: Array
    correct: Solver
    decay: float
    doublings: int


def cayley_guess(problem: SmallProblem) -> Guess | None:
    """A guess at the root of a semidefinite equation.

    None unless the plant is clearly stabilisable and detectable.
    """
    H, n = problem.hamiltonian(), len(problem.A)
    # Between the geometric and the quadratic mean of the rates, neither of which depends on units.
    typical = math.exp(np.linalg.slogdet(H)[1] / len(H))
    gamma = math.sqrt(typical * max(typical, math.sqrt(abs(np.vdot(H, H.T)) / len(H))))
    if not 0 < gamma < math.inf:
        return None
    H[n:] *= -1
    try:
        P = 2 * gamma * np.linalg.inv(plus_diagonal(H, gamma))
        if (limit := _limit(plus_diagonal(-P[:n, :n]), P[:n, n:], P[n:, :n])) is None:
            return None
        J, K, doublings = limit
        decay = gamma / 2**doublings
        correct = _lyapunov_solver(problem.A - K @ problem.S, gamma)
        if correct is None or not _is_detectable(problem, J, K, gamma, decay):
            return None
    except np.linalg.LinAlgError:
        return None
    return Guess(K, correct, decay, doublings)


def _limit(E: Array, J: Array, K: Array) -> tuple[Array, Array, int] | None:
    """Double a symmetric flow map until E has decayed; return J, K and the number of doublings.

    None if E does not decay. The steps are too long for `FlowMap`.
    """
    n, identity = len(E), np.eye(len(E))
    for doublings in range(1, _MOST_DOUBLINGS + 1):
        Z = np.linalg.solve(identity - J @ K, np.concatenate([E, J], axis=1))
        EZ = E @ Z
        E, J, K = EZ[:, :n], J + EZ[:, n:] @ E.T, K + E.T @ (K @ Z[:, :n])
        if not _ROOT_PROPAGATOR_NORM < (size := frobenius(E)) < math.inf:
            return ((J + J.T) / 2, (K + K.T) / 2, doublings) if size < 1 else None
    return None


def _is_detectable(problem: SmallProblem, J: Array, K: Array, gamma: float, decay: float) -> bool:
    """Whether the cost sees every growing mode by more than rounding.

    Rounding can show the cost a growing mode that it does not see, and so change the root. -J
    solves the dual equation, and is huge along such a mode. Q's last bits must hardly move the dual
    closed loop, in the given units or in those of K, and that loop has to be stable.
    """
    Q, units = problem.Q, K.diagonal() + TINY
    traces = J.diagonal() @ units, Q.diagonal() @ (1 / units)
    sensitivity = min(frobenius(J) * frobenius(Q), abs(float(traces[0] * traces[1])))
    above_rounding = EPS * sensitivity < _LARGEST_ROUNDING_EFFECT * decay
    return above_rounding and _lyapunov_solver(problem.D - J @ Q, gamma) is not None


def _lyapunov_solver(A: Array, gamma: float) -> Solver | None:
    """A function that solves A H + H Aᵀ = C for H; None unless -A is shown to be stable."""
    inverse = np.linalg.inv(plus_diagonal(A, gamma))
    powers = [plus_diagonal(-2 * gamma * inverse)]
    while not frobenius(powers[-1]) < _CORRECTION_PROPAGATOR_NORM:
        if len(powers) > _MOST_DOUBLINGS:
            return None
        powers.append(powers[-1] @ powers[-1])

    def solve(C: Array) -> Array:
        H = 2 * gamma * inverse @ C @ inverse.T
        for power in powers[:-1]:
            H += power @ H @ power.T
        return (H + H.swapaxes(-1, -2)) / 2

    return solve
