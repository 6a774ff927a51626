"""Operators that run a user's code, and the choice of an operator for a user's coefficient."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ndre.errors import SingularError
from ndre.linalg.checks import Array, finite_array, is_complex, real_array, real_explicit_matrix
from ndre.linalg.composite import Wrapper
from ndre.linalg.explicit import DenseOperator, SparseOperator
from ndre.linalg.factorise import translating_factorisation_errors
from ndre.linalg.operators import Entries, Operator, Solver, Spectrum, complex_product
from ndre.linalg.user_solver import returned_block

# Relative difference allowed between yᵀ(A x) and xᵀ(Aᵀ y), which admits single precision.
_TRANSPOSE_TOLERANCE = 1e-4
# Relative residual above which a solve is wrong, and not merely inaccurate. The bases tolerate an
# inaccurate solve, since the projected equation is formed from products.
_WRONG_RESIDUAL = 0.1
# Residual / (‖A‖‖X‖) above which a solve is wrong even near an eigenvalue, where X is large.
_WRONG_BACKWARD_ERROR = 1e-6
# Largest rank of an update U Vᵀ for Woodbury's formula, which takes a solve for each column.
_LARGEST_UPDATE_RANK = 100


def as_operator(value: Any, name: str) -> Operator:
    """A checked coefficient of any type as an Operator. `name` is for messages."""
    if isinstance(value, Operator):
        return value.guarded()
    if isinstance(value, LinearOperator):
        return MatrixFree(value, name)
    return SparseOperator(value) if sp.issparse(value) else DenseOperator(value)


class MatrixFree(Operator):
    """A SciPy LinearOperator: products, and no solve."""

    has_solve = False

    def __init__(self, operator: Any, name: str) -> None:
        self.operator, self.name, self.shape = operator, name, operator.shape

    def __matmul__(self, B: Array) -> Array:
        if not B.size:
            return np.zeros(B.shape)
        B = B + 0j if self.is_complex() else B
        product = finite_array(self.operator @ B, f"a product with {self.name}")
        if is_complex(product) and not is_complex(B):
            raise ValueError(f"{self.name} has complex products; give it dtype=complex")
        return product

    def is_complex(self) -> bool:
        return is_complex(self.operator)

    @property
    def T(self) -> MatrixFree:
        try:
            self.operator.rmatvec(np.zeros(self.shape[0], complex if self.is_complex() else float))
        except NotImplementedError:
            raise NoTranspose(
                f"{self.name} is a LinearOperator without rmatvec; its transpose is needed"
            ) from None
        return MatrixFree(self.operator.T, self.name)

    def solver(self, shift: complex = 0.0) -> Solver:
        raise SingularError("a LinearOperator has no solve")

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        return self.solver(shift)

    def guarded(self) -> Operator:
        return self


def entries_of(operator: Any) -> Entries | None:
    """The entries of a LinearOperator that SciPy built as ``matrix + U Vᵀ``; otherwise None."""
    if not isinstance(operator, LinearOperator):
        return None
    # SciPy's classes for these operators are private, so they are found from examples.
    one = aslinearoperator(np.ones((1, 1)))
    matrix_type, sum_type, product_type, multiple_type = map(
        type, (one, one + one, one @ one, 2 * one)
    )
    matrices: list[Any] = []
    thin: list[tuple[Array, Array]] = []
    waiting = [(1.0, operator)]
    while waiting:
        weight, term = waiting.pop()
        parts: Any = getattr(term, "args", ())
        kind = type(term)
        if kind is sum_type:
            waiting += [(weight, part) for part in parts]
        elif kind is multiple_type:
            waiting.append((weight * parts[1], parts[0]))
        elif kind is matrix_type:
            matrices.append(weight * real_explicit_matrix(parts[0], "A"))
        elif (
            kind is product_type
            and set(map(type, parts)) == {matrix_type}
            and parts[0].shape[1] <= _LARGEST_UPDATE_RANK
        ):
            left, right = (real_array(part.args[0], "A") for part in parts)
            thin.append((weight * left, right.T))
        else:
            return None
    if not (matrices and thin):
        return None
    return Entries(sum(matrices), *(np.hstack(factors) for factors in zip(*thin, strict=True)))


class NoTranspose(ValueError, NotImplementedError):
    """An operator was given without its transpose."""


class Guarded(Wrapper):
    """A user's Operator whose results are checked, so that a mistake raises an error."""

    def __matmul__(self, B: Array) -> Array:
        if not B.size:
            return np.zeros(B.shape)
        source = f"{type(self.base).__name__} @ B"
        product = returned_block(self.base @ B, B.shape, source)
        return finite_array(product, source) if np.isfinite(B).all() else product

    @property
    def T(self) -> Operator:
        return as_operator(self.base.T, f"{type(self.base).__name__}.T")

    def toarray(self) -> Array:
        return finite_array(self.base.toarray(), type(self.base).__name__)

    def spectrum(self) -> Spectrum:
        return self.base.spectrum()

    def radius(self) -> float:
        return self.base.radius()

    def solver(self, shift: complex = 0.0) -> Solver:
        return self._checked_solver("solver", shift)

    def solver_with_mass(self, shift: complex, M: Any) -> Solver:
        return self._checked_solver("solver_with_mass", shift, M)

    def _checked_solver(self, method: str, shift: complex, *mass: Any) -> Solver:
        """The solver from the user's `method`, with a check on its first finite result."""
        source, verified = f"{type(self.base).__name__}.{method}", False
        with translating_factorisation_errors(source):
            solve = getattr(self.base, method)(shift, *mass)

        def checked_solve(B: Array) -> Array:
            nonlocal verified
            X = returned_block(solve(B.copy()), B.shape, f"the function from {source}")
            if not verified and np.isfinite(X).all():
                verified = True
                image = complex_product(self, X) + shift * (mass[0] @ X if mass else X)
                residual = np.linalg.norm(image - B)
                if residual > _WRONG_RESIDUAL * np.linalg.norm(B) and (
                    residual > _WRONG_BACKWARD_ERROR * self.radius() * np.linalg.norm(X)
                ):
                    raise ValueError(
                        f"{source} does not solve with A + shift·{'M' if mass else 'I'} for "
                        f"shift = {shift:.3g}; check the sign, and that a shift may be complex"
                    )
            return X

        return checked_solve


def require_transpose(operator: Any, name: str) -> None:
    """Raise unless the operator's T is its transpose, as tested on random vectors.

    With a wrong transpose another equation would be solved, and nothing else would show it.
    """
    A = as_operator(operator, name)
    x, y = np.random.default_rng(0).standard_normal((2, A.shape[0], 1))
    try:
        direct, transposed = y * (A @ x), x * (A.T @ y)
    except NotImplementedError:
        return  # the methods that need it will say so
    if abs((direct - transposed).sum()) > _TRANSPOSE_TOLERANCE * np.linalg.norm(
        [direct, transposed]
    ):
        if isinstance(operator, LinearOperator):
            raise ValueError(f"{name} has an rmatvec that is not its conjugate transpose")
        raise ValueError(f"{name} is a {type(operator).__name__} whose T is not its transpose")
