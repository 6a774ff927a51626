"""What is known of an equation's form, and what follows from that."""

from __future__ import annotations

import enum
from typing import Any

import numpy as np
import scipy.sparse as sp

from ndre.linalg.checks import EPS
from ndre.linalg.compress import as_lowrank
from ndre.linalg.foreign import as_operator
from ndre.linalg.lowrank import LowRank
from ndre.linalg.symmetric import symmetric_form

# Relative departure from symmetry or semidefiniteness that is only rounding.
_NOISE = 64 * EPS
# Two products that are summed in different orders agree to this, even with some cancellation.
_PRODUCT_NOISE = EPS**0.75


class Structure(enum.Flag):
    """The properties that the solvers can use."""

    GENERAL = 0
    #: D = Aᵀ and N = Mᵀ, and S, Q and X0 are symmetric. One basis then serves both sides.
    SYMMETRIC = enum.auto()
    #: Besides, -S, Q and X0 are positive semidefinite, as in LQR.
    SEMIDEFINITE = enum.auto()

    @classmethod
    def from_flags(cls, symmetric: bool, pole_free: bool) -> Structure:
        """From the two flags that a Problem shows and a file stores."""
        return (cls.SYMMETRIC if symmetric else cls.GENERAL) | (
            cls.SEMIDEFINITE if pole_free else cls.GENERAL
        )

    def flags(self) -> dict[str, bool]:
        return {"symmetric": Structure.SYMMETRIC in self, "pole_free": not self.can_have_pole}

    @property
    def can_have_pole(self) -> bool:
        """A semidefinite X is an optimal cost, and so at most the finite cost of no control."""
        return Structure.SEMIDEFINITE not in self

    @property
    def rises_from_zero(self) -> bool:
        """From X = 0 it only rises, in the semidefinite order: a longer horizon costs more."""
        return Structure.SEMIDEFINITE in self

    @property
    def has_one_stable_root(self) -> bool:
        """So that Newton's method, if it ends at a stabilising root, has found the right one."""
        return Structure.SEMIDEFINITE in self


def structure_of(A: Any, D: Any, S: Any, Q: Any, X0: Any, M: Any, N: Any) -> Structure:
    """What these terms bear out, to rounding."""
    if not (_transposes(A, D) and _transposes(M, N) and S.shape == Q.shape == X0.shape == A.shape):
        return Structure.GENERAL
    terms = (-1, S), (1, Q), (1, X0)
    forms = [symmetric_form(as_lowrank(k * Z, "S")) for k, Z in terms if not _is_square(Z, k)]
    if not all(form.asymmetry <= _NOISE for form in forms):
        return Structure.GENERAL
    return Structure.from_flags(True, all((form.shares >= -_NOISE).all() for form in forms))


def _is_square(Z: Any, sign: int) -> bool:
    """Whether it is ±L Lᵀ on its face, as the terms from `lqr` are."""
    return isinstance(Z, LowRank) and (not Z.rank or np.array_equal(sign * Z.left, Z.right))


def _transposes(A: Any, D: Any) -> bool:
    """Whether D = Aᵀ; None is the identity."""
    if A is None or D is None or A.shape != D.shape:
        return A is D
    if all(sp.issparse(Z) or isinstance(Z, np.ndarray) for Z in (A, D)):
        return not (abs(A.T - D) > _NOISE * abs(D)).sum()
    x = np.random.default_rng(0).standard_normal((A.shape[0], 2))
    ours, theirs = as_operator(A, "A") @ x, as_operator(D, "D").T @ x
    # Row by row, so that the units of the states do not hide a difference.
    return bool((abs(ours - theirs).max(axis=1) <= _PRODUCT_NOISE * abs(ours).max(axis=1)).all())
