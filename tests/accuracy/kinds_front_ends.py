"""Tracking, filters, H∞, games and descriptor systems. The oracles work in well-matched units."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import control_oracles as oracles
from cases import between, order, rod, springs
from descriptor_plants import Ordinary, index_one, index_two, optimum, shuffled
from ndre import LowRank, Varying, problems
from oracles import banded, full
from questions import Question, question, varying_question

SHARES = np.array([0, 0.23, 0.6, 0.93])


def plant(rng, inputs=2, outputs=2, large=0.25):
    """A, B and C: unstable, lightly damped or diffusive, and small or else just large."""
    n = order(rng) // 2 * 2 if rng.random() < large else 2 * int(rng.integers(1, 5))
    unstable = (
        sp.diags_array(np.r_[rng.uniform(3, 5), np.zeros(n - 1)]) - banded(rng, n + 1)[:n, :n]
    )
    A = [unstable, -springs(rng, n // 2).T, -rod(n, between(rng, 3, 100))][rng.integers(3)]
    B, C = rng.standard_normal((n, inputs)), rng.standard_normal((outputs, n)) / n**0.5
    return full(A), B, C * between(rng, 0.3, 5)


def units(rng, n):
    """The scale of each state. They are bad in one case of three."""
    return between(rng, 1e-4, 1e4, n) if rng.random() < 1 / 3 else np.ones(n)


def similar(d, A):
    return sp.csr_array(d[:, None] * A / d)


def interval(rng):
    start = rng.choice([0, -3, 50])
    return start, start + between(rng, 0.2, 6)


def times_in(span, shares=SHARES):
    return span[0] + (span[1] - span[0]) * shares


def signal(rng, length, span):
    """A smooth or a sampled function of t, and the times at which it may jump or have a kink."""
    if rng.random() < 0.5:
        level, rates = (
            rng.standard_normal(length),
            between(rng, 1, 20, length) / (span[1] - span[0]),
        )
        return (lambda t: level + np.sin(rates * (t - span[0]))), np.array(span)
    times = np.linspace(*span, rng.integers(3, 12))
    values = rng.standard_normal((len(times), length))
    return Varying.from_samples(times, values, rng.choice(["previous", "linear"])), times


def controlled(control, x0, times, d=1.0):
    """The results of a regulator or of its oracle, whose states are `d` times smaller."""
    return {
        "gain": [control.gain(t) / d for t in times],
        "feedforward": [control.feedforward(t) for t in times],
        "cost": [control.cost(x0)],
        "simulate": control.simulate(x0, times)[0] * d,
    }


def _tracking(rng, varies):
    (A, B, C), span = plant(rng, large=0.1 if varies else 0.25), interval(rng)
    n, size = len(A), between(rng, 1e-3, 1e6)
    (r, breaks), d, times = signal(rng, 2, span), units(rng, n), times_in(span)
    (w, target, x0), Z = size * rng.standard_normal((3, n)), rng.standard_normal((n, 1))
    R, Z, w = between(rng, 1e-2, 10) * np.eye(2), Z * between(rng, 0.1, 30), w * rng.integers(2)

    def pace(t):
        return 1 + 0.4 * np.sin(3 * (t - span[0])) * varies

    def ask(rtol):
        Ad = Varying([(pace, similar(d, A))]) if varies else similar(d, A)
        reference = Varying([(size, r)])
        signals = {"reference": reference, "disturbance": d * w, "target": d * target}
        terminal = LowRank(Z / d[:, None], Z / d[:, None])
        control = problems.regulator(
            Ad, d[:, None] * B, C=C / d, R=R, terminal=terminal, t_span=span, rtol=rtol, **signals
        )
        return controlled(control, d * x0, times)

    def answer(changed):
        A0, signals = changed(A), {"reference": r, "disturbance": w / size, "target": target / size}
        right = oracles.Optimum.of(
            breaks, lambda t: pace(t) * A0, B, C, R=R, terminal=Z @ Z.T, **signals
        )
        found = controlled(right, x0 / size, times, d)
        powers = {"gain": 0, "feedforward": 1, "cost": 2, "simulate": 1}
        return {name: np.multiply(values, size ** powers[name]) for name, values in found.items()}

    return Question(ask, answer)


@question
def tracking(rng):
    return _tracking(rng, False)


@varying_question
def tracking_varying(rng):
    return _tracking(rng, True)


@question
def tracking_steady(rng):
    A, B, C = plant(rng, outputs=3, large=0.5)
    r, w = between(rng, 1e-3, 1e9) * rng.standard_normal(3), rng.standard_normal(len(A))
    d, R = units(rng, len(A)), between(rng, 1e-3, 10) * np.eye(2)

    def ask(rtol):
        signals = {"reference": r, "disturbance": d * w}
        control = problems.regulator(
            similar(d, A), d[:, None] * B, C=C / d, R=R, rtol=rtol, **signals
        )
        return {"gain": [control.gain()], "feedforward": [control.feedforward()]}

    def answer(changed):
        P = la.solve_continuous_are(A0 := changed(A), B, C.T @ C, R)
        s = la.solve((A0 - B @ (K := la.solve(R, B.T @ P))).T, C.T @ r - P @ w)
        return {"gain": [K / d], "feedforward": [-la.solve(R, B.T @ s)]}

    return Question(ask, answer)


def filtered(estimator, y, x0, times):
    return {
        "covariance": [full(estimator.covariance(t)) for t in times],
        "gain": list(estimator.gain(times)),
        "estimate": estimator.estimate(y, x0, times),
    }


def _filter(rng, varies):
    """The oracle follows P⁻¹ and P⁻¹x̂, to which a wide prior is no trouble."""
    (A, G, C), span = plant(rng, large=0), interval(rng)
    n, V, prior = len(A), between(rng, 0.03, 3), between(rng, 1, 1e12)
    C, G = np.r_[C, rng.standard_normal((n // 2 - 1, n))], G * between(rng, 0.03, 1)
    (y, breaks), d, times = signal(rng, len(C), span), units(rng, n), times_in(span, SHARES + 0.07)
    x0, steps = rng.standard_normal(n), np.sin(np.arange(len(C)))[:, None] * 0.5 * varies

    def sensors(t):
        return C * (1 + steps * np.cos(2 * (t - span[0])))

    def ask(rtol):
        Cd, P0 = (lambda t: sensors(t) / d) if varies else C / d, np.diag(prior * d * d)
        given = {"G": d[:, None] * G, "prior": P0, "t_span": span, "rtol": rtol}
        return filtered(problems.kalman(similar(d, A), Cd, 1, V, **given), y, d * x0, times)

    def answer(changed):
        A0 = changed(A)

        def slope(t, Z):
            J, Ct = Z[:, :n], sensors(t)
            measured = np.c_[Ct, oracles.vector_at(y, t)]
            return Ct.T @ measured / V - (A0.T + J @ G @ G.T) @ Z - np.c_[J @ A0, np.zeros(n)]

        information = oracles.path(slope, np.c_[np.eye(n), x0] / prior, breaks, floor=1e-18)
        Ps = [la.inv(information(t)[:, :n]) for t in times]
        return {
            "covariance": [P * np.outer(d, d) for P in Ps],
            "gain": [d[:, None] * P @ sensors(t).T / V for P, t in zip(Ps, times)],
            "estimate": [d * (P @ information(t)[:, n]) for P, t in zip(Ps, times)],
        }

    return Question(ask, answer)


@question
def filter_wide_prior(rng):
    return _filter(rng, False)


@varying_question
def filter_varying(rng):
    return _filter(rng, True)


@question
def filter_with_a_mass(rng):
    (A, G, C), span = plant(rng, large=0.5), interval(rng)
    n, V, times = len(A), between(rng, 0.01, 3) * np.eye(2), times_in(span, SHARES + 0.07)
    (y, breaks), x0, E = (
        signal(rng, 2, span),
        rng.standard_normal(n),
        banded(rng, n + 1)[:n, :n] / 3,
    )

    def ask(rtol):
        estimator = problems.kalman(E @ A, C, 1, V, G=E @ G, E=E, t_span=span, rtol=rtol)
        return filtered(estimator, y, x0, times)

    def answer(changed):
        right = oracles.Filter(span, changed(A), C, np.eye(2), V, G)
        return {
            "covariance": [right.covariance(t) for t in times],
            "gain": [E @ right.gain(t) for t in times],
            "estimate": right.estimate(y, x0, times, breaks),
        }

    return Question(ask, answer)


def _least_gamma(A, B, G, C, horizon):
    def is_feasible(gamma):
        return oracles.has_saddle_point(A, B, G, C.T @ C, gamma, horizon)

    return oracles.least_gamma_by_bisection(is_feasible, 1e-4, 1e5, 1e-12)


@question
def least_gamma(rng):
    (A, B, C), horizon = plant(rng, inputs=3, large=0.15), rng.choice([None, between(rng, 0.3, 8)])
    d, size = units(rng, len(A)), between(rng, 1e-6, 1e6)

    def ask(rtol):
        Bd, span, asked = d[:, None] * B, horizon and (0, horizon), max(rtol, 1e-8)
        found = problems.least_gamma(
            similar(d, A), Bd[:, :2], size * Bd[:, 2:], C=C / d, t_span=span, rtol=asked
        )
        return {"gamma": [1 + (found / size / right - 1) * rtol / asked]}  # on the scale of rtol

    def answer(changed):
        return {"gamma": [_least_gamma(changed(A), B[:, :2], B[:, 2:], C, horizon) / right]}

    right = _least_gamma(A, B[:, :2], B[:, 2:], C, horizon)
    return Question(ask, answer)


@question
def saddle_point(rng):
    """γ is between 3% and ten times above the least."""
    (A, B, C), span = plant(rng, inputs=3, large=0.15), interval(rng)
    gamma = _least_gamma(A, B[:, :2], B[:, 2:], C, span[1] - span[0]) * (1 + between(rng, 0.03, 10))
    R, d, times = np.diag([1, 1, -(gamma**2)]), units(rng, len(A)), times_in(span)
    x0, r = rng.standard_normal(len(A)), rng.standard_normal(2)

    def ask(rtol):
        given = {"C": C / d, "R": R, "reference": r, "t_span": span, "rtol": rtol}
        return controlled(problems.regulator(similar(d, A), d[:, None] * B, **given), d * x0, times)

    def answer(changed):
        return controlled(
            oracles.Optimum.of(span, changed(A), B, C, R=R, reference=r), x0, times, d
        )

    return Question(ask, answer)


@question
def nash(rng):
    """The players' costs are alike enough for an equilibrium, and of very different sizes."""
    players = int(rng.integers(2, 4))
    (A, B, C), span = plant(rng, inputs=players, large=0.15), interval(rng)
    Cs = [C * (1 + 0.03 * rng.standard_normal(C.shape)) for _ in range(players)]
    sizes, d, times = between(rng, 1e-4, 1e4, players), units(rng, len(A)), times_in(span)
    Bs, x0 = np.split(B, players, axis=1), rng.standard_normal(len(A))

    def results(gains, costs):
        found = {f"gain {k}": [K[k] for K in gains] for k in range(players)}
        return found | {"cost": list(costs)}

    def ask(rtol):
        given = {"C": [Z * size**0.5 / d for Z, size in zip(Cs, sizes)], "R": list(sizes)}
        game = problems.nash(
            similar(d, A), [d[:, None] * Z for Z in Bs], **given, t_span=span, rtol=rtol
        )
        return results([game.gain(t) for t in times], game.cost(d * x0))

    def answer(changed):
        weights = [Z.T @ Z for Z in Cs], [1] * players, [0 * A] * players
        right = oracles.Equilibrium(span, changed(A), Bs, *weights)
        return results([np.divide(right.gain(t), d) for t in times], sizes * right.cost(x0))

    return Question(ask, answer)


def _descriptor(rng):
    """A shuffled plant, and the scales of its equations and of its states."""
    n = order(rng) if rng.random() < 0.25 else int(rng.integers(4, 12))
    make = [index_one, index_two][rng.integers(2)]
    p, *_ = shuffled(make, n, int(rng.integers(3, n // 2 + 2)), int(rng.integers(10**6)))
    return p, units(rng, len(p["B"])), units(rng, len(p["B"]))


@question
def descriptor(rng):
    (p, rows, d), span, R = _descriptor(rng), interval(rng), between(rng, 0.03, 3) * np.eye(2)
    (r, breaks), o, times = signal(rng, 3, span), Ordinary.of(p["A"], p["E"]), times_in(span)
    x0 = o.states @ rng.standard_normal(len(o.A))

    def ask(rtol):
        A, E = (sp.csr_array(rows[:, None] * full(p[name]) / d) for name in "AE")
        given = {"C": p["C"] / d, "R": R, "E": E, "reference": r, "t_span": span, "rtol": rtol}
        return controlled(problems.regulator(A, rows[:, None] * p["B"], **given), d * x0, times)

    def answer(changed):
        right, ordinary = optimum(p | {"A": changed(full(p["A"]))}, R, breaks, r)
        o = ordinary(span[0])
        zs, us = right.simulate(z0 := o.coordinates @ x0, times)
        return {
            "gain": [right.gain(t) @ o.coordinates * full(p["E"]).any(axis=0) / d for t in times],
            "feedforward": [right.feedforward(t) for t in times],
            "cost": [right.cost(z0)],
            "simulate": d * (zs @ o.states.T + us @ (o.direct @ p["B"]).T),
        }

    return Question(ask, answer)


@question
def descriptor_filter(rng):
    (p, rows, d), V = _descriptor(rng), between(rng, 0.03, 3) * np.eye(3)

    def ask(rtol):
        A, E = (sp.csr_array(rows[:, None] * full(p[name]) / d) for name in "AE")
        estimator = problems.kalman(A, p["C"] / d, 1, V, G=rows[:, None] * p["B"], E=E, rtol=rtol)
        return {"covariance": [full(estimator.covariance())]}

    def answer(changed):
        o = Ordinary.of(changed(full(p["A"])), p["E"])
        G, C, D = o.inputs @ p["B"], p["C"] @ o.states, p["C"] @ o.direct @ p["B"]
        P = la.solve_continuous_are(o.A.T, C.T, G @ G.T, V + D @ D.T, s=G @ D.T)
        return {"covariance": [o.states @ P @ o.states.T * np.outer(d, d)]}

    return Question(ask, answer)


@varying_question
def varying_mass(rng):
    (A, B, C), span = plant(rng, large=0), interval(rng)
    n, rate, times = len(A), between(rng, 1, 10) / (span[1] - span[0]), times_in(span)
    Z, x0, r = rng.standard_normal((n, n)), rng.standard_normal(n), rng.standard_normal(2)

    def E(t):
        return np.eye(n) + 0.6 * np.sin(rate * (t - span[0])) * Z / la.norm(Z, 2)

    def ask(rtol):
        control = problems.regulator(A, B, C=C, E=E, reference=r, t_span=span, rtol=rtol)
        return controlled(control, x0, times)

    def answer(changed):
        return controlled(oracles.Optimum.of(span, changed(A), B, C, E=E, reference=r), x0, times)

    return Question(ask, answer)
