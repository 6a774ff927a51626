"""Bounds on the matrix exponential: the paper's (3.23) and Table 3.1."""

import math
from typing import Any

import numpy as np
import scipy.linalg as la

from ndre.linalg.checks import Array, real_array, real_matrix, require_shape, whole_number

EXPONENTIAL_BOUNDS = ("power_series", "log_norm", "jordan_1", "jordan_2", "schur")
# Rounding splits a double eigenvalue by √eps, so eigenvectors this ill-conditioned may be one.
_DEFECTIVE = 1e7
# A given basis is singular beyond this condition number, and has to give a Jordan form to this.
_SINGULAR, _JORDAN_TOLERANCE = 1e14, 1e-8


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
    if kind == "power_series":
        return 1, la.norm(P, 2), 0, 1
    if kind == "log_norm":
        return 1, la.eigvalsh(P + P.T)[-1] / 2, 0, 1
    if kind == "schur":
        T = la.schur(P, output="complex")[0]
        N = np.triu(T, 1)
        return 1, np.diag(T).real.max(), la.norm(N, 2), _nilpotency(N)
    if kind not in EXPONENTIAL_BOUNDS:
        raise ValueError(f"kind is {kind!r}; expected one of {EXPONENTIAL_BOUNDS}")
    condition, abscissa, block = _jordan(P, jordan)
    if kind == "jordan_1":
        return condition, abscissa, 1, block
    return condition, abscissa + math.cos(math.pi / (block + 1)), 0, 1


def _nilpotency(N: Array) -> int:
    """The first power of N that is zero by its pattern."""
    pattern, index = N != 0, 1
    power = pattern
    while power.any():
        power, index = power @ pattern, index + 1
    return index


def _jordan(P: Array, given: Any) -> tuple[float, float, int]:
    if given is None:
        values, Y = la.eig(P)
        if not (condition := np.linalg.cond(Y)) < _DEFECTIVE:
            raise ValueError("P is defective, or nearly so; give jordan=(Y, largest_block)")
        return condition, values.real.max(), 1
    Y, block = np.asarray(given[0], dtype=complex), whole_number(given[1], "jordan's block size")
    require_shape(Y.shape, P.shape, "jordan's Y")
    if not (condition := np.linalg.cond(Y)) < _SINGULAR:
        raise ValueError("jordan's Y is singular; expected a basis")
    J = np.linalg.solve(Y, P @ Y)
    links = np.abs(np.diag(J, 1)) > 0.5
    form = np.diag(np.diag(J)) + np.diag(links, 1)
    defect = max(la.norm(J - form), la.norm(np.diff(np.diag(J)) * links))
    longest = 1 + max(map(len, "".join("x" if link else " " for link in links).split()), default=0)
    if defect > _JORDAN_TOLERANCE * (1 + la.norm(J)) or longest > block:
        raise ValueError(f"jordan's Y does not bring P to Jordan blocks of size {block} or less")
    return condition, np.diag(J).real.max(), block
