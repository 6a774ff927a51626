"""Whether an equation is symmetric or semidefinite, and what follows from that."""

from __future__ import annotations

import enum
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.linalg.checks import EPS
from ndre.linalg.compress import as_lowrank
from ndre.linalg.lowrank import LowRank
from ndre.linalg.symmetric import symmetric_form
from ndre.linalg.user_operators import as_operator

# Relative departure from symmetry or semidefiniteness that is only rounding.
_SYMMETRY_TOLERANCE = 64 * EPS
# Relative difference allowed between A x and Dᵀ x. They are summed in different orders, and may
# have some cancellation.
_PRODUCT_TOLERANCE = EPS**0.75


class Structure(enum.Flag):
    """The properties that the solvers can use."""

    GENERAL = 0
    #: D = Aᵀ and N = Mᵀ, and S, Q and X0 are symmetric. One basis then serves both sides.
    SYMMETRIC = enum.auto()
    #: In addition, -S, Q and X0 are positive semidefinite, as in LQR.
    SEMIDEFINITE = enum.auto()

    @classmethod
    def from_flags(cls, symmetric: bool, pole_free: bool) -> Structure:
        """The structure for the two flags that a Problem shows and a file stores."""
        structure = cls.SYMMETRIC if symmetric else cls.GENERAL
        return structure | cls.SEMIDEFINITE if pole_free else structure

    def flags(self) -> dict[str, bool]:
        """The arguments of `from_flags` that give this structure."""
        return {"symmetric": Structure.SYMMETRIC in self, "pole_free": not self.can_have_pole}

    @property
    def can_have_pole(self) -> bool:
        """Whether X may blow up. If semidefinite, it is at most the finite cost of no control."""
        return Structure.SEMIDEFINITE not in self

    @property
    def rises_from_zero(self) -> bool:
        """Whether X only rises from 0, in the semidefinite order: a longer horizon costs more."""
        return Structure.SEMIDEFINITE in self

    @property
    def has_one_stable_root(self) -> bool:
        """Whether the stabilising root is unique, so that Newton cannot end at a wrong one."""
        return Structure.SEMIDEFINITE in self


def structure_of(A: Any, D: Any, S: Any, Q: Any, X0: Any, M: Any, N: Any) -> Structure:
    """The structure that these terms have, to rounding."""
    if not (
        _are_transposes(A, D)
        and _are_transposes(M, N)
        and S.shape == Q.shape == X0.shape == A.shape
    ):
        return Structure.GENERAL
    terms = (-1, S), (1, Q), (1, X0)
    unproven = [sign * Z for sign, Z in terms if not _has_equal_factors(Z, sign)]
    forms = [symmetric_form(as_lowrank(Z, "S")) for Z in unproven]
    if not all(form.asymmetry <= _SYMMETRY_TOLERANCE for form in forms):
        return Structure.GENERAL
    semidefinite = all((form.shares >= -_SYMMETRY_TOLERANCE).all() for form in forms)
    return Structure.from_flags(True, semidefinite)


def _has_equal_factors(Z: Any, sign: int) -> bool:
    """Whether ``sign * Z`` is stored as L Lᵀ, as the terms from `lqr` are."""
    return isinstance(Z, LowRank) and (not Z.rank or np.array_equal(sign * Z.left, Z.right))


def _are_transposes(A: Any, D: Any) -> bool:
    """Whether D = Aᵀ; None is the identity."""
    if A is None or D is None or A.shape != D.shape:
        return A is D
    if all(sp.issparse(Z) or isinstance(Z, np.ndarray) for Z in (A, D)):
        return not (abs(A.T - D) > _SYMMETRY_TOLERANCE * abs(D)).sum()
    x = np.random.default_rng(0).standard_normal((A.shape[0], 2))
    Ax, Dtx = as_operator(A, "A") @ x, as_operator(D, "D").T @ x
    # Row by row, so that the units of the states do not hide a difference.
    return bool((abs(Ax - Dtx).max(axis=1) <= _PRODUCT_TOLERANCE * abs(Ax).max(axis=1)).all())
