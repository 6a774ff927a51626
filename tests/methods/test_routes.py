"""The table of routes: each row takes what the manual says it takes."""

import dataclasses
import re

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import ndre
from checkout import ROOT
from ndre.methods import routes
from ndre.problems import fluid_queue, lqr, transport
from oracles import banded, by_ode, error, lowrank, rectangular


def test_the_manual_repeats_the_table():
    table = (ROOT / "docs/methods.md").read_text().partition("| Route | Condition")[2]
    names = re.findall(r"^\| ([^|]+) \|", table.partition("\n\n")[0], re.MULTILINE)
    assert names == [route.name for route in routes.ROUTES]


def penalised():
    problem = rectangular(8, 5)
    A = problem.A + sp.diags_array(np.r_[1e30, np.zeros(7)])
    return problem.replace(A=A, X0=0)


def undriven():
    return ndre.Problem(np.diag([1.0, -2]), 1, 0, [1, 0])


def birth_and_death(m):
    T = sp.diags_array([np.full(m - 1, 2.0), np.ones(m - 1)], offsets=[-1, 1])
    return fluid_queue(T - sp.diags_array(T.sum(axis=1)), np.arange(m) - 3.5)


def heat(n):
    return lqr(-banded(np.random.default_rng(0), n), np.ones(n), np.ones(n))


def finite(problem, **options):
    return lambda: ndre.solve(problem(), (0, 1), **options)


def steady(problem, **options):
    return lambda: ndre.steady_state(problem(), **options)


@pytest.mark.parametrize(
    ("solve", "expected"),
    [
        (finite(rectangular), ["dense"]),
        (finite(rectangular, method=ndre.Auto()), ["dense"]),
        (finite(penalised), ["penalties", "dense"]),
        (finite(undriven), ["units", "dense"]),
        (finite(undriven, method=ndre.BDFNewton(1, 0.5)), ["named method"]),
        (finite(lambda: transport(1500, 0.5, 0.5)), ["compression", "projection"]),
        (steady(lambda: transport(200, 1, 0)), ["critical case", "projection"]),
        (steady(lambda: heat(5)), ["small regulator"]),
        (steady(lambda: heat(150)), ["regulator's limit", "projection"]),
        (steady(lambda: heat(150), stabilising=True), ["stabilising root", "projection"]),
        (steady(lambda: birth_and_death(9)), ["small queue"]),
        (steady(lambda: birth_and_death(1100)), ["large queue", "projection"]),
    ],
)
def test_the_rows_that_a_problem_takes(solve, expected, monkeypatch):
    taken = []

    def noting(route):
        def run(task, rest):
            if (answer := route.run(task, rest)) is not None:
                taken.insert(0, route.name)
            return answer

        return route._replace(run=run)

    monkeypatch.setattr(routes.follow, "__defaults__", (list(map(noting, routes.ROUTES)),))
    assert solve().converged and taken == expected


def test_a_method_of_ones_own_can_hand_over_to_the_default():
    class Mine(ndre.Auto):
        def run(self, task):
            (answer := super().run(task)).stats["mine"] = True
            return answer

    problem = rectangular(150, 90)
    sol = ndre.solve(problem, (0, 1), method=Mine())
    assert sol.stats["mine"] and error(sol.X[0], by_ode(problem, [1])[0]) < 1e-10


def test_the_residual_test_leaves_a_varying_problem_its_units():
    rng, n = np.random.default_rng(0), 40
    d = sp.diags_array(10 ** rng.uniform(-7, 7, n))
    A, Q = d @ banded(rng, n) @ sp.diags_array(1 / d.diagonal()), lowrank(rng, n, 3, 1)
    problem = ndre.Problem(
        A, np.eye(3), 0, ndre.Varying([(np.cos, ndre.LowRank(d @ Q.left, Q.right))])
    )
    plain, asked = (
        ndre.solve(
            problem, (0, 1), method=ndre.Projection(ndre.RationalKrylov(), ndre.Radau(), stop)
        )
        for stop in ("error", "residual")
    )
    assert asked.converged and np.array_equal(asked.X[0].toarray(), plain.X[0].toarray())


def test_a_stabilising_root_comes_back_through_dropped_penalties():
    A, B, C = (
        np.array([[1, 0.5, 0], [0, -2, 0], [0, 0, -3]]),
        np.ones((3, 1)),
        np.array([[0, 1.0, 1]]),
    )
    problem = lqr(la.block_diag(-1e20, A), np.r_[[[0]], B], np.c_[0, C])
    sol = ndre.steady_state(problem, stabilising=True)
    exact = la.solve_continuous_are(A, B, C.T @ C, 1)
    assert sol.stats["mirrored"] and error(sol.X[0], la.block_diag(0, exact)) < 1e-10


class ReturnsASolution(ndre.Method):
    balances = True

    def run(self, task):
        sol = ndre.solve(task.problem, (0, task.duration), task.times)
        return dataclasses.replace(sol, trajectory=sol.__call__)


def test_any_trajectory_comes_back_through_dropped_states():
    sol = ndre.solve(undriven(), (0, 1), method=ReturnsASolution())
    for t in 0.5, 1:
        assert error(sol(t), [[(1 - np.exp(-2 * t)) / 2], [0]]) < 1e-12


def test_a_method_with_no_small_equation_is_believed_about_a_pole():
    with pytest.raises(ndre.BlowUpError) as caught:
        ndre.solve(ndre.Problem(0, 0, 1, 1), (0, 2), method=ReturnsASolution())
    assert caught.value.time == pytest.approx(np.pi / 2)
