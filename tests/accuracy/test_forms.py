"""The forms, the newer oracles and the judge are right, so that a failure is the solver's."""

import dataclasses
import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import family
import forms
import ndre
from cases import KINDS, Case, regulator
from forms import FORMS
from oracles import error
from reference import by_kleinman, by_newton, by_pieces
from rewriting import as_full, varies

# Between them they have every type of term, mass matrices and a clock that runs backwards.
SAMPLES = "small", "masses", "backwards", "varying_stiff_sums", "varying_samples", "moving_frame"
SAMPLES += ("weight_pulse", "decay_outlived")


def slope(problem, t, X):
    """X' by the equation itself."""
    p = problem.at(t)
    M, N = (None if Z is None else as_full(Z) for Z in (p.M, p.N))
    left, right, Q = p.A @ X, (p.D.T @ X.T).T, as_full(p.Q)
    if M is not None:
        left, Q = np.linalg.solve(M, left), np.linalg.solve(M, Q)
    if N is not None:
        right, Q = np.linalg.solve(N.T, right.T).T, np.linalg.solve(N.T, Q.T).T
    return Q - left - right + X @ (p.S @ X)


def written_forms(kind, seed, names):
    case, rtol, times, _ = family.draw(kind, seed)
    drawn = forms.Written(case, rtol, abs(case.clock) * times, None, case.problem())
    for name in names:
        if written := forms.rewritten(drawn, name, np.random.default_rng(seed)):
            yield drawn, written


@pytest.mark.parametrize("name", [name for name in FORMS if name != "regulator"])
def test_a_form_is_the_same_equation(name):
    """If X has the slope of the problem as drawn, the form's answer has the form's slope."""
    large = forms.PADDED.get(name, 0) > 100
    kinds = ["decay_outlived"] if large else SAMPLES
    pairs = [pair for kind in kinds for pair in written_forms(kind, 1, [name])]
    assert pairs
    for drawn, w in pairs:
        X, sign = np.random.default_rng(0).standard_normal(drawn.shape), np.sign(w.case.clock)
        t, h = 0.37 * w.elapsed[-1], 1e-5 * w.elapsed[-1]
        step = sign * h * slope(drawn.problem, sign * t, X)
        expected = (w.answer(X + step, t + h) - w.answer(X - step, t - h)) / (2 * sign * h)
        assert error(slope(w.problem, sign * t, w.answer(X, t)), expected) < 1e-8
        start = w.answer(as_full(drawn.problem.X0), 0)
        assert np.allclose(as_full(w.problem.X0), start, rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    "kind", ["lqr", "paced_lqr", "discounted_gain", "simulated_samples", "jacobian_in_float32"]
)
def test_a_plant_is_the_same_equation(kind):
    ((_, w), *_) = (p for p in written_forms(kind, 1, ["drawn", "regulator"]) if p[1].plant)
    t, eye = 0.37 * w.elapsed[-1], np.eye(w.shape[0])
    given = {k: as_full(Z(-t) if varies(Z) else Z) for k, Z in w.plant.items() if Z is not None}
    A, B, E = given["A"], given["B"], np.linalg.inv(given.get("E", eye))
    Q = given["Q"] if "Q" in given else given["C"].T @ given["C"]
    X = np.random.default_rng(0).standard_normal(w.shape)
    expected = E.T @ (A.T @ X + Q @ E) + X @ A @ E - X @ B @ B.T @ X / given.get("R", 1)
    assert error(slope(w.problem, t, X), expected) < 1e-12


@pytest.mark.parametrize("name", forms.PADDED)
def test_padding_reaches_its_order(name):
    ((_, w),) = written_forms("small", 0, [name])
    assert max(w.shape) == forms.PADDED[name]


def test_the_response_oracle_against_scipy():
    A, B, C = np.array([[0.2, 1], [-1, 0]]), np.array([[0.0], [1]]), np.eye(2)
    breaks, weights, S = [0.7, 2.0], [30, 1], B @ B.T
    values, states = by_pieces(regulator(-A.T, B, C), np.array([0.5, 2.0]), breaks, weights)
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15, "dense_output": True}

    def riccati(t, y, weight):
        X = y.reshape(2, 2)
        return (A.T @ X + X @ A - X @ S @ X + weight * C).ravel()

    first = solve_ivp(riccati, (0, 0.7), np.zeros(4), args=(30,), **options).sol
    second = solve_ivp(riccati, (0.7, 2), first(0.7), args=(1,), **options).sol

    def loop(t, x, X):
        return (S @ X(t).reshape(2, 2) - A) @ x

    x = solve_ivp(loop, (2, 0.7), np.ones(2), args=(second,), **options).y[:, -1]
    x = solve_ivp(loop, (0.7, 0.5), x, args=(first,), **options).y[:, -1]
    assert error(values[1], second(2).reshape(2, 2)) < 1e-11
    assert error(states[0], x) < 1e-11


def test_kleinman_against_newton():
    rng = np.random.default_rng(0)
    A, E = (np.eye(6) + rng.random((6, 6)) / 10 for _ in range(2))
    e = regulator(A, *rng.random((2, 6, 2)), None, E)
    assert error(by_kleinman(e, None)[0].astype(float), by_newton(e, None)[0]) < 1e-13


@pytest.fixture
def scalar(monkeypatch):
    """Registers a kind that takes no time, with changes to its case, and returns its name."""
    one = np.ones((1, 1))
    case = Case(regulator(one, one, one), 1.0, tolerances=(1e-6,))

    def register(**changes):
        monkeypatch.setitem(KINDS, "scalar", lambda rng: case.replace(**changes))
        return "scalar"

    return register


@pytest.mark.parametrize("method", ["gain", "cost"])
def test_a_wrong_gain_or_cost_fails(method, scalar, monkeypatch):
    assert not family.run(scalar(), 0, form="regulator").failed
    right = getattr(ndre.problems.Regulator, method)
    monkeypatch.setattr(ndre.problems.Regulator, method, lambda *args: 1.001 * right(*args))
    outcome = family.run(scalar(), 0, form="regulator")
    assert outcome.failed and outcome.gain_error == pytest.approx(1e-3, rel=0.01)


def test_an_oracle_that_is_unsure_is_left_out(scalar):
    e = family.draw(scalar(), 0)[0].equation
    kind = scalar(jitter=lambda rng: dataclasses.replace(e, A=1.001 * e.A))
    assert family.run(kind, 0).verdict == "left out"


def test_an_endless_solve_is_stopped_and_fails(scalar, monkeypatch):
    def endless(*args, **options):
        while True:
            pass

    monkeypatch.setattr(ndre, "solve", endless)
    (outcome,) = family.outcomes(scalar(), 0, ["drawn"], limit=0.05)
    assert outcome.verdict == "too slow" and outcome.failed


def test_the_runner_logs_caches_and_repeats_one_problem(scalar, tmp_path, monkeypatch):
    log = tmp_path / "log"
    common = [scalar(), "--jobs", "1", "--log", str(log), "--cache", str(tmp_path / "cache")]
    family.main([*common, "--count", "2", "--forms", "one"])
    monkeypatch.delattr(family, "right_answers")  # so only the cache can answer
    first = [json.loads(line) for line in log.read_text().splitlines()]
    assert [line["seed"] for line in first] == [0, 1]
    family.main([*common, "--seed", "1", "--forms", first[1]["form"]])
    again = json.loads(log.read_text().splitlines()[2])
    assert again["error/rtol"] == first[1]["error/rtol"] < 1
