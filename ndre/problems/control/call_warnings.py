"""Warnings for calls that are valid here, and mean something else in other libraries.

MATLAB and python-control have ``lqr(A, B, Q, R)``, and textbooks integrate back from the end.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ndre.errors import UsageWarning, warn_caller
from ndre.linalg.checks import real_explicit_matrix
from ndre.linalg.lowrank import frobenius
from ndre.problems.control.weights import is_positive_definite

_P = ParamSpec("_P")
_R = TypeVar("_R")
# Relative difference of two products with a random vector, below which their matrices count as
# equal. It leaves room for the rounding of a computed matrix.
_EQUALITY_TOLERANCE = 1e-12
_PASS_AS_R = "if it is the weight on the inputs, pass it as R="


def warns_of_positional_weights(lqr: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make `lqr` warn where its positional C and E look like another library's Q and R."""

    @functools.wraps(lqr)
    def with_warnings(*args: _P.args, **keywords: _P.kwargs) -> _R:
        given: dict[str, Any] = dict(zip("ABCER", args, strict=False))
        C, E = (_matrix_or_none(given.get(name)) for name in "CE")
        B = None if E is None else _matrix_or_none(given.get("B", keywords.get("B")))
        has_R = given.get("R", keywords.get("R")) is not None
        E_could_be_R = B is not None and not has_R and _could_be_r(E, B.shape[1])
        try:
            problem = lqr(*args, **keywords)
        except ValueError as error:
            if E_could_be_R and B is not None and E.shape[0] != B.shape[0]:
                raise ValueError(f"{error}. The fourth argument is E; {_PASS_AS_R}") from None
            raise
        # Both readings agree for a C with CᵀC = C, and for E = I.
        if C is not None and _is_symmetric(C) and not _acts_as(C, lambda x: C @ (C @ x)):
            _warn(
                "lqr's third argument is the output matrix C, so the weight on the states is "
                "CᵀC; if this symmetric matrix is itself the weight, pass it as Q=, and "
                "otherwise as C="
            )
        if E_could_be_R and not _acts_as(E, lambda x: x):
            _warn(f"lqr's fourth argument is the mass matrix E; {_PASS_AS_R}, and otherwise as E=")
        return problem

    return with_warnings


def warn_of_backward_time(t0: float, t1: float) -> None:
    """Warn that an LQR problem is being solved from t0 back to t1, as textbooks do."""
    _warn(
        f"an lqr problem's t is the time to go, so t_span = ({t0:g}, {t1:g}) runs away from the "
        f"horizon's start; solve on (0, {t0 - t1:g}), or use problems.regulator with "
        f"t_span=({t1:g}, {t0:g}), which answers in the plant's own time"
    )


def _warn(message: str) -> None:
    warn_caller(message, UsageWarning)


def _matrix_or_none(value: Any) -> Any:
    """A checked matrix, or None for anything else, which `lqr` itself will refuse."""
    try:
        return None if value is None else real_explicit_matrix(value, "")
    except ValueError:
        return None


def _acts_as(Z: Any, product: Callable[[Any], Any]) -> bool:
    """Whether Z x equals product(x) for a random x, where Z is square."""
    x = np.random.default_rng(0).standard_normal((Z.shape[0], 1))
    return frobenius(Z @ x - product(x)) <= _EQUALITY_TOLERANCE * frobenius(Z @ x)


def _is_symmetric(Z: Any) -> bool:
    return Z.shape[0] == Z.shape[1] and _acts_as(Z, lambda x: Z.T @ x)


def _could_be_r(E: Any, m: int) -> bool:
    """Whether E would be a valid weight on m inputs."""
    if E.shape not in ((m, m), (1, 1)) or not _is_symmetric(E):
        return False
    return is_positive_definite(E if isinstance(E, np.ndarray) else E.toarray())
