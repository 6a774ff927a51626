"""The check on the way out works alone: a reduction that is spoiled on purpose gets past nothing.

Each test first shows that its spoiling does give a wrong `converged` answer without the check.
"""

import dataclasses
import functools
import math

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import ndre
from ndre import LowRank, Problem, Varying
from ndre.accuracy import final_check
from ndre.coefficients import expansion
from ndre.methods import dense
from ndre.methods.projection import error_estimator, galerkin, iteration, schedule
from ndre.methods.projection.check import Projected
from ndre.reductions import balancing, compression, penalties, units
from ndre.reductions import fitting as equation
from ndre.reductions.compression.octaves import OctaveBasis
from ndre.steady import critical
from oracles import banded, by_ode, error, lowrank, matrices, rectangular

RTOL, END = 1e-7, 1.0


class Plain:
    """Constant coefficients."""

    def __init__(self, problem, **oracle):
        self.problem, self.oracle = problem, oracle

    @functools.cached_property
    def right(self):
        return by_ode(self.problem, [END], **self.oracle)[0]

    def solve(self):
        return ndre.solve(self.problem, (0, END), rtol=RTOL, on_failure="return")


class Paced(Plain):
    """All terms times 1 + cos(2πt)/2, which leaves X(1) as it is."""

    def __init__(self, problem, functions=False, **oracle):
        super().__init__(problem, **oracle)
        self.functions = functions

    def solve(self):
        def pace(t):
            return 1 + math.cos(2 * math.pi * t) / 2

        def paced(Z):
            return (lambda t: pace(t) * Z) if self.functions else Varying([(pace, Z)])

        p = self.problem
        problem = Problem(*map(paced, (p.A, p.D, p.S, p.Q)), p.X0, p.M, p.N)
        return ndre.solve(problem, (0, END), rtol=RTOL, on_failure="return")


class Steady(Plain):
    @functools.cached_property
    def right(self):
        A, D, S, Q, _ = matrices(self.problem)
        X = 0 * Q
        for _ in range(self.oracle.get("steps", 8)):
            X = la.solve_sylvester(A - X @ S, D - S @ X, Q - X @ S @ X)
        return X

    def solve(self):
        return ndre.steady_state(self.problem, RTOL, on_failure="return")


def in_bad_units(p):
    d = sp.diags_array(10 ** np.random.default_rng(0).uniform(-3, 3, p.shape[0]))
    back = sp.diags_array(1 / d.diagonal())
    Q, X0 = (LowRank(d @ Z.left, Z.right) for Z in (p.Q, p.X0))
    return Problem(d @ p.A @ back, p.D, LowRank(p.S.left, back @ p.S.right), Q, X0)


def structured(n=1500):
    rng = np.random.default_rng(0)
    A = ndre.DiagonalPlusLowRank(np.geomspace(0.5, 12, n), rng.random(n), rng.random(n) / n)
    terms = lowrank(rng, 5, n, 1), lowrank(rng, n, 5, 1), lowrank(rng, n, 5, 1)
    return Problem(A, banded(rng, 5), *terms)


def nearly_symmetric(n):
    rng = np.random.default_rng(0)
    A, (b, c) = banded(rng, n), rng.standard_normal((2, n)) / n**0.5
    return Problem(A, A.T + 1e-4 * banded(rng, n), LowRank(-b, b), LowRank(c, c))


SMALL, LARGE = rectangular(7, 4), rectangular(90, 70)
MASSIVE = rectangular(90, 70, mass=True)
CASES = {
    "small": Plain(SMALL),
    "large": Plain(LARGE),
    "with masses": Plain(MASSIVE),
    "small, varying": Paced(SMALL),
    "small, functions": Paced(SMALL, functions=True),
    "large, varying": Paced(LARGE),
    "large, functions": Paced(LARGE, functions=True),
    "small, steady": Steady(SMALL),
    "large, steady": Steady(LARGE),
    "small, bad units": Plain(in_bad_units(SMALL)),
    "large, bad units": Plain(in_bad_units(LARGE)),
    "varying, bad units": Paced(in_bad_units(LARGE)),
    "steady, bad units": Steady(in_bad_units(LARGE)),
    "structured": Plain(structured(), structured=True),
    "structured, varying": Paced(structured(), structured=True),
    "small, nearly symmetric": Paced(nearly_symmetric(5)),
    "large, nearly symmetric": Paced(nearly_symmetric(80)),
    "singular": Steady(ndre.problems.transport(20, 1, 0.3), steps=30),
}
OFF = 1.01


def after(patch, owner, name, change):
    """Pass what a function returns through `change`."""
    original = getattr(owner, name)
    patch.setattr(owner, name, lambda *given, **more: change(original(*given, **more)))


def scaled_source(patch):
    after(patch, units.Units, "of_source", lambda Q: OFF * Q)


def scaled_feedback(patch):
    after(patch, units.Units, "of_feedback", lambda S: 2 * S)


def a_state_dropped(patch):
    patch.setattr(balancing, "_reached", lambda couplings, forcing: np.arange(1, len(forcing)))


def a_state_taken_for_a_penalty(patch):
    patch.setattr(
        penalties, "_penalised_states", lambda task, A, term, right: np.arange(A.shape[0]) == 1
    )


def few_polynomials(patch):
    patch.setattr(compression, "_terms_per_octave", lambda *_: 2)


def a_compressed_diagonal(patch):
    after(patch, OctaveBasis, "compressed", lambda A: ndre.DiagonalPlusLowRank(OFF * A.d, A.U, A.V))


def a_fit(patch):
    def change(fit):
        return fit._replace(profile=fit.profile.with_series(OFF * fit.profile.series))

    after(patch, expansion, "_expansion", change)


def a_short_series(patch):
    def change(fit):
        return fit._replace(profile=fit.profile.with_series(fit.profile.series[:, :5]))

    after(patch, expansion, "_expansion", change)


def symmetry(patch):
    patch.setattr(equation, "_is_symmetric", lambda *_: True)


def a_shift(patch):
    after(patch, critical, "shifted", lambda p: p.derived(Q=p.Q * (1 / OFF)))


def a_projection(patch):
    after(patch, galerkin.Galerkin, "project", lambda s: dataclasses.replace(s, A=OFF * s.A))


def full_matrices(patch):
    after(patch, dense, "in_full", lambda s: dataclasses.replace(s, D=OFF * s.D))


def a_truncated_start(patch):
    def change(sides):
        return tuple(side._replace(initial=OFF * side.initial) for side in sides)

    after(patch, Problem, "sides", change)


def an_early_stop(patch):
    patch.setattr(error_estimator, "missed_errors", lambda residual, _: residual.path.uniform(0.0))
    patch.setattr(Projected, "distances_from", lambda self, older: np.zeros_like)
    patch.setattr(iteration, "_FIRST_CHECK_STEPS", 1)
    patch.setattr(schedule, "first_check", lambda task, bases: 1)
    patch.setattr(schedule, "next_check", lambda task, check: 2)


BAD_UNITS = [name for name in CASES if "units" in name]
VARYING = ["small, varying", "small, functions", "large, varying", "large, functions"]
#: A spoiled reduction can be left out, and then the answer has to be right.
MENDED = {
    scaled_source: BAD_UNITS,
    scaled_feedback: BAD_UNITS,
    a_state_dropped: ["small", "large", "with masses", "large, varying", "large, steady"],
    a_state_taken_for_a_penalty: ["small", "large", "small, varying", "large, steady"],
    few_polynomials: ["structured", "structured, varying"],
    a_compressed_diagonal: ["structured", "structured, varying"],
    symmetry: ["small, nearly symmetric", "large, nearly symmetric"],
    a_shift: ["singular"],
    a_projection: ["large", "with masses", "large, steady"],
    an_early_stop: ["large", "large, steady"],
}
#: There is no way round these.
REFUSED = {
    a_fit: VARYING[:2],
    a_short_series: VARYING[:3],
    full_matrices: ["small", "small, steady"],
    a_truncated_start: ["small", "large"],
}


def pairs(table):
    return [pytest.param(f, name, id=f"{f.__name__}: {name}") for f in table for name in table[f]]


def spoiled(spoil, case, monkeypatch):
    spoil(monkeypatch)
    with monkeypatch.context() as patch:
        patch.setattr(
            final_check, "measure", lambda given, evidence, rtol: evidence.path.uniform(0.0)
        )
        unchecked = case.solve()
    assert unchecked.converged and error(unchecked.X[0], case.right) > 10 * RTOL
    return case.solve()


@pytest.mark.parametrize(("spoil", "name"), pairs(MENDED))
def test_the_solve_is_repeated_without_it(spoil, name, monkeypatch):
    sol = spoiled(spoil, CASES[name], monkeypatch)
    assert sol.converged and sol.stats["attempts"] > 1
    assert error(sol.X[0], CASES[name].right) <= RTOL


@pytest.mark.parametrize(("spoil", "name"), pairs(REFUSED))
def test_the_answer_is_refused_with_about_its_error(spoil, name, monkeypatch):
    sol = spoiled(spoil, CASES[name], monkeypatch)
    assert sol.status == "not_converged" and "the equation as it was given" in sol.message
    assert sol.error_estimate > error(sol.X[0], CASES[name].right) / 3


@pytest.mark.parametrize("alpha", [0, 0.3])
def test_a_shifted_and_compressed_steady_state_passes_at_once(alpha):
    def short(row):
        assert row["dimension"] < 200

    problem = ndre.problems.transport(4000, 1, alpha)
    stats = ndre.steady_state(problem, callback=short).stats
    assert (stats["attempts"], stats["shifted"], stats["path"]) == (1, True, "structured")


@pytest.mark.parametrize("name", CASES)
def test_a_sound_answer_passes_at_once(name):
    sol = CASES[name].solve()
    assert sol.converged and sol.stats["attempts"] == 1
    assert error(sol.X[0], CASES[name].right) <= RTOL
