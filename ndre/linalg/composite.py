"""Operators made from other operators, and the choice of one for a user's coefficient."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ndre.errors import SingularError
from ndre.linalg.checks import Array, real_array
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.operators import DenseOperator, Operator, Solver, Spectrum, woodbury
from ndre.linalg.sparse import SparseOperator

_KEPT_FACTORISATIONS = 8


class MatrixFree(Operator):
    """A SciPy LinearOperator: products, and no solve."""

    has_solve = False

    def __init__(self, operator: Any, name: str) -> None:
        self.operator, self.name, self.shape = operator, name, operator.shape

    def __matmul__(self, B: Array) -> Array:
        if not B.size:
            return np.zeros(B.shape)
        return real_array(self.operator @ B, f"a product with {self.name}")

    @property
    def T(self) -> MatrixFree:
        try:
            self.operator.rmatvec(np.zeros(self.shape[0]))
        except NotImplementedError:
            raise ValueError(
                f"{self.name} is a LinearOperator without rmatvec; its transpose is needed"
            ) from None
        return MatrixFree(self.operator.T, self.name)

    def solver(self, shift: complex = 0.0) -> Solver:
        raise SingularError("a LinearOperator has no solve")


class Updated(Operator):
    """``base + U @ V.T``, solved by Woodbury's formula with the factorisations of `base`."""

    def __init__(self, base: Operator, U: Array, V: Array) -> None:
        self.base, self.U, self.V = base, U, V
        self.shape, self.has_solve = base.shape, base.has_solve

    def __matmul__(self, B: Array) -> Array:
        return self.base @ B + self.U @ (self.V.T @ B)

    @property
    def T(self) -> Updated:
        return Updated(self.base.T, self.V, self.U)

    def solver(self, shift: complex = 0.0) -> Solver:
        solve = self.base.solver(shift)
        self.factor_cost = self.base.factor_cost
        return woodbury(solve, self.U, self.V)


class Shifted(Operator):
    """``base + shift·I``, which is factorised once however often it is asked."""

    def __init__(self, base: Operator, shift: float) -> None:
        self.base, self.shift = base, shift
        self.shape, self.has_solve = base.shape, base.has_solve
        self._solve: Solver | None = None

    def __matmul__(self, B: Array) -> Array:
        return self.base @ B + self.shift * B

    @property
    def T(self) -> Shifted:
        return Shifted(self.base.T, self.shift)

    def solver(self, shift: complex = 0.0) -> Solver:
        if shift != 0:
            return self.base.solver(self.shift + shift)
        self._solve = self._solve or self.base.solver(self.shift)
        return self._solve


class Pencil(Operator):
    """M⁻¹A, through a factorisation of M; its shifted solves factorise A + shift·M."""

    def __init__(self, A: Operator, M: SparseOperator, name: str) -> None:
        self.A, self.M, self.shape, self.has_solve = A, M, A.shape, A.has_solve
        try:
            self.solve_mass = M.solver()
        except SingularError:
            raise ValueError(f"{name} is singular; expected an invertible mass matrix") from None

    def __matmul__(self, B: Array) -> Array:
        return self.solve_mass(self.A @ B)

    @property
    def T(self) -> Operator:
        raise ValueError("this method does not take mass matrices; use the default method")

    def pencil(self) -> tuple[Operator, Operator | None]:
        return self.A, self.M

    def solver(self, shift: complex = 0.0) -> Solver:
        A, M = self.A, self.M.matrix
        if isinstance(A, SparseOperator):
            solve = A.solver(shift, M)
        elif isinstance(A, DiagonalPlusLowRank):
            solve = woodbury(SparseOperator(sp.diags_array(A.d)).solver(shift, M), A.U, A.V)
        elif isinstance(A, DenseOperator):
            solve = DenseOperator(A.matrix + shift * M.toarray()).solver()
        else:
            raise SingularError("a LinearOperator has no solve")
        self.factor_cost = A.factor_cost
        return lambda B: solve(M @ B)


class Factorised(Operator):
    """An operator that keeps its latest factorisations, for a basis and its checks to share."""

    def __init__(self, base: Operator) -> None:
        self.base, self.shape, self.has_solve = base, base.shape, base.has_solve
        self.solvers: dict[complex, Solver] = {}
        self.factorisations = 0
        self._radius: float | None = None

    def __matmul__(self, B: Array) -> Array:
        return self.base @ B

    @property
    def T(self) -> Operator:
        return self.base.T

    def pencil(self) -> tuple[Operator, Operator | None]:
        return self.base.pencil()

    def spectrum(self) -> Spectrum:
        return self.base.spectrum()

    def radius(self) -> float:
        if self._radius is None:
            self._radius = self.base.radius()
        return self._radius

    def solver(self, shift: complex = 0.0) -> Solver:
        if shift not in self.solvers:
            if len(self.solvers) == _KEPT_FACTORISATIONS:
                del self.solvers[next(iter(self.solvers))]
            self.solvers[shift] = self.solver_once(shift)
        return self.solvers[shift]

    def solver_once(self, shift: complex) -> Solver:
        """A factorisation that is not worth keeping."""
        self.factorisations += 1
        solve = self.base.solver(shift)
        self.factor_cost = self.base.factor_cost
        return solve

    def shift_near(self, wanted: float) -> float:
        """The nearest real shift that is factorised, or `wanted` if that is as cheap."""
        real = [s.real for s in self.solvers if not s.imag]
        if not (real and self.factor_cost):
            return wanted
        return min(real, key=lambda s: abs(math.log((abs(s) + 1e-300) / wanted)))


def as_operator(value: Any, name: str) -> Operator:
    """Wrap a checked coefficient."""
    if isinstance(value, Operator):
        return value
    if isinstance(value, LinearOperator):
        return MatrixFree(value, name)
    return SparseOperator(value) if sp.issparse(value) else DenseOperator(value)
