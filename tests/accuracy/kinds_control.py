"""Problems that are drawn for `problems.regulator`, whose gain and cost are judged as well as X.

Their functions take the time to go.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import ndre
from cases import INF, Case, between, kind, order, regulator, rod, varying_kind
from kinds_varying import by_scipy
from ndre import LowRank, Varying
from reference import by_kleinman, by_pieces, by_steps, full


def controlled(case, A, q=None, r=None, plain=False):
    """The case for x' = A x + B u, with the cost q ‖Cᵀx‖² + r ‖u‖². A may be a function too."""
    B, C = case.equation.S[1], case.equation.Q[0]

    def weighted(weight, Z):
        return (lambda t: weight(t) * Z) if plain else Varying([(weight, Z)])

    def build():
        S, Q = LowRank(-B, B), LowRank(C, C)
        sides = (lambda t: -A(t).T, lambda t: -A(t)) if callable(A) else (-A.T, -A)
        S, Q = weighted(lambda t: 1 / r(t), S) if r else S, weighted(q, Q) if q else Q
        return ndre.Problem(*sides, S, Q)

    def plant():
        given = {"A": (lambda t: A(-t)) if callable(A) else A, "B": B}
        given |= {"Q": weighted(lambda t: q(-t), C @ C.T)} if q else {"C": C.T}
        return given | ({"R": weighted(lambda t: r(-t), np.ones((1, 1)))} if r else {})

    return case.replace(build=build, plant=plant, regulated=True, shares=(0.1, 0.3, 0.5, 0.75))


def small_plant(rng, n):
    """A, B and C: undamped oscillators, or for one state an integrator."""
    W = rng.standard_normal((n, n))
    return (W - W.T) / n**0.5, rng.uniform(0.5, 1.5, (n, 1)), np.eye(n)


def discounted(rng, A, B, C, rho, horizon):
    """With both weights exp(-ρt), X is that weight times the constant problem's for A - ρ/2."""

    def weight(t):
        return np.exp(-rho * (horizon - t))

    def oracle(e, times):
        return [weight(t) * X for t, X in zip(times, by_steps(e, times))]

    case = Case(regulator(rho / 2 * np.eye(len(B)) - full(A).T, B, C), horizon, oracle)
    return controlled(case, A, weight, weight, rng.random() < 0.5)


@varying_kind
def discounted_gain(rng):
    """X is far below its peak in the later part of the horizon, where the gain is not."""
    if rng.random() < 0.8:
        plant, rho = small_plant(rng, int(rng.integers(2, 5))), between(rng, 0.3, 2)
    else:
        n, rho = order(rng), between(rng, 3, 10)
        plant = -rod(n, 20), *rng.standard_normal((2, n, 1)) / 3
    return discounted(rng, *plant, rho, rng.uniform(15, 60) / rho)


@varying_kind
def wide_range_weight(rng):
    """The weights fall through 30 to 90 decades."""
    rho = between(rng, 0.7, 3)
    return discounted(
        rng, *small_plant(rng, int(rng.integers(1, 3))), rho, rng.uniform(70, 210) / rho
    )


@varying_kind
def weight_pulse(rng):
    """An unannounced pulse in a scalar weight, wider than 1/1024 of the horizon but not 1/128."""
    (A, B, C), horizon = small_plant(rng, int(rng.integers(2, 5))), rng.uniform(3, 10)
    start, height = horizon * rng.uniform(0.3, 0.95), between(rng, 10, 300)
    end, on_inputs = start + horizon / between(rng, 150, 900), rng.random() < 0.3

    def pulse(t):
        return height if start < t < end else 1.0

    def oracle(e, times):
        return by_pieces(e, times, (start, end), (1, height, 1), on_inputs)[0]

    e = regulator(-A.T, B * between(rng, 0.1, 1), C)
    case = Case(e, horizon, oracle, unsuited=("function",))  # which is sampled only 128 times
    return (
        controlled(case, A, r=lambda t: 1 / pulse(t)) if on_inputs else controlled(case, A, pulse)
    )


def scheduled(A, B, C, breaks, weights, written, shares):
    """The case whose Q is weights[k] C Cᵀ up to the time to go breaks[k], with its response.

    `written(breaks, weights, Q)` is the Varying for such a schedule on any clock.
    """
    horizon, Q = breaks[-1], C @ C.T

    def build():
        return ndre.Problem(-A.T, -A, LowRank(-B, B), written(np.r_[0, breaks], weights, Q))

    def plant():
        return {"A": A, "B": B, "Q": written(-np.r_[breaks[::-1], 0], weights[::-1], Q)}

    case = Case(regulator(-A.T, B, C), horizon, build=build, plant=plant, regulated=True)
    return case.replace(
        oracle=lambda e, times: by_pieces(e, times, breaks, weights)[0],
        response=lambda e, times: by_pieces(e, times, breaks, weights)[1],
        shares=shares,
        unsuited=("function",),  # which could not announce the jumps
    )


@varying_kind
def simulated_waypoint(rng):
    """A fast actuator, whose state is dear for a moment. Both jumps of the weight are announced."""
    horizon = rng.uniform(30, 100)
    A = np.array([[-between(rng, 1.5e4, 3e4) / horizon, 1], [0, -rng.uniform(0.5, 2) / horizon]])
    start, width = rng.uniform(0.2, 0.8), between(rng, 1e-4, 7e-4)
    weights = np.array([1, (between(rng, 2, 10) * A[0, 0]) ** 2, 1])

    def written(times, weights, Q):
        a, b = times[1:3]
        return Varying([(lambda t: weights[1] if a < t < b else 1.0, Q)], jumps=[a, b])

    breaks, shares = horizon * np.array([start, start + width, 1]), (0.1, start + width / 5)
    return scheduled(A, np.eye(2, 1), np.eye(2, 1), breaks, weights, written, shares)


@varying_kind
def simulated_samples(rng):
    """Q is a schedule of held samples."""
    count, horizon = int(between(rng, 10, 320)), rng.uniform(5, 15)
    breaks, weights = np.linspace(0, horizon, count + 1)[1:], 1 + rng.random(count)

    def written(times, weights, Q):
        return Varying.from_samples(times, [w * Q for w in (*weights, weights[-1])], "previous")

    return scheduled(*small_plant(rng, int(rng.integers(2, 4))), breaks, weights, written, (0.5,))


def pendulum(rng, linearise):
    """A pendulum along a path. `linearise(force, angle, clean A)` is the A that ndre gets.

    The right answer is the clean function's.
    """
    horizon, gravity, friction = rng.uniform(3, 6), rng.uniform(5, 12), rng.uniform(0.05, 0.3)
    swing, omega, B = rng.uniform(0.3, 1), rng.uniform(1, 4), np.array([[0.0], [1]])

    def angle(t):
        return np.pi * np.cos(np.pi * t / (2 * horizon)) ** 2 + swing * np.sin(omega * t)

    def clean(t):
        return np.array([[0, 1], [-gravity * np.cos(angle(t)), -friction]])

    def noisy(t):
        return linearise(lambda x: -gravity * np.sin(x), angle(t), clean(t))

    def noise_effect(times):
        return np.subtract(*(by_fixed_steps(A, B, times) for A in (noisy, clean)))

    case = Case(regulator(-clean(0).T, B, np.eye(2)), horizon, noise_effect=noise_effect)
    case = by_scipy(case, {"A": lambda t, Z: -clean(t).T, "D": lambda t, Z: -clean(t)})
    return controlled(case, noisy)


def by_fixed_steps(A, B, times):
    """X for Q = I by the midpoint rule, which noise in A cannot stall."""

    def slope(t, X):
        XA, K = X @ A(t), B.T @ X
        return XA + XA.T - K.T @ K + np.eye(len(B))

    X, found = np.zeros((len(B), len(B))), []
    for start, end in zip([0, *times], times):
        grid, h = np.linspace(start, end, 10 + int(100 * (end - start)), False, retstep=True)
        for t in grid:
            X = X + h * slope(t + h / 2, X + h / 2 * slope(t, X))
        found.append(X)
    return found


@varying_kind
def jacobian_in_float32(rng):
    return pendulum(rng, lambda force, angle, A: A.astype(np.float32))


@varying_kind
def jacobian_by_differences(rng):
    step = between(rng, 2e-8, 2e-7)

    def linearise(force, angle, A):
        return np.array([A[0], [(force(angle + step) - force(angle)) / step, A[1, 1]]])

    return pendulum(rng, linearise)


@kind
def ill_conditioned_mass(rng):
    """The gain BᵀX E is far smaller than ‖X‖ ‖E‖, so that X's norm does not control it."""
    n = order(rng) if rng.random() < 0.7 else int(rng.integers(10, 60))
    Z, masses = la.qr(rng.standard_normal((n, n)))[0], np.geomspace(1, between(rng, 1e-9, 1e-5), n)
    E, A = (Z * masses) @ Z.T, np.eye(n) - 0.9 * rng.random((n, n)) / n
    B, C = rng.random((n, 2)) / n**0.5, rng.random((n, 3)) / n**0.5
    e = regulator(A, B, C, None, sp.csr_array((E + E.T) / 2))
    return Case(e, INF, by_kleinman, regulated=True, slow_rate=1.0)
