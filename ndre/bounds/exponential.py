"""Bounds on the matrix exponential: the paper's (3.23) and Table 3.1."""

import math
from typing import Any

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import Array, real_array, real_matrix, require_shape, whole_number

#: The kinds of bound that `exponential_bound` knows.
EXPONENTIAL_BOUNDS = ("power_series", "log_norm", "jordan_1", "jordan_2", "schur")
# Condition number of the eigenvectors above which P may be defective. Rounding splits a double
# eigenvalue by √eps, which leaves a condition number of about 1/√eps.
_DEFECTIVE_CONDITION = 1e7
# Condition number above which a given Jordan basis counts as singular, as it is near 1/eps.
_SINGULAR_CONDITION = 1e14
# Largest relative distance of Y⁻¹ P Y from a Jordan form. It allows for the rounding of a given Y.
_JORDAN_TOLERANCE = 1e-8


def exponential_bound(P: Any, t: Any, kind: str, jordan: tuple[Any, int] | None = None) -> Any:
    """An upper bound ``c₀ exp(ϱt) Σ_{k<p} (ϖt)ᵏ/k!`` on ‖exp(tP)‖₂, for a small matrix P.

    Parameters
    ----------
    P : array_like, shape (n, n)
    t : float or array_like, not negative
    kind : {"power_series", "log_norm", "jordan_1", "jordan_2", "schur"}
    jordan : (array_like, int), optional
        Y with Y⁻¹ P Y in Jordan form, and the size of the largest block. The Jordan bounds of a
        defective matrix need it, since rounding makes that form impossible to compute.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.linalg import expm
    >>> import ndre
    >>> P = np.array([[-1.0, 4.0], [0.0, -2.0]])
    >>> print(f"{np.linalg.norm(expm(P), 2):.4f}")
    1.0082
    >>> for kind in ("log_norm", "jordan_1", "schur"):
    ...     print(kind, f"{ndre.bounds.exponential_bound(P, 1.0, kind):.4f}")
    log_norm 1.7534
    jordan_1 2.9883
    schur 1.8394
    """
    P, t = real_matrix(P, "P"), real_array(t, "t")
    require_shape(P.shape, (len(P), len(P)), "P")
    if (t < 0).any():
        raise ValueError(f"t goes down to {t.min()}; expected times of zero or more")
    c0, rho, varpi, terms = _constants(P, kind, jordan)
    total, term = np.zeros_like(t), np.ones_like(t)
    with np.errstate(over="ignore", divide="ignore"):
        for k in range(1, terms + 1):
            total, term = total + term, term * varpi * t / k
        return (c0 * np.exp(rho * t + np.log(total)))[()]


def _constants(P: Array, kind: str, jordan: Any) -> tuple[float, float, float, int]:
    """c₀, ϱ, ϖ and p of the bound of this kind."""
    if kind == "power_series":
        return 1, la.norm(P, 2), 0, 1
    if kind == "log_norm":
        return 1, la.eigvalsh(P + P.T)[-1] / 2, 0, 1
    if kind == "schur":
        T = la.schur(P, output="complex")[0]
        N = np.triu(T, 1)
        return 1, np.diag(T).real.max(), la.norm(N, 2), _nilpotency_index(N)
    if kind not in EXPONENTIAL_BOUNDS:
        raise ValueError(f"kind is {kind!r}; expected one of {EXPONENTIAL_BOUNDS}")
    condition, abscissa, block = _jordan_constants(P, jordan)
    if kind == "jordan_1":
        return condition, abscissa, 1, block
    return condition, abscissa + math.cos(math.pi / (block + 1)), 0, 1


def _nilpotency_index(N: Array) -> int:
    """The least k for which Nᵏ is zero by the pattern of N's entries."""
    pattern, index = N != 0, 1
    power = pattern
    while power.any():
        power, index = power @ pattern, index + 1
    return index


def _jordan_constants(P: Array, given: Any) -> tuple[float, float, int]:
    """The condition number of a Jordan basis, the spectral abscissa, and the block size."""
    if given is None:
        values, Y = la.eig(P)
        if not (condition := np.linalg.cond(Y)) < _DEFECTIVE_CONDITION:
            raise ValueError("P is defective, or nearly so; give jordan=(Y, largest_block)")
        return condition, values.real.max(), 1
    Y, block = np.asarray(given[0], dtype=complex), whole_number(given[1], "jordan's block size")
    require_shape(Y.shape, P.shape, "jordan's Y")
    if not (condition := np.linalg.cond(Y)) < _SINGULAR_CONDITION:
        raise ValueError("jordan's Y is singular; expected a basis")
    J = np.linalg.solve(Y, P @ Y)
    # The ones above the diagonal, each of which has to join two equal eigenvalues.
    links = np.abs(np.diag(J, 1)) > 0.5
    form = np.diag(np.diag(J)) + np.diag(links, 1)
    defect = max(la.norm(J - form), la.norm(np.diff(np.diag(J)) * links))
    block_starts = np.flatnonzero(np.r_[True, ~links, True])  # with the end of the last block
    longest = np.diff(block_starts).max()
    if defect > _JORDAN_TOLERANCE * (1 + la.norm(J)) or longest > block:
        raise ValueError(f"jordan's Y does not bring P to Jordan blocks of size {block} or less")
    return condition, np.diag(J).real.max(), block
