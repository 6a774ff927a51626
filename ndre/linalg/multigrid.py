"""Solves by BiCGStab with one V-cycle of algebraic multigrid, from PyAMG, as preconditioner.

The coarse grids are Ruge and Stüben's. A solve is as accurate as a direct one, unless the caller
has granted it a `SolveTolerance`.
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

# Coarsening ends at this order, where a full LU costs less than a sweep of the finest grid.
_COARSEST = 300
# Where multigrid works, an iteration gains a digit or two. With less than one in two, an LU wins.
_ITERATIONS_PER_DIGIT, _SPARE_ITERATIONS = 2, 3
# A random column is solved to this at once, so that a failure shows before anything rests on it.
_TRIAL = 1e-4
# The residual of a direct solve, relative to the terms that cancel in it.
_ROUNDING = 16 * EPS
# BiCGStab's own residual drifts from the true one below this, and then it starts again.
_DRIFT, _MOST_STARTS = 1e-13, 3


def is_installed() -> bool:
    return importlib.util.find_spec("pyamg") is not None


class Multigrid:
    """A solver for a real or complex sparse matrix. It raises InaccurateSolve where it fails."""

    def __init__(self, matrix: Any) -> None:
        import pyamg

        self.matrix = sp.csr_array(matrix)
        self._sizes = np.abs(diagonal := matrix.diagonal())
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
                max_coarse=_COARSEST,
                presmoother=("gauss_seidel", {"sweep": "forward"}),
                postsmoother=("gauss_seidel", {"sweep": "backward"}),
            ).levels
        self._sweeps = pyamg.relaxation.relaxation.gauss_seidel
        # Coarsening stops early where the couplings are weak, and then sweeps are enough.
        coarsest = self._levels[-1].A
        try:
            self._exact = lu_solver(coarsest.toarray()) if coarsest.shape[0] <= _COARSEST else None
        except SingularError:
            raise InaccurateSolve(1.0) from None
        self._solved(probe(len(diagonal))[:, 0].astype(matrix.dtype), _TRIAL)

    def __call__(self, B: Array) -> Array:
        tolerance = current_solve_tolerance()
        tolerance.used |= tolerance.relative_residual > 0
        X = np.empty(B.shape, self.matrix.dtype, order="F")
        for j in range(B.shape[1]):
            X[:, j] = self._solved(B[:, j].astype(X.dtype), tolerance.relative_residual)
        return X

    def _solved(self, b: Array, share: float) -> Array:
        A, peak = self.matrix, np.abs(b).max()
        if not 0 < peak < np.inf:
            return b  # zero, or an overflow that the caller reports
        x, r = np.zeros_like(b), (b := b / peak)
        size = left = _norm(b)
        cycle = LinearOperator(A.shape, self._preconditioned, dtype=A.dtype)
        goal = max(share, _ROUNDING) * size
        for _ in range(_MOST_STARTS):
            rtol = max(goal / left / 2, _DRIFT)
            most = int(_SPARE_ITERATIONS - _ITERATIONS_PER_DIGIT * np.log10(rtol))
            with np.errstate(all="ignore"):  # it may diverge
                step, unfinished = bicgstab(A, r / left, rtol=rtol, maxiter=most, M=cycle)
                x += left * step
                left = _norm(r := b - A @ x)
            goal = max(share * size, _ROUNDING * (size + _norm(self._sizes * x)))
            # A singular matrix gives an x so large that any residual would pass for rounding.
            if left <= min(goal, max(share, _TRIAL) * size):
                return x * peak
            if unfinished > 0 or not left < size:
                break
        raise InaccurateSolve(left / size)

    def _preconditioned(self, b: Array) -> Array:
        if np.iscomplexobj(b):
            return self._cycle(b.real.copy()) + 1j * self._cycle(b.imag.copy())
        return self._cycle(b)

    def _cycle(self, b: Array, depth: int = 0) -> Array:
        level, last = self._levels[depth], depth + 1 == len(self._levels)
        if last and self._exact is not None:
            return self._exact(b)
        self._sweeps(level.A, x := np.zeros_like(b), b, sweep="forward")
        if not last:
            x += level.P @ self._cycle(level.R @ (b - level.A @ x), depth + 1)
        self._sweeps(level.A, x, b, sweep="backward")
        return x


def _norm(x: Array) -> float:
    return frobenius(x.view(float))
