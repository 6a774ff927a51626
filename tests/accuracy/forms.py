"""Equivalent ways to write a case's problem. Each must give the oracle's answer.

A form takes the Written problem as drawn, and returns another, or None where it does not apply.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import ndre
import rewriting as terms
from cases import INF, Case, between
from ndre import DiagonalPlusLowRank, LowRank, Varying
from reference import EPS, Update

FORMS = {}
AS_DRAWN = "drawn"
COEFFICIENTS = "A", "D", "S", "Q"
# Largest order at which full matrices and their eigenvalues take only milliseconds.
LARGEST_FULL = 310
# Largest rank of an update. The cascade of amplifiers needs 16.
LARGEST_UPDATE = 16
# Frequency × horizon that time steps follow in about a second.
LARGEST_PHASE = 400


@dataclasses.dataclass(frozen=True)
class Written:
    """What ndre is given, and how its answer follows from that of the case as drawn."""

    case: Case
    rtol: float
    #: The times of comparison, as time elapsed on ndre's clock.
    elapsed: np.ndarray
    #: The right ‖X‖ at those times; None if X has a pole.
    norms: np.ndarray | None
    problem: ndre.Problem
    #: (X of the case as drawn, time elapsed) ↦ X of this problem.
    answer: Callable = lambda X, t: X
    #: The arguments of `problems.regulator`, if that is to be called in place of `solve`.
    plant: dict | None = None

    @property
    def shape(self):
        return tuple(terms.matrices(Z)[0].shape[0] for Z in (self.problem.A, self.problem.D))

    @property
    def steady(self):
        return self.case.horizon == INF

    def with_terms(self, **changes):
        """A plain Problem, which claims no symmetry."""
        old = {name: getattr(self.problem, name) for name in (*COEFFICIENTS, "X0", "M", "N")}
        return dataclasses.replace(self, problem=ndre.Problem(**old | changes))

    def sides(self):
        """The matrices that make up A and D."""
        return terms.matrices(self.problem.A) + terms.matrices(self.problem.D)


def form(write):
    FORMS[write.__name__] = write
    return write


def rewritten(written, name, rng):
    """The problem in the form of this name, or None."""
    # Another method than the default has its own limits, such as stiffness.
    other_method = written.case.method and name not in (AS_DRAWN, "transposed", "full", "sparse")
    return None if other_method or name in written.case.unsuited else FORMS[name](written, rng)


@form
def drawn(w, rng):
    return _as_plant(w) if w.case.regulated else w


@form
def solve(w, rng):
    return w if w.case.regulated else None


@form
def regulator(w, rng):
    return None if w.case.regulated else _as_plant(w)


def _as_plant(w):
    plant = w.case.plant_arguments()
    return plant and dataclasses.replace(w, plant=plant)


def _phase(case):
    """A bound on the angle through which a mode turns: the skew part's norm × the horizon."""
    A, D, *_ = case.equation.explicit()
    skews = (
        la.norm(Z.U) * la.norm(Z.V) if isinstance(Z, Update) else abs(Z - Z.T).sum(axis=0).max() / 2
        for Z in (A, D)
    )
    return max(skews) * case.horizon


def _constants_as(wrap, w, rng):
    if w.steady or _phase(w.case) > LARGEST_PHASE:
        return None
    names = rng.permutation(COEFFICIENTS)[: rng.integers(1, 5)]
    return w.with_terms(**{name: wrap(getattr(w.problem, name)) for name in names})


def _varying_as(wrap, w, chosen):
    """With each term for which `chosen` holds wrapped; None if there is none."""
    given = {name: getattr(w.problem, name) for name in COEFFICIENTS}
    changes = {name: wrap(term) for name, term in given.items() if chosen(term)}
    return w.with_terms(**changes) if changes else None


@form
def function(w, rng):
    """Some constant terms, or every Varying, as plain functions of t."""
    if not w.problem.varies:
        return _constants_as(lambda Z: lambda t: Z, w, rng)
    if max(w.shape) > LARGEST_FULL:
        return None
    return _varying_as(lambda Z: lambda t: Z(t), w, lambda Z: isinstance(Z, Varying))


@form
def varying(w, rng):
    """Some constant terms, or every plain function, as Varying."""
    if not w.problem.varies:
        return _constants_as(lambda Z: Varying([(lambda t: 1.0, Z)]), w, rng)
    return _varying_as(
        lambda f: Varying([(1, f)]), w, lambda Z: terms.varies(Z) and not isinstance(Z, Varying)
    )


def _has_weights(term):
    return isinstance(term, Varying) and any(callable(weight) for weight, _ in term.terms)


@form
def regrouped(w, rng):
    """A0 + w A1 = (A0 + A1) + (w - 1) A1."""
    times = np.sign(w.case.clock) * np.linspace(0, 1, 50) * min(w.elapsed[-1], 1e300)

    def keeps_digits(term):
        """A small w is lost in w - 1, which matters unless A0 is there to outweigh it."""
        weights = [f for f, _ in term.terms]
        return not all(map(callable, weights)) or all(
            abs(f(t)) > 0.05 for f in weights for t in times
        )

    def regroup(term):
        constant = functools.reduce(
            terms.added, [Z if callable(f) else f * Z for f, Z in term.terms]
        )
        rest = [(lambda t, f=f: f(t) - 1, Z) for f, Z in term.terms if callable(f)]
        return Varying([(1, constant), *rest], term.jumps)

    return _varying_as(regroup, w, lambda Z: _has_weights(Z) and keeps_digits(Z))


@form
def split(w, rng):
    """Each term of a Varying as two: its diagonal and the rest, or a quarter and the rest."""

    def halves(f, Z):
        if sp.issparse(Z) and Z.shape[0] == Z.shape[1] and (off := terms.off_diagonal(Z)[0]).nnz:
            return [(f, sp.diags_array(Z.diagonal())), (f, off)]
        return [(lambda t, s=s: s * (f(t) if callable(f) else f), Z) for s in (0.25, 0.75)]

    def split_terms(term):
        return Varying([half for pair in term.terms for half in halves(*pair)], term.jumps)

    return _varying_as(split_terms, w, _has_weights)


def _converted(w, convert, wanted):
    """With A and D converted, where all of their matrices are `wanted`."""
    sides = {"A": w.problem.A, "D": w.problem.D}
    changes = {
        name: terms.mapped(term, convert)
        for name, term in sides.items()
        if all(map(wanted, terms.matrices(term)))
    }
    return w.with_terms(**changes) if changes else None


@form
def full(w, rng):
    """S and X0 stay in factors: where they are huge, rounding their product changes X."""
    if max(w.shape) > LARGEST_FULL:
        return None
    # So it is with Q, where the states are mixed.
    names = "AD" if w.case.jitter else "ADQ"
    return w.with_terms(**{k: terms.mapped(getattr(w.problem, k), terms.as_full) for k in names})


def _has_few_entries(Z):
    if isinstance(Z, DiagonalPlusLowRank):
        return np.count_nonzero(Z.U) * np.count_nonzero(Z.V) <= LARGEST_FULL**2
    return sp.issparse(Z) or Z.shape[0] <= LARGEST_FULL


@form
def sparse(w, rng):
    return _converted(w, terms.as_sparse, lambda Z: not sp.issparse(Z) and _has_few_entries(Z))


def _is_nearly_diagonal(Z, rank=LARGEST_UPDATE):
    return not isinstance(Z, DiagonalPlusLowRank) and len(terms.off_diagonal(Z)[1]) <= rank


@form
def diagonal_plus_low_rank(w, rng):
    return _converted(w, terms.as_update, _is_nearly_diagonal)


@form
def transposed(w, rng):
    p = w.problem
    A, D, S, Q, X0 = (terms.mapped(Z, lambda Z: Z.T) for Z in (p.D, p.A, p.S, p.Q, p.X0))
    M, N = (None if Z is None else Z.T for Z in (p.N, p.M))
    problem = ndre.Problem(A, D, S, Q, X0, M, N)
    return dataclasses.replace(w, problem=problem, answer=lambda X, t: X.T)


@form
def complex_phases(w, rng):
    """Each row and each column of X multiplied by a random phase."""
    a, b = (np.exp(2j * np.pi * rng.random(k)) for k in w.shape)
    rows, columns, both = (a, a.conj()), (b.conj(), b), (a, b)
    sides = {"A": rows, "M": rows, "D": columns, "N": columns, "Q": both, "X0": both}
    changes = {
        name: terms.mapped(term, lambda Z, pair=pair: terms.between_diagonals(pair[0], Z, pair[1]))
        for name, pair in (sides | {"S": (b.conj(), a.conj())}).items()
        if (term := getattr(w.problem, name)) is not None
    }
    return dataclasses.replace(w.with_terms(**changes), answer=lambda X, t: a[:, None] * X * b)


def _rates(w):
    """The real parts of the eigenvalues of A and of D at t = 0; for a large one, its diagonal."""
    start = w.problem.at(0.0)
    for Z, mass in ((start.A, start.M), (start.D, start.N)):
        if Z.shape[0] > LARGEST_FULL / 2:
            rates = terms.diagonal(Z) / (1 if mass is None else mass.diagonal())
        else:
            Z = terms.as_full(Z)
            rates = la.eigvals(Z if mass is None else np.linalg.solve(terms.as_full(mass), Z)).real
        yield np.sign(w.case.clock) * rates


def _slow_rate(w):
    rate = w.case.slow_rate or sum(np.abs(rates).min() for rates in _rates(w))
    return max(rate, 1 / w.elapsed[-1])


@form
def shifted(w, rng):
    """A + cM and D - cN. As c has three bits, most sums are exact."""
    c = _slow_rate(w) * between(rng, 0.3, 4)
    if not w.steady:
        c = min(c, 1e-3 * w.rtol / EPS / w.elapsed[-1])
    mantissa, exponent = math.frexp(c)
    c, p = rng.choice([-1, 1]) * math.ldexp(round(8 * mantissa), exponent - 3), w.problem
    M, N = (sp.eye_array(k) if Z is None else Z for k, Z in zip(w.shape, (p.M, p.N)))
    return w.with_terms(A=terms.plus(p.A, c * M), D=terms.plus(p.D, -c * N))


def _padding(w, rng, counts):
    """Rates and sources for new states. Their X is below the problem's own, so as not to hide it.

    They decay faster than any old state grows, so that the zero blocks between the two are stable.
    """
    base = _slow_rate(w) if w.steady else 1 / w.elapsed[-1]
    growth = max(0, *(-rates.min() for rates in _rates(w)))
    rates = 2 * growth + base * between(rng, 1, between(rng, 3, 300), max(counts))
    drive = rng.uniform(0.5, 1, max(counts))
    (a, f), (d, g) = ((rates[:k], drive[:k] / la.norm(drive[:k])) for k in counts)
    # With these sources, the norm of the new block is at most this.
    reach = np.minimum(w.elapsed, 1 / (a.min() + d.min()))
    norms = np.ones(len(reach)) if w.norms is None else w.norms
    size = (between(rng, 0.01, 1) * (norms / reach)[norms > 0].min()) ** 0.5
    return a, d, size * f, size * g


def _with_states(w, a, d, f, g):
    """With a decoupled block Y' = -diag(a) Y - Y diag(d) + f gᵀ."""
    old, sign, (n0, p0) = w.problem, np.sign(w.case.clock), w.shape
    n, p = n0 + len(a), p0 + len(d)

    def coefficient(term, rates, order):
        new = sp.diags_array(np.r_[np.zeros(order - len(rates)), sign * rates]).tocsr()
        return terms.plus(terms.mapped(term, lambda Z: terms.enlarged_coefficient(Z, order)), new)

    def factors(term, rows, columns):
        return terms.mapped(term, lambda Z: terms.enlarged_factors(Z, rows, columns))

    def answer(X, t):
        whole = np.pad(X.astype(float), ((0, len(a)), (0, len(d))))
        if f.any():
            rates = a[:, None] + d
            whole[n0:, p0:] = -np.expm1(-t * rates) / rates * f[:, None] * g
        return whole

    Q = factors(old.Q, n, p)
    if f.any():
        Q = terms.plus(Q, LowRank(np.r_[np.zeros(n0), sign * f], np.r_[np.zeros(p0), g]))
    M, N = (
        None if Z is None else sp.block_diag([Z, sp.eye_array(k)], format="csr")
        for Z, k in ((old.M, len(a)), (old.N, len(d)))
    )
    A, D = coefficient(old.A, a, n), coefficient(old.D, d, p)
    problem = ndre.Problem(A, D, factors(old.S, p, n), Q, factors(old.X0, n, p), M, N)
    return dataclasses.replace(w, problem=problem, answer=answer)


def _has_entries(w):
    return not any(isinstance(Z, LinearOperator) for Z in w.sides())


def padded(order, w, rng):
    """The longer side, or both sides of a square X, brought to this order."""
    longer = max(w.shape)
    if longer >= order or not _has_entries(w):
        return None
    if order > 100 and w.problem.varies and _phase(w.case) > LARGEST_PHASE:
        return None
    if order > 100 and rng.random() < 0.5:  # only this type takes the structured path
        w = _converted(w, terms.as_update, lambda Z: _is_nearly_diagonal(Z, 4)) or w
    a, d, f, g = _padding(w, rng, [order - k if k == longer else 1 for k in w.shape])
    return _with_states(w, a, d, f * (rng.random() < 0.7), g)


# The default leaves the dense method above order 64, compresses above 1000, and has no dense
# method to fall back on above 2000.
PADDED = {f"padded_{order}": order for order in (64, 65, 1000, 1001, 2000, 2001)}
FORMS.update({name: functools.partial(padded, order) for name, order in PADDED.items()})


@form
def huge_entry(w, rng):
    """One more state on each side, which a penalty holds at zero."""
    if not _has_entries(w):
        return None
    *_, f, g = _padding(w, rng, (1, 1))
    penalty = between(rng, 1e16, 1e30, 1) / abs(w.case.clock)
    return _with_states(w, penalty, penalty, f * (rng.random() < 0.7), g)


def in_random_order(rng):
    """The names of the forms. The four large paddings are dear, and come first less often."""
    weights = np.array([0.3 if PADDED.get(name, 0) > 100 else 1 for name in FORMS])
    return [str(k) for k in rng.choice(list(FORMS), len(FORMS), False, weights / weights.sum())]
