"""A case of the accuracy family, and the parts from which its kinds are made."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import ndre
from reference import Equation, Update, by_steps, full

KINDS = {}
#: The names of the kinds whose coefficients vary.
VARYING = set()
INF = math.inf
with_poles = functools.partial(by_steps, poles=True)


def kind(make):
    """Register a function from a random generator to a Case."""
    KINDS[make.__name__] = make
    return make


def varying_kind(make):
    VARYING.add(make.__name__)
    return kind(make)


@dataclasses.dataclass(frozen=True)
class Case:
    """An equation that the oracle solves as it stands, and the form in which ndre gets it.

    ndre's X is ``left @ X @ right.T`` of the oracle's, at `clock` times the oracle's time.
    """

    equation: Equation
    horizon: float
    oracle: Callable = by_steps
    method: object = None
    given: Equation | None = None
    left: object = None
    right: object = None
    clock: float = 1.0
    products_only: bool = False
    full_terms: bool = False
    #: Output times, as shares of the horizon, besides the random ones.
    shares: tuple = ()
    #: Makes ndre's problem, where its coefficients vary.
    build: Callable | None = None
    #: rng ↦ the oracle's equation for other last bits of `given`, where that mixes the states.
    jitter: Callable | None = None
    #: times ↦ how far the noise in the functions that ndre gets moves X, in place of the last bits.
    noise_effect: Callable | None = None
    #: Makes the arguments of `problems.regulator` that go with `build`, for a horizon ending at 0.
    plant: Callable | None = None
    #: As drawn, it goes to `problems.regulator` and not to `solve`.
    regulated: bool = False
    #: The slowest rate of decay, where stiffness hides it from an eigenvalue solver.
    slow_rate: float | None = None
    #: The names of forms that would make it another problem.
    unsuited: tuple = ()
    #: The values from which rtol is drawn, in place of the usual ones.
    tolerances: tuple = ()
    #: (equation, times to go) ↦ the closed loop's states then, from a start of all ones.
    response: Callable | None = None

    def problem(self):
        if self.build:
            return self.build()
        e = self.given or self.equation
        A, D = (ndre.DiagonalPlusLowRank(*Z) if isinstance(Z, Update) else Z for Z in (e.A, e.D))
        if self.products_only:
            A, D = aslinearoperator(A), aslinearoperator(D)
        S, Q, X0 = (L @ R.T if self.full_terms else ndre.LowRank(L, R) for L, R in (e.S, e.Q, e.X0))
        if e.lqr:
            return ndre.problems.lqr(-D, e.S[1], C=e.Q[0].T, E=e.N, terminal=X0)
        return ndre.Problem(A, D, S, Q, X0, e.M, e.N)

    def plant_arguments(self):
        """For `problems.regulator`; None if it is not a regulator's problem."""
        if self.build:
            return self.plant and self.plant()
        if not (e := self.given or self.equation).lqr:
            return None
        A = -(ndre.DiagonalPlusLowRank(*e.D) if isinstance(e.D, Update) else e.D)
        terminal = ndre.LowRank(*e.X0) if e.X0[0].size else None
        return {"A": A, "B": e.S[1], "C": e.Q[0].T, "E": e.N, "terminal": terminal}

    def presented(self, X):
        return X if self.left is None else (self.right @ (self.left @ X).T).T

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)


def column(Z):
    return np.asarray(Z, float).reshape(len(Z), -1)


def equation(A, D, S=None, Q=None, X0=None, M=None, N=None):
    n, p = A.shape[0], D.shape[0]
    S, Q, X0 = (
        (np.zeros((a, 0)), np.zeros((b, 0))) if Z is None else tuple(map(column, Z))
        for Z, (a, b) in zip((S, Q, X0), ((p, n), (n, p), (n, p)))
    )
    return Equation(A, D, S, Q, X0, M, N)


def regulator(A, B, C, Z=None, E=None):
    """The LQR equation for E x' = -Aᵀx + B u, with the outputs Cᵀx and X0 = Z Zᵀ."""
    e = equation(A, A.T, (-B, B), (C, C), Z if Z is None else (Z, Z), E, E if E is None else E.T)
    return dataclasses.replace(e, lqr=True)


def factors(rng, n, p, rank=1, size=1.0):
    return size * rng.standard_normal((n, rank)) / n**0.5, rng.standard_normal((p, rank)) / p**0.5


def between(rng, low, high, size=None):
    """Uniform in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def order(rng):
    """Just above the order at which the default turns to projection."""
    return int(rng.integers(66, 96))


def rod(n, rate):
    return sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr() * (rate / 4)


def rotation(decay, frequency):
    return np.array([[decay, frequency], [-frequency, decay]])


def blocks(*parts):
    """A block diagonal matrix; a vector stands for a diagonal block."""
    parts = [sp.diags_array(Z) if Z.ndim == 1 else sp.csr_array(Z) for Z in parts]
    return sp.block_diag(parts, format="csr")


def springs(rng, m):
    """-Aᵀ of a damped chain, in positions and velocities."""
    K, eye = rod(m, 4.0), sp.eye_array(m)
    damping = between(rng, 0.02, 0.3) * K + between(rng, 0.02, 0.2) * eye
    return -sp.block_array([[None, eye], [-K, -damping]]).T.tocsr()


def rescaled(case, left, right, clock=1.0, size=1.0, equations=1.0):
    """The case with X's rows and columns, time, and X itself in other units.

    With a mass matrix, `equations` scales the rows of the left side's equations as well.
    """
    e = case.given or case.equation
    if e.lqr:
        right = left = left * size**0.5
    else:
        left = left * size
    rows = left * equations
    columns = rows if e.lqr else right

    def scaled(Z, rows, states, factor=1.0):
        if isinstance(Z, Update):
            return Update(Z.d * factor, rows[:, None] * Z.U * factor, Z.V / states[:, None])
        Z = None if Z is None else sp.diags_array(rows * factor) @ Z @ sp.diags_array(1 / states)
        return sp.csr_array(Z) if sp.issparse(Z) else Z

    def pair(factors, a, b, factor=1.0):
        return factors[0] * a[:, None] * factor**0.5, factors[1] * b[:, None] * factor**0.5

    given = Equation(
        scaled(e.A, rows, left, 1 / clock),
        scaled(e.D.T, columns, right, 1 / clock).T,
        pair(e.S, 1 / right, 1 / left, 1 / clock),
        pair(e.Q, rows, columns, 1 / clock),
        pair(e.X0, left, right),
        scaled(e.M, rows, left),
        None if e.N is None else scaled(e.N.T, columns, right).T,
        e.lqr,
    )
    left, right = (
        sp.diags_array(d) if old is None else sp.diags_array(d) @ old
        for d, old in ((left, case.left), (right, case.right))
    )
    return case.replace(given=given, left=left, right=right, clock=clock)


def inflated(case, rng, copies, structured=False):
    """The same answer at an order beyond any dense method: the uncoupled states get many copies."""
    e = case.equation

    def side(A):
        A = sp.csr_array(A)
        off = abs(A - sp.diags_array(A.diagonal()))
        alone = (off.sum(axis=0) + off.sum(axis=1) == 0) & (A.diagonal() > 0.1)
        owner = np.repeat(np.arange(len(alone)), np.where(alone, copies, 1))
        weights = rng.uniform(0.5, 1, len(owner))
        weights /= np.sqrt(np.bincount(owner, weights**2))[owner]
        Z = sp.csr_array((weights, (np.arange(len(owner)), owner)))
        couplings, d = Z @ (A - sp.diags_array(A.diagonal())) @ Z.T, A.diagonal()[owner]
        if not structured:
            return Z, sp.csr_array(couplings + sp.diags_array(d))
        used = np.unique(couplings.nonzero()[1])
        return Z, Update(d, full(couplings[:, used]), full(sp.eye_array(len(d)).tocsc()[:, used]))

    left, A = side(e.A)
    right, Dt = (left, A) if e.lqr else side(e.D.T)
    Q, X0 = ((left @ L, right @ R) for L, R in (e.Q, e.X0))
    given = Equation(A, Dt.T, (right @ e.S[0], left @ e.S[1]), Q, X0, lqr=e.lqr)
    return case.replace(given=given, left=left, right=right)
