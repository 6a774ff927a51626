"""Refuse, or warn of, a large problem whose answer cannot be of low rank, before any work.

At a steady state Q = A X + X D - X S X, so that X has at least a third of Q's rank. X0 is itself a
value of X.
"""

from typing import Any

import numpy as np

from ndre.errors import TooLargeError, UsageWarning, warn_caller
from ndre.linalg.lowrank import frobenius
from ndre.linalg.machine import FLOAT_BYTES, GIGABYTE, memory_limit
from ndre.reductions.full_matrices import dense_numbers

#: Largest order for the dense method by default. Beyond it a solve takes minutes and gigabytes, as
#: it does on a basis with this number of columns.
LARGEST_DENSE_ORDER = 2000
# Number of random columns from which the Frobenius norm is estimated, to 20%.
_NORM_PROBES = 8
# Number of steps of the power method for the 2-norm, of which a rough value is enough.
_POWER_STEPS = 4
# Stable rank / stored rank from which the rank counts as really high. Below it the singular values
# may fall so fast that X is of low rank all the same.
_HIGH_STABLE_RANK_FRACTION = 0.02


def warn_of_high_rank(term: Any, rank: int, name: str) -> None:
    """Warn of a term of high rank, or refuse it if the dense method does not fit in memory."""
    if message := require_feasible(term, rank, name):
        warn_caller(message + "; this will be slow", UsageWarning)


def require_feasible(term: Any, rank: int, name: str) -> str | None:
    """Raise `TooLargeError` if a term's rank is high and the dense method does not fit.

    `rank` is the stored rank, an upper bound. If that is high but the term is not refused, the
    result is a message for a warning. Otherwise it is None.
    """
    if rank <= LARGEST_DENSE_ORDER:
        return None
    needed = FLOAT_BYTES * dense_numbers(*term.shape)
    surely_high = _stable_rank(term) >= _HIGH_STABLE_RANK_FRACTION * rank
    message = (
        f"{name} has rank {'' if surely_high else 'up to '}{rank}, so X has "
        f"{'no' if surely_high else 'perhaps no'} low-rank form. The dense method would need "
        f"{needed / GIGABYTE:,.1f} GB and a time of order n³"
    )
    if surely_high and needed > memory_limit():
        raise TooLargeError(
            f"{message}, and this process may use {memory_limit() / GIGABYTE:,.1f} GB; weigh a few "
            "outputs in place of every state"
        )
    return message


def _stable_rank(Z: Any) -> float:
    """‖Z‖_F² / ‖Z‖₂², which is at most the rank, from a few products."""
    X = np.random.default_rng(0).standard_normal((Z.shape[1], _NORM_PROBES))
    if not (size := frobenius(Y := Z @ X) / _NORM_PROBES**0.5):
        return 0.0
    for _ in range(_POWER_STEPS):
        X = Z.T @ (Y / frobenius(Y))
        Y = Z @ (X / frobenius(X))
    return (size / frobenius(Y)) ** 2
