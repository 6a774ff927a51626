"""Functions of t as users write them: jumps, pulses, mistakes and noise."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.sparse.linalg import aslinearoperator

import ndre
from ndre import LowRank, Problem, Varying
from oracles import Own, by_ode, error, rectangular

SMALL, LARGE = rectangular(6, 4), rectangular(80, 9)


def integral(source, span, **options):
    """x' = q(t) from zero."""
    return ndre.solve(Problem(0, 0, 0, source), span, **options)


def test_a_short_piece_on_which_the_function_cancels():
    sol = integral(Varying([(lambda t: np.exp(t) - 1 - t, 1)], jumps=[1e-3]), (0, 1))
    assert sol.X[0][0, 0] == pytest.approx(np.e - 2.5, 1e-10)


def bump(t):
    return 1 + np.sin(3 * t) / 2


@pytest.mark.parametrize("span", [(2.0, 2.6), (-1.0, -1.2), (1e6, 1e6 + 0.5)])
@pytest.mark.parametrize("base", [SMALL, LARGE], ids=["dense", "projected"])
def test_t_is_the_users_own_time_and_stays_inside_the_span(base, span):
    seen = []

    def scaled(Z):
        return lambda t: seen.append(t) or bump(t - span[0]) * Z

    problem = Problem(*(scaled(Z) for Z in (base.A, base.D, base.S, base.Q)), base.X0)
    assert not seen
    sol, t = ndre.solve(problem, span), 0.7 * span[0] + 0.3 * span[1]
    assert min(span) <= min(seen) and max(seen) <= max(span)
    for time in (t, span[1]):
        elapsed = quad(bump, 0, time - span[0])[0]
        assert error(sol(time), by_ode(base, [elapsed])[0]) < 1e-10
    assert ndre.residual(problem, sol) < 1e-8 and sol.errors[0] <= 1e-10


@pytest.mark.parametrize(
    "form",
    [
        lambda A, w: w * A.toarray(),
        lambda A, w: (w * A).tocoo(),
        lambda A, w: aslinearoperator(w * A),
        lambda A, w: Own(w * A),
        lambda A, w: w * A if w > 1.2 else w * A.toarray(),
        lambda A, w: ndre.SparsePlusLowRank(w * A, np.ones(80), np.zeros(80)),
        lambda A, w: ndre.DiagonalPlusLowRank(np.zeros(80), w * A.toarray(), np.eye(80)),
    ],
)
def test_a_function_may_return_whatever_the_term_accepts(form):
    base = LARGE.replace(D=0 * LARGE.D, S=0, Q=0)
    sol = ndre.solve(base.replace(A=lambda t: form(base.A, bump(t))), (0, 1), rtol=1e-8)
    assert error(sol.X[0], by_ode(base, [quad(bump, 0, 1)[0]])[0]) < 1e-8


def test_a_pattern_that_moves_and_a_source_that_starts_late():
    n = 100

    def cooled(t):
        return sp.coo_array(([5.0], ([int(4 * t) * 20],) * 2), shape=(n, n))

    sol = ndre.solve(
        Problem(cooled, 0, 0, lambda t: np.ones(n) if t > 0.5 else 0), (0, 1), [0.4, 1]
    )
    exact, kept = np.full(n, 0.5), np.exp(-1.25)
    exact[[40, 60]] = (1 - kept) / 5 + 0.25, 0.25 * kept + (1 - kept) / 5
    assert sol.X[0].norm() == 0 and error(sol.X[1], exact[:, None]) < 1e-10


@settings(max_examples=12)
@given(st.floats(0.001, 0.999), st.sampled_from([0, 0.5, 1, 2, 3]))
def test_an_unannounced_jump_kink_or_root_is_met_exactly(place, power):
    sol = integral(lambda t: 1 + (t > place) * abs(t - place) ** power, (0, 1), rtol=1e-12)
    assert sol.X[0][0, 0] == pytest.approx(1 + (1 - place) ** (power + 1) / (power + 1), rel=1e-12)


def test_a_pulse_is_seen_from_the_stated_length_on_and_a_shorter_one_if_announced():
    def pulse(width):
        return lambda t: 1 + (0.3001 <= t < 0.3001 + width) / width

    scalar, announced = (
        Varying([(pulse(1 / 1024), 1)]),
        Varying([(1, pulse(1e-6))], [0.3001, 0.300101]),
    )
    for source in (pulse(1 / 128), scalar, announced):
        assert integral(source, (0, 1)).X[0][0, 0] == pytest.approx(2, rel=1e-9)


def test_a_smooth_pulse_that_rises_from_nothing():
    sol = integral(lambda t: np.exp(-(((t - 0.43) / 0.002) ** 2)), (0, 1))
    assert sol.X[0][0, 0] == pytest.approx(0.002 * np.pi**0.5, rel=1e-10)


def test_an_early_output_keeps_its_digits_where_the_source_is_still_tiny():
    sol = integral(lambda t: t**3, (0, 1), t_eval=[1e-5, 1])
    assert [X[0, 0] for X in sol.X] == pytest.approx([0.25e-20, 0.25], rel=1e-10, abs=0)


def test_a_varying_entry_is_not_hidden_by_units():
    d = np.array([1e-8, 1e8])[:, None]
    A, coupling = np.array([[2.0, 0], [-1, 1]]), np.array([[0, 1.0], [0, 0]])

    def solved(d):
        return ndre.solve(Problem(lambda t: d * (A + bump(t) * coupling) / d.T, 0, 0, d), (0, 2))

    assert error(solved(d).X[0].toarray() / d, solved(d**0).X[0]) < 1e-10


@pytest.mark.parametrize(
    ("late", "cause"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError"),
        (lambda: np.ones((6, 5)), r"has shape \(6, 5\); expected \(6, 4\)"),
        (lambda: np.full((6, 4), np.nan), "contains NaN"),
        (lambda: None, "is None"),
    ],
)
def test_a_function_that_fails_is_named_with_the_time(late, cause):
    problem = SMALL.replace(Q=lambda t: SMALL.Q if t < 2.75 else late())
    with pytest.raises(ValueError, match=rf"^Q at t = 2\.75\d* {cause}"):
        ndre.solve(problem, (2, 3))


def test_a_weight_that_fails_is_named_too():
    problem = SMALL.replace(
        A=Varying([(1, SMALL.A), (lambda t: np.nan if t > 0.75 else 0, SMALL.A)])
    )
    with pytest.raises(ValueError, match=r"weight of A's term 1 at t = 0\.75\d* contains NaN"):
        ndre.solve(problem, (0, 1))


@pytest.mark.parametrize(
    ("rough", "most"),
    [
        (lambda t, rng=np.random.default_rng(0): rng.random(), 200),  # noqa: B008
        (lambda t: 1 / abs(t - 0.3001), 20_000),
        (lambda t: np.sin(1 / (t - 0.3001)), 65_000),
    ],
)
def test_a_function_too_rough_to_resolve_is_refused_after_bounded_work(rough, most):
    calls = []
    with pytest.raises(ndre.UnsuitableError, match="Q is too rough"):
        integral(lambda t: calls.append(t) or rough(t), (0, 1))
    assert len(calls) < most


def test_single_precision_serves_a_tolerance_that_allows_it():
    sol = integral(lambda t: np.float32(bump(t)), (0, 1), rtol=1e-5)
    assert abs(sol.X[0][0, 0] / quad(bump, 0, 1)[0] - 1) <= sol.error_estimate <= 1e-5


@pytest.mark.parametrize("kind", ["previous", "linear", "cubic"])
def test_samples_are_interpolated_as_named(kind):
    times = np.array([3.0, 2, 0.5, 0])
    samples = Varying.from_samples(times, [LowRank([t**3], [1]) for t in times], kind)
    area = {"previous": 8.1875, "linear": 23.625, "cubic": 81 / 4}[kind]
    assert integral(samples, (0, 3)).X[0][0, 0] == pytest.approx(area, rel=1e-12)
    assert samples(1.0)[0, 0] == pytest.approx(
        {"previous": 0.125, "linear": 2.75, "cubic": 1}[kind]
    )
    with pytest.raises(
        ValueError, match="Q has samples from t = 0 to 3; expected them to cover -1"
    ):
        integral(samples, (-1, 3))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Varying([]), "terms is not a list of pairs"),
        (lambda: Varying([(1, np.eye(2)), (bump, np.eye(3))]), "terms has matrices of the shapes"),
        (lambda: Varying.from_samples([0, 1, 1], [1, 2, 3]), "times is out of order"),
        (lambda: Varying.from_samples([0, 1], [1, 2, 3]), "values is not a sequence of 2"),
        (lambda: Varying.from_samples([0, 1], [1, 2], "spline"), "kind is 'spline'"),
        (lambda: SMALL.replace(Q=Varying([(bump, np.eye(3))])), r"Q has shape \(3, 3\)"),
        (lambda: SMALL.replace(M=lambda t: np.eye(6)), "M is a function; expected a constant"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@pytest.mark.parametrize("kink", 0.381966 + np.array([4e-4, 7e-4, 1.2e-3]))
def test_a_kink_where_noise_is_measured_is_not_taken_for_noise(kink):
    """x' = -10⁴ (x - q), so that x follows q, and its errors, closely."""
    problem = ndre.Problem(1e4, 0, 0, lambda t: 1e4 * (1 + max(t - kink, 0)), 1)
    sol = ndre.solve(problem, (0, 1), [kink + 1e-4, 1], rtol=1e-12)
    right = 1 + (sol.t - kink) + np.expm1(-1e4 * (sol.t - kink)) / 1e4
    assert [X[0, 0] for X in sol.X] == pytest.approx(right, rel=1e-12)
