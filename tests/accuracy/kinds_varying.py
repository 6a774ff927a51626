"""Coefficients that vary in time.

Some have exact answers from a constant problem's solution Z. If all four terms are scaled by a(t),
then X(t) = Z(∫a). And X = P(t) Z solves the equation with P A P⁻¹ - P'P⁻¹, S P⁻¹ and P Q. The
others are solved by SciPy on the full matrices.
"""

import functools

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import kinds_scaled  # noqa: F401  (registers the kinds that are paced here)
import ndre
from cases import KINDS, VARYING, Case, between, equation, factors, kind, order, rod
from kinds_ordinary import terms
from ndre import LowRank, Varying
from oracles import banded
from reference import Pole, full

NAMES = "A", "D", "S", "Q"
_CONSTANT = set(KINDS)


def paced(case, rng):
    """The case with all four terms scaled by a(t), which is smooth or has a jump and a kink."""
    unit, sign = abs(case.clock), np.sign(case.clock)
    T, depth = unit * case.horizon, rng.uniform(0.3, 0.9)
    omega, knee = between(rng, 1, 12) / T, rng.uniform(0.1, 0.4) * T
    if rng.random() < 0.5:

        def pace(t):
            return 1 + depth * np.sin(omega * t)

        def elapsed(t):
            return t + 2 * depth / omega * np.sin(omega * t / 2) ** 2
    else:

        def pace(t):
            return 1 - depth * (t < knee) + max(t - 2 * knee, 0) / T

        def elapsed(t):
            return t - depth * np.minimum(t, knee) + np.maximum(t - 2 * knee, 0) ** 2 / (2 * T)

    def when(value):
        return brentq(lambda t: elapsed(t) - value, 0, 20 * T, xtol=1e-15 * value, rtol=1e-15)

    def oracle(e, times):
        found = case.oracle(e, elapsed(np.asarray(times)) / unit)
        return Pole(when(found.time * unit)) if isinstance(found, Pole) else found

    as_sums = rng.random() < 0.5

    def scaled(Z):
        plain = not (as_sums or isinstance(Z, ndre.Operator) or max(Z.shape) > 1000)
        return (lambda t: pace(sign * t) * Z) if plain else Varying([(lambda t: pace(sign * t), Z)])

    def build():
        p = case.problem()
        return ndre.Problem(*(scaled(getattr(p, name)) for name in NAMES), p.X0, p.M, p.N)

    def plant():
        if not (given := case.plant_arguments()):
            return None
        A = Varying([(lambda t: pace(-t), given["A"])])
        weights = {"C": lambda t: pace(-t) ** 0.5 * given["C"], "R": lambda t: 1 / pace(-t)}
        return given | weights | {"A": A}

    return case.replace(horizon=when(T), clock=sign, oracle=oracle, build=build, plant=plant)


def pace_kinds(*names, longest=np.inf):
    def make(name, rng):
        while (case := KINDS[name](rng)).horizon == np.inf:
            pass
        return paced(case.replace(horizon=min(case.horizon, longest)), rng)

    KINDS.update({f"paced_{name}": functools.partial(make, name) for name in names})


@kind
def moving_frame(rng):
    """Stiff, and with coefficients that do not commute."""
    n, p = order(rng) if rng.random() < 0.5 else 12, int(rng.integers(2, 12))
    A = rod(n, between(rng, 10, 3e3)) + banded(rng, n)
    case = Case(equation(A, banded(rng, p), *terms(rng, n, p)), between(rng, 0.3, 3))
    return in_moving_frame(case, rng)


@kind
def moving_wide_prior(rng):
    """X0 is up to 1e12, and the coefficients do not commute."""
    make = KINDS["wide_prior" if rng.random() < 0.75 else "large_start"]
    return in_moving_frame(make(rng), rng)


def in_moving_frame(case, rng):
    n = case.equation.A.shape[0]
    shape, omega = np.cos(np.linspace(0, 3, n)) / 2, between(rng, 1, 5) / case.horizon

    def frame(t):
        return np.exp(shape * np.sin(omega * t))[:, None]

    def oracle(e, times):
        return [frame(t) * X for t, X in zip(times, case.oracle(e, times))]

    def build():
        c = case.problem()

        def moved(t):
            drift = sp.diags_array(shape * omega * np.cos(omega * t))
            return c.A * frame(t) / frame(t).T - drift

        return ndre.Problem(
            moved,
            c.D,
            lambda t: LowRank(c.S.left, c.S.right / frame(t)),
            lambda t: LowRank(frame(t) * c.Q.left, c.Q.right),
            c.X0,
        )

    return case.replace(oracle=oracle, build=build)


def by_scipy(case, changes, breaks=(), given=None):
    """The case with `changes[name](t, Z)` in place of its terms Z, as full matrices.

    ndre gets those functions, or for some terms the `given` ones.
    """

    def constants(e):
        return {"A": full(e.A), "D": full(e.D), "S": e.S[0] @ e.S[1].T, "Q": e.Q[0] @ e.Q[1].T}

    def oracle(e, times):
        base, X = constants(e), e.X0[0] @ e.X0[1].T
        left, right = (
            np.eye(len(base[k])) if Z is None else np.linalg.inv(full(Z))
            for k, Z in zip("AD", (e.M, e.N))
        )

        def rhs(t, x, start, end):
            t = min(max(t, np.nextafter(start, end)), np.nextafter(end, start))
            A, D, S, Q = (changes[k](t, Z) if k in changes else Z for k, Z in base.items())
            Y = x.reshape(X.shape)
            return (left @ (Q @ right - A @ Y) - Y @ D @ right + Y @ S @ Y).ravel()

        def blown(t, x, *_):
            return np.abs(x).max() - 1e8

        blown.terminal, found = True, {}
        stops = np.union1d([0, *times], [t for t in breaks if t < times[-1]])
        for span in zip(stops, stops[1:]):
            options = {"rtol": 3e-14, "atol": 1e-26, "events": blown, "args": span}
            run = solve_ivp(rhs, span, X.ravel(), "DOP853", **options)
            if run.status:
                return Pole(run.t[-1])
            found[span[1]] = X = run.y[:, -1].reshape(X.shape)
        return [found[t] for t in times]

    def build():
        base = constants(case.equation)
        functions = {k: lambda t, f=f, Z=base[k]: f(t, Z) for k, f in changes.items()}
        return case.problem().replace(**functions | (given or {}))

    return case.replace(oracle=oracle, build=build)


def base_case(rng, feedback=0.3, stiffness=0.0):
    """Small enough for the dense method, or just too large."""
    n, p = order(rng) if rng.random() < 0.35 else int(rng.integers(3, 12)), int(rng.integers(3, 9))
    n, p = (n, p) if rng.random() < 0.5 else (p, n)
    masses = (banded(rng, n) / 3, banded(rng, p) / 3) if rng.random() < 0.25 else ()
    A, D = (banded(rng, k) + rod(k, stiffness) for k in (n, p))
    return Case(equation(A, D, *terms(rng, n, p, feedback), *masses), between(rng, 0.5, 3))


def others(rng, case):
    """For each term, a matrix of its shape that does not commute with it."""
    n, p = case.equation.A.shape[0], case.equation.D.shape[0]
    S, Q = (L @ R.T for L, R in (factors(rng, p, n, 1, 0.2), factors(rng, n, p)))
    return {"A": full(banded(rng, n, 0.0)).T, "D": full(banded(rng, p, 0.0)).T, "S": S, "Q": Q}


def mixed(weights, extra):
    return {k: lambda t, Z, f=f, E=extra[k]: Z + f(t) * E for k, f in weights.items()}


def waves(rng, horizon):
    return {
        k: lambda t, w=between(rng, 1, 15) / horizon, phase=rng.uniform(0, 6): np.sin(w * t + phase)  # noqa: B008
        for k in NAMES
    }


@kind
def varying_smooth(rng):
    case = base_case(rng)
    return by_scipy(case, mixed(waves(rng, case.horizon), others(rng, case)))


@kind
def varying_stiff_sums(rng):
    case = base_case(rng, stiffness=between(rng, 50, 500))
    weights, extra, p = waves(rng, case.horizon), others(rng, case), case.problem()
    given = {
        k: Varying([(1, getattr(p, k)), (f, sp.csr_array(extra[k]))]) for k, f in weights.items()
    }
    return by_scipy(case, mixed(weights, extra), given=given)


@kind
def varying_jumps(rng):
    """Unannounced: a jump, a kink, a pulse and a root."""
    case = base_case(rng)
    a, b, c, d = case.horizon * rng.uniform(0.05, 0.9, 4)
    end = c + case.horizon * between(rng, 0.01, 0.1)
    shapes = [
        lambda t: 1.0 * (t > a),
        lambda t: abs(t - b),
        lambda t: 3.0 * (c <= t < end),
        lambda t: max(t - d, 0) ** 1.5,
    ]
    weights = dict(zip(rng.permutation(NAMES), shapes))
    return by_scipy(case, mixed(weights, others(rng, case)), (a, b, c, d, end))


@kind
def moving_source(rng):
    case = base_case(rng, stiffness=between(rng, 1, 100))
    (F, G), width = case.equation.Q, between(rng, 0.08, 0.3)
    place = np.linspace(0, 1, len(F))[:, None]

    def source(t):
        return np.exp(-(((place - t / case.horizon) / width) ** 2)) * F, G

    given = {"Q": lambda t: LowRank(*source(t))}
    return by_scipy(case, {"Q": lambda t, Z: source(t)[0] @ G.T}, given=given)


@kind
def fading_source(rng):
    """X follows Q up or down through twelve decades, and has to keep its own digits."""
    case = base_case(rng)
    e, rate = case.equation, rng.choice((-28, 28)) / case.horizon
    fast = 60 / case.horizon * sp.eye_array(e.A.shape[0])
    case = case.replace(equation=equation(e.A + fast, e.D, e.S, e.Q), shares=(0.05, 0.5))
    shift = case.horizon * (rate > 0)
    return by_scipy(case, {"Q": lambda t, Z: 100 * np.exp(rate * (t - shift)) * Z})


@kind
def varying_samples(rng):
    case, how = base_case(rng), rng.choice(["previous", "linear", "cubic"])
    times = case.horizon * np.r_[0, np.sort(rng.random(rng.integers(2, 12))), 1]
    extra, p, weights, given = others(rng, case), case.problem(), {}, {}
    for name in ("A", "Q"):
        w = np.sin(rng.uniform(1, 6) * times / case.horizon + rng.random())
        weights[name] = {
            "previous": lambda t, w=w: w[np.searchsorted(times, t, "right") - 1],
            "linear": lambda t, w=w: np.interp(t, times, w),
            "cubic": CubicSpline(times, w),
        }[how]
        stack = [getattr(p, name).toarray() + x * extra[name] for x in w]
        given[name] = Varying.from_samples(times, stack, how)
    return by_scipy(case, mixed(weights, extra), times, given)


@kind
def varying_poles(rng):
    case = base_case(rng)
    e, gain = case.equation, between(rng, 3, 30)
    case = case.replace(equation=equation(e.A, e.D, e.Q[::-1], e.Q))
    changes = mixed(waves(rng, case.horizon), others(rng, case))
    return by_scipy(case, changes | {"S": lambda t, Z: gain * t * Z})


pace_kinds(
    *("small_poles", "masses", "wind", "backwards", "singular", "products_only"),
    *("lqr", "structured_stiff", "wide_prior", "terminal_cost", "large_start", "dying"),
    *("through_zero", "units_small", "units_masses", "defective", "pole_by_feedback"),
    *("flutter", "flutter_pole", "flutter_structured", "flutter_in_the_mass"),
)
pace_kinds("oscillating", longest=2)  # time steps have to follow every swing
VARYING.update(set(KINDS) - _CONSTANT)
