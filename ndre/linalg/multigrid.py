"""Solves by BiCGStab with one V-cycle of algebraic multigrid, from PyAMG, as preconditioner.

The coarse grids are Ruge and Stüben's. A solve is as accurate as a direct one, unless the caller
has applied a `SolveTolerance`.
"""

import importlib.util
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab

from ndre.errors import SingularError
from ndre.linalg.checks import EPS, Array
from ndre.linalg.factorise import lu_solver
from ndre.linalg.lowrank import frobenius
from ndre.linalg.refinement import InaccurateSolve, probe
from ndre.linalg.solve_tolerance import current_solve_tolerance

# Order at which coarsening ends, since a full LU then costs less than a sweep of the finest grid.
_COARSEST_ORDER = 300
# Iterations allowed for each digit of accuracy. Where multigrid works, an iteration gains a digit
# or two. If a digit takes more than two iterations, an LU is faster.
_ITERATIONS_PER_DIGIT = 2
# Iterations allowed on top of those per digit, so that a slow start is not taken for a failure.
_EXTRA_ITERATIONS = 3
# Relative residual of a trial solve with a random column, which shows a failure at set-up.
_TRIAL_RTOL = 1e-4
# Residual of a direct solve, relative to the terms that cancel in it.
_ROUNDING_RESIDUAL = 16 * EPS
# Tightest tolerance for one run of BiCGStab. Below it, the recursively updated residual drifts from
# the true one, so BiCGStab is restarted from the true residual.
_TIGHTEST_BICGSTAB_RTOL = 1e-13
# Largest number of runs of BiCGStab on one column, after which the solve has failed.
_MOST_STARTS = 3


def is_installed() -> bool:
    """Whether PyAMG can be imported."""
    return importlib.util.find_spec("pyamg") is not None


class Multigrid:
    """A solver for a real or complex sparse matrix. It raises InaccurateSolve where it fails."""

    def __init__(self, matrix: Any) -> None:
        import pyamg

        self.matrix = sp.csr_array(matrix)
        diagonal = matrix.diagonal()
        self._abs_diagonal = np.abs(diagonal)
        if not ((diagonal.real > 0).all() or (diagonal.real < 0).all()):
            raise InaccurateSolve(1.0)
        real = self.matrix
        if np.iscomplexobj(diagonal):
            # A + (σ + |ω|) M is within a factor √2 of A + (σ + iω) M on a real spectrum.
            real = real.real + np.sign(diagonal.real[0] * diagonal.imag.sum()) * real.imag
        indices = (index.astype(np.int32, copy=False) for index in (real.indices, real.indptr))
        with np.errstate(all="ignore"):
            self._levels = pyamg.ruge_stuben_solver(
                sp.csr_array((real.data, *indices), real.shape),
                max_coarse=_COARSEST_ORDER,
                presmoother=("gauss_seidel", {"sweep": "forward"}),
                postsmoother=("gauss_seidel", {"sweep": "backward"}),
            ).levels
        self._smooth = pyamg.relaxation.relaxation.gauss_seidel
        # Coarsening stops early where the couplings are weak, and then sweeps are enough.
        coarsest = self._levels[-1].A
        try:
            self._coarse_solve = (
                lu_solver(coarsest.toarray()) if coarsest.shape[0] <= _COARSEST_ORDER else None
            )
        except SingularError:
            raise InaccurateSolve(1.0) from None
        self._solve_column(probe(len(diagonal))[:, 0].astype(matrix.dtype), _TRIAL_RTOL)

    def __call__(self, B: Array) -> Array:
        tolerance = current_solve_tolerance()
        tolerance.used |= tolerance.relative_residual > 0
        X = np.empty(B.shape, self.matrix.dtype, order="F")
        for j in range(B.shape[1]):
            X[:, j] = self._solve_column(B[:, j].astype(X.dtype), tolerance.relative_residual)
        return X

    def _solve_column(self, b: Array, allowed_residual: float) -> Array:
        """A⁻¹b, to the relative `allowed_residual` or to rounding, whichever is larger."""
        A, peak = self.matrix, np.abs(b).max()
        if not 0 < peak < np.inf:
            return b  # zero, or an overflow that the caller reports
        b = b / peak
        x, r = np.zeros_like(b), b
        b_norm = residual = _norm(b)
        cycle = LinearOperator(A.shape, self._precondition, dtype=A.dtype)
        goal = max(allowed_residual, _ROUNDING_RESIDUAL) * b_norm
        for _ in range(_MOST_STARTS):
            rtol = max(goal / residual / 2, _TIGHTEST_BICGSTAB_RTOL)
            most_iterations = int(_EXTRA_ITERATIONS - _ITERATIONS_PER_DIGIT * np.log10(rtol))
            with np.errstate(all="ignore"):  # it may diverge
                step, unfinished = bicgstab(
                    A, r / residual, rtol=rtol, maxiter=most_iterations, M=cycle
                )
                x += residual * step
                r = b - A @ x
                residual = _norm(r)
            goal = max(
                allowed_residual * b_norm,
                _ROUNDING_RESIDUAL * (b_norm + _norm(self._abs_diagonal * x)),
            )
            # A singular matrix gives an x so large that any residual would pass for rounding.
            if residual <= min(goal, max(allowed_residual, _TRIAL_RTOL) * b_norm):
                return x * peak
            if unfinished > 0 or not residual < b_norm:
                break
        raise InaccurateSolve(residual / b_norm)

    def _precondition(self, b: Array) -> Array:
        if np.iscomplexobj(b):
            return self._v_cycle(b.real.copy()) + 1j * self._v_cycle(b.imag.copy())
        return self._v_cycle(b)

    def _v_cycle(self, b: Array, depth: int = 0) -> Array:
        level, last = self._levels[depth], depth + 1 == len(self._levels)
        if last and self._coarse_solve is not None:
            return self._coarse_solve(b)
        x = np.zeros_like(b)
        self._smooth(level.A, x, b, sweep="forward")
        if not last:
            x += level.P @ self._v_cycle(level.R @ (b - level.A @ x), depth + 1)
        self._smooth(level.A, x, b, sweep="backward")
        return x


def _norm(x: Array) -> float:
    """The 2-norm of a real or complex vector."""
    return frobenius(x.view(float))
