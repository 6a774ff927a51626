"""Modes that are driven so faintly that a basis does not reach them by itself."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from cases import (
    INF,
    Case,
    between,
    blocks,
    equation,
    factors,
    inflated,
    kind,
    order,
    regulator,
    rod,
    rotation,
    with_poles,
)
from oracles import oscillators
from reference import by_modes, by_newton


def behind(rng, block, faint, fastest=300.0):
    """Decaying states with a forcing of order one, and then a block that is driven faintly."""
    n = order(rng)
    f = np.r_[rng.uniform(0.5, 1, n), faint * rng.uniform(0.5, 1, len(block))]
    return blocks(np.geomspace(1, between(rng, fastest / 5, fastest), n), block), f


def flutter_pair(rng, growth=1.0):
    return rotation(-growth, between(rng, 3, 80))


def emerged(rng, faint, growth=1.0):
    """A time by which the faint mode matters."""
    return (-np.log(faint) + rng.uniform(-2, 4)) / growth


def lyapunov(A, f):
    return equation(A, A.T, None, (f, f))


@kind
def flutter(rng):
    faint = between(rng, 1e-12, 1e-3)
    e = lyapunov(*behind(rng, flutter_pair(rng), faint, 1e4))
    return Case(e, emerged(rng, faint), by_modes)


@kind
def flutter_large(rng):
    return inflated(flutter(rng), rng, 20)


@kind
def flutter_structured(rng):
    return inflated(flutter(rng), rng, 40, structured=True)


@kind
def flutter_products_only(rng):
    faint = between(rng, 1e-7, 1e-3)
    e = lyapunov(*behind(rng, flutter_pair(rng), faint))
    return Case(e, emerged(rng, faint), by_modes, products_only=True)


@kind
def flutter_lqr(rng):
    A, c = behind(rng, flutter_pair(rng, between(rng, 0.1, 3)), between(rng, 1e-10, 1e-3))
    case = Case(regulator(A, rng.standard_normal((len(c), 1)), c[:, None]), INF, by_newton)
    return inflated(case, rng, 20) if rng.random() < 0.5 else case


@kind
def flutter_pole(rng):
    faint = between(rng, 1e-7, 1e-3)
    A, f = behind(rng, rotation(-2, between(rng, 3, 30)), faint, 60)
    b = np.ones(len(f)) / len(f)
    case = Case(equation(A, A.T, (b / 3, b), (f, f)), emerged(rng, faint / 100, 2), with_poles)
    return inflated(case, rng, 20) if rng.random() < 0.5 else case


@kind
def resonance(rng):
    damping = between(rng, 1e-8, 1e-3)
    faint = damping**0.5 * between(rng, 1e-4, 1)
    e = lyapunov(*behind(rng, rotation(damping, between(rng, 1, 100)), faint))
    case = Case(e, INF if rng.random() < 0.6 else 1 / damping, by_modes)
    return inflated(case, rng, 20) if rng.random() < 0.3 else case


@kind
def slow_modes(rng):
    rates = between(rng, 1e-11, 1e-3, rng.integers(1, 4))
    A, f = behind(rng, np.diag(rates), rates**0.5 * between(rng, 1e-3, 1, len(rates)), 1e3)
    case = Case(lyapunov(A, f), INF if rng.random() < 0.6 else 3 / rates.min(), by_modes)
    return inflated(case, rng, 20, rng.random() < 0.5) if rng.random() < 0.5 else case


@kind
def amplified_rounding(rng):
    faint, n = between(rng, 1e-14, 1e-6), order(rng)
    d = np.r_[np.resize(np.geomspace(1, 1e3, rng.choice([3, n])), n), -1]
    case = Case(lyapunov(blocks(d), np.r_[rng.random(n), faint]), emerged(rng, faint), by_modes)
    return inflated(case, rng, 20, rng.random() < 0.5) if rng.random() < 0.5 else case


@kind
def plateau(rng):
    """Clusters of rates, so that the error falls in steps."""
    n, p = order(rng), order(rng)

    def clustered(k):
        centres = between(rng, 1e-2, 1e4, rng.integers(3, 8))
        return blocks(rng.choice(centres, k) * (1 + between(rng, 1e-6, 0.1) * rng.random(k)))

    F, G = (rng.standard_normal((k, 2)) * between(rng, 1e-5, 1, (k, 1)) for k in (n, p))
    e = equation(clustered(n), clustered(p), factors(rng, p, n, 1, 1e-4), (F, G))
    return Case(e, INF, by_newton)


# The kinds below were made to get past the survey and the check of the residual.


@kind
def twin_flutter(rng):
    """Two copies of one unstable pair: one plain to see, one driven faintly by another input."""
    pair = flutter_pair(rng)
    A, c = behind(rng, la.block_diag(pair, pair), np.array([1, 1, 0, 0]))
    C = np.c_[c, np.r_[rng.random(len(c) - 4), 0, 0, between(rng, 1e-8, 1e-4), 0]]
    return Case(regulator(A, rng.standard_normal((len(c), 2)), C), INF, by_newton)


@kind
def flutter_in_a_crowd(rng):
    """More modes ring than a survey can name, and one of them grows."""
    crowd, faint = oscillators(rng, 150, 2e-3, 100).toarray(), between(rng, 1e-9, 1e-6)
    drive = np.r_[np.full(len(crowd), 1e-13), faint, faint]
    A, f = behind(rng, la.block_diag(crowd, flutter_pair(rng)), drive)
    return inflated(Case(lyapunov(A, f), emerged(rng, faint), by_modes), rng, 16)


@kind
def felt_by_feedback(rng):
    """The faint mode is stable and adds nothing to X's norm, but S sees it strongly."""
    faint = between(rng, 1e-9, 1e-4)
    A, c = behind(rng, rotation(between(rng, 0.1, 1), between(rng, 1, 30)), 1.0, 60)
    b, d = rng.standard_normal(len(c)), np.r_[np.ones(len(c) - 2), faint, faint]
    given = regulator(A, (b / d)[:, None], (c * d)[:, None])
    case = Case(regulator(A, b[:, None], c[:, None]), between(rng, 1, 5))
    return case.replace(given=given, left=sp.diags_array(d), right=sp.diags_array(d))


@kind
def flutter_in_the_mass(rng):
    """A is harmless, and the mass matrix makes the pair unstable."""
    faint, pair = between(rng, 1e-9, 1e-3), flutter_pair(rng)
    A, f = behind(rng, pair, faint)
    M = blocks(np.ones(len(f) - 2), la.inv(pair))
    given = equation(M @ A, (M @ A).T, None, (M @ f, M @ f), M=M, N=M.T)
    return Case(lyapunov(A, f), emerged(rng, faint), by_modes, given=given)


@kind
def flutter_mixed_in(rng):
    """No state belongs to the faint mode alone."""
    faint = between(rng, 1e-5, 1e-2)
    A, c = behind(rng, flutter_pair(rng), faint)
    Z = la.qr(rng.standard_normal(A.shape))[0]
    A, c = Z @ A @ Z.T, Z @ c[:, None]
    return Case(regulator(A, rng.standard_normal((len(c), 1)), c), INF, by_newton)


@kind
def defective(rng):
    """A faint Jordan block, which has too few eigenvectors to be put in the basis."""
    faint, k = between(rng, 1e-7, 1e-3), rng.integers(2, 4)
    A, f = behind(rng, np.eye(k, k=1) - np.eye(k), faint, 60)
    return Case(lyapunov(A, f), emerged(rng, faint))


@kind
def transient_growth(rng):
    """A faint chain with stable eigenvalues that amplifies a millionfold on the way."""
    k, faint = 14, between(rng, 1e-8, 1e-6)
    A, f = behind(rng, np.eye(k) - rng.uniform(2.5, 4) * np.eye(k, k=-1), faint, 60)
    return Case(lyapunov(A, f), rng.uniform(10, 25))


@kind
def flutter_on_the_right(rng):
    faint, n = between(rng, 1e-10, 1e-3), int(rng.integers(3, 90))
    D, g = behind(rng, flutter_pair(rng), faint)
    e = equation(blocks(between(rng, 1e-2, 10, n)), D.T, None, (rng.random(n), g))
    return Case(e, emerged(rng, faint), by_modes)


@kind
def undriven(rng):
    """An unstable block that feeds the other states and is fed by nothing has no part in X."""
    n = order(rng)
    A = sp.csr_array(rod(n, 100) + sp.eye_array(n))
    B, C = rng.standard_normal((n + 2, 1)), rng.standard_normal((n, 1))
    coupling = sp.csr_array(300 * rng.standard_normal((n, 2)))
    wide = sp.block_array([[A, coupling], [None, sp.csr_array(flutter_pair(rng))]]).tocsr()
    e, P = regulator(A, B[:n], C), sp.eye_array(n + 2, n).tocsr()
    case = Case(e, INF, by_newton, given=regulator(wide, B, P @ C), left=P, right=P)
    return case.replace(unsuited=("regulator",))  # which would stabilise the block


@kind
def resonance_across(rng):
    """A mode that rings in plain sight on the left is in tune with a faint one on the right."""
    damping, faint = between(rng, 1e-7, 1e-4), between(rng, 1e-10, 1e-5)
    pair = rotation(damping, between(rng, 1, 100))
    (A, f), (Dt, g) = behind(rng, pair, damping**0.5), behind(rng, pair, faint)
    return Case(equation(A, Dt.T, None, (f, g)), 1 / damping, by_modes)


@kind
def pole_by_feedback(rng):
    """Every mode decays, and A is symmetric. A faint one that S sees strongly can still blow up."""
    faint, rate = between(rng, 1e-5, 1e-2), between(rng, 1, 20)
    A, f = behind(rng, np.array([[rate]]), faint, 60)
    b = np.eye(len(f))[-1] * rate / f[-1] * between(rng, 0.7, 2)
    Z = la.qr(rng.standard_normal(A.shape))[0]
    turned = (Z @ A @ Z.T + Z @ A.T @ Z.T) / 2
    d = np.r_[np.ones(len(f) - 1), f[-1]]
    P = Z * d
    given = equation(turned, turned, (Z @ b, Z @ b), (Z @ f, Z @ f))

    def plain(b, f):
        return equation(A, A, (b * d, b * d), (f / d, f / d))

    def jitter(rng):
        moved = given.jittered(rng)
        return plain(*(z + Z.T @ (new[0][:, 0] - Z @ z) for z, new in ((b, moved.S), (f, moved.Q))))

    return Case(plain(b, f), 5 / rate, with_poles, given=given, left=P, right=P, jitter=jitter)
