"""Say at once that a large problem has no answer of low rank.

At a steady state Q = A X + X D - X S X, so that X has at least a third of Q's rank. X0 is itself a
value of X.
"""

from typing import Any

import numpy as np

from ndre.errors import TooLargeError, UsageWarning, warn_caller
from ndre.linalg.lowrank import frobenius
from ndre.linalg.machine import FLOAT_BYTES, GIGABYTE, memory_limit
from ndre.reductions.full_matrices import dense_numbers

#: Beyond this order a dense solve takes minutes and gigabytes. So does a basis this wide.
LARGEST_DENSE = 2000
# Number of random columns that give a norm to 20%; and of power steps for the 2-norm.
_PROBES, _POWER_STEPS = 8, 4
# Where the singular values are this level, the rank is real and not merely stored.
_LEVEL = 0.02


def review_rank(term: Any, rank: int, name: str) -> None:
    """Refuse a term whose rank may be this high, or warn of it if the dense method fits."""
    if message := require_feasible(term, rank, name):
        warn_caller(message + "; this will be slow", UsageWarning)


def require_feasible(term: Any, rank: int, name: str) -> str | None:
    """Only refuse. What is returned describes a term of high rank that may yet be feasible."""
    if rank <= LARGEST_DENSE:
        return None
    needed = FLOAT_BYTES * dense_numbers(*term.shape)
    level = _stable_rank(term) >= _LEVEL * rank
    message = (
        f"{name} has rank {'' if level else 'up to '}{rank}, so X has "
        f"{'no' if level else 'perhaps no'} low-rank form. The dense method would need "
        f"{needed / GIGABYTE:,.1f} GB and a time of order n³"
    )
    if level and needed > memory_limit():
        raise TooLargeError(
            f"{message}, and this process may use {memory_limit() / GIGABYTE:,.1f} GB; weigh a few "
            "outputs in place of every state"
        )
    return message


def _stable_rank(Z: Any) -> float:
    """‖Z‖_F² / ‖Z‖₂², which is at most the rank, from a few products."""
    X = np.random.default_rng(0).standard_normal((Z.shape[1], _PROBES))
    if not (size := frobenius(Y := Z @ X) / _PROBES**0.5):
        return 0.0
    for _ in range(_POWER_STEPS):
        X = Z.T @ (Y / frobenius(Y))
        Y = Z @ (X / frobenius(X))
    return (size / frobenius(Y)) ** 2
