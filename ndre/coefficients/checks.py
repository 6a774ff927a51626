"""The terms of an equation as users give them, checked and put in their stored forms."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.coefficients.expansion import ValueCheck
from ndre.coefficients.functions import Varying, checked_matrix, is_function
from ndre.linalg.checks import (
    checked_operator,
    explicit_matrix,
    finite_array,
    is_complex,
    refuse_complex,
    require_shape,
)
from ndre.linalg.compress import as_lowrank
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.lowrank import LowRank
from ndre.linalg.operators import Operator
from ndre.linalg.sums import sum_as_lowrank
from ndre.linalg.user_operators import require_transpose

TERMS = ("A", "D", "S", "Q", "X0", "M", "N")
VARYING_TERMS = ("A", "D", "S", "Q")
#: For each term, which order counts its rows and which its columns: 0 for n, and 1 for p.
_AXES = {"A": (0, 0), "D": (1, 1), "S": (1, 0), "Q": (0, 1), "X0": (0, 1), "M": (0, 0), "N": (1, 1)}


def checked_terms(terms: dict[str, Any]) -> dict[str, Any]:
    """Each term in its stored form. While n or p is unknown, a term's shape is left unchecked."""
    terms = dict(terms)
    for name, value in terms.items():
        if is_function(value):
            if name not in VARYING_TERMS:
                raise ValueError(f"{name} is a function; expected a constant matrix")
            terms[name] = value if isinstance(value, Varying) else Varying([(1, value)])
        elif name in ("A", "D"):
            terms[name] = coefficient(value, name)
    orders = known_orders(terms)
    for name, value in terms.items():
        if None in orders:  # the term that has just been checked may give n or p
            orders = known_orders(terms)
        shape = _shape(name, orders)
        if isinstance(value, Varying):
            if shape and value.shape and not _is_column_for_row(value.shape, shape):
                require_shape(value.shape, shape, name)
        elif shape is None:
            terms[name] = None if _is_zero(value) else checked_matrix(value, name)
        elif name in ("M", "N"):
            terms[name] = mass_matrix(value, shape[0], name)
        elif name not in ("A", "D"):
            term = sized_term(value, shape, name)
            terms[name] = term if name == "S" else as_lowrank(term, name)
    return terms


def known_orders(terms: dict[str, Any]) -> tuple[int | None, int | None]:
    """The orders n and p, each from the first term that gives it, or else None.

    A vector gives neither, as it could be a row or a column.
    """
    orders: list[int | None] = [None, None]
    for name, axes in _AXES.items():
        shape = getattr(terms.get(name), "shape", None) or ()
        unambiguous = name in ("A", "D") or isinstance(terms.get(name), LowRank) or 1 not in shape
        if len(shape) == 2 and unambiguous:
            for axis, order in zip(axes, shape, strict=True):
                orders[axis] = orders[axis] or int(order)
        if None not in orders:
            break
    return orders[0], orders[1]


def shape_of(name: str, terms: dict[str, Any]) -> tuple[int, int] | None:
    """The shape that the term `name` must have, or None if n or p is not yet known."""
    return _shape(name, known_orders(terms))


def _shape(name: str, orders: tuple[int | None, int | None]) -> tuple[int, int] | None:
    rows, columns = (orders[axis] for axis in _AXES[name])
    return None if rows is None or columns is None else (rows, columns)


def term_check(name: str, shape: tuple[int, int] | None) -> ValueCheck:
    """A `value_check` for the solvers, which need real values."""
    check = value_check(name, shape)
    return lambda value, label: refuse_complex(check(value, label), label)


def value_check(name: str, shape: tuple[int, int] | None) -> ValueCheck:
    """A function that checks one value of the varying term `name`, and returns its stored form."""

    def check(value: Any, label: str) -> Any:
        if type(value) is np.ndarray and value.shape == shape:
            return finite_array(value, label)
        if type(value) is LowRank and value.shape == shape and name not in ("A", "D"):
            return value
        if value is None:
            raise ValueError(f"{label} is None; expected a matrix")
        if name not in ("A", "D"):
            value = sum_as_lowrank(value, label)
            if isinstance(value, Operator | LinearOperator):
                raise ValueError(f"{label} is an operator; expected entries or a LowRank")
            if shape is None:
                return checked_matrix(value, label)
            return sized_term(value, shape, label)
        if shape and shape != (1, 1) and _is_zero(value):
            value = LowRank.zeros(*shape)
        value = coefficient(value, label)
        require_shape(value.shape, shape or value.shape, label)
        return value

    return check


def _is_zero(value: Any) -> bool:
    return value is None or bool(np.isscalar(value) and value == 0)


def _is_column_for_row(found: Any, shape: Any) -> bool:
    """Whether the shape `found` is a column, as a vector gives, and `shape` is the matching row."""
    return bool(shape[0] == 1 and tuple(found) == (shape[1], 1))


def coefficient(value: Any, name: str) -> Any:
    """A value of A or D in its stored form, checked to be square."""
    if isinstance(value, LinearOperator):
        value = checked_operator(value, name)
    elif isinstance(value, LowRank):
        value = DiagonalPlusLowRank(np.zeros(value.shape[0]), value.left, value.right)
    elif not isinstance(value, Operator):
        value = explicit_matrix(value, name)
    if value.shape[0] != value.shape[1] or value.shape[0] == 0:
        raise ValueError(f"{name} has shape {value.shape}; expected a square matrix, not empty")
    if isinstance(value, Operator) and value.has_solve and value.guarded() is not value:
        require_transpose(value, name)
    elif isinstance(value, LinearOperator) and is_complex(value):
        require_transpose(value, name)  # the conjugate in rmatvec is easily left out
    return value


def real_coefficient(value: Any, name: str) -> Any:
    """A `coefficient` for a front end that needs real data."""
    return refuse_complex(coefficient(value, name), name)


def sized_term(value: Any, shape: tuple[int, int], name: str) -> Any:
    """A value of S, Q or X0 as a matrix or LowRank of the given shape. 0 and None give zero."""
    if _is_zero(value):
        return LowRank.zeros(*shape)
    if not isinstance(value, LowRank):
        matrix = explicit_matrix(value, name)
        value = matrix.T if _is_column_for_row(matrix.shape, shape) else matrix
    require_shape(value.shape, shape, name)
    return value


def mass_matrix(value: Any, order: int, name: str) -> Any:
    """A checked mass matrix in sparse form, or None."""
    if value is None:
        return None
    matrix = explicit_matrix(value, name)
    require_shape(matrix.shape, (order, order), name)
    return sp.csr_array(matrix)


def real_mass_matrix(value: Any, order: int, name: str) -> Any:
    """A `mass_matrix` for a front end that needs real data."""
    return refuse_complex(mass_matrix(value, order, name), name)
