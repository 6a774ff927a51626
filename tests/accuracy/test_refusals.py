"""Problems that have an answer get it, and a refusal claims only what was seen."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la

import ndre
from cases import INF, blocks, equation, regulator, rod, rotation
from ndre import LowRank, Problem
from ndre.problems import lqr
from oracles import by_ode, convection_diffusion, error, matrices, neumann, rectangular
from reference import by_modes, by_newton

RATIONAL = ndre.Projection(ndre.RationalKrylov(), ndre.Doubling())


@pytest.mark.parametrize(("R", "first"), [(1e-6, 2028.102226943), (1e-8, 2015.218992543)])
def test_cheap_control_of_a_pendulum(R, first):
    """The first entries are SciPy's."""
    A = np.array([[0, 1, 0, 0], [0, -0.18, 2.67, 0], [0, 0, 0, 1], [0, -0.45, 31.2, 0]])
    B, C = np.array([[0], [1.82], [0], [4.55]]), np.diag([70.0, 0, 10, 0])
    X = ndre.steady_state(lqr(A, B, C=C, R=R)).X[0]
    assert error(X, by_newton(regulator(-A.T, B / R**0.5, C), None)[0]) < 1e-11
    assert X[0, 0] == pytest.approx(first, rel=1e-10)


@pytest.mark.parametrize(("n", "method"), [(99, None), (99, ndre.Dense()), (1500, None)])
def test_one_very_slow_mode_has_a_limit(n, method):
    A, f = blocks(np.r_[np.geomspace(1, 1e3, n), 1e-11]), np.r_[np.ones(n), 1e-11**0.5]
    problem = Problem(A, A, 0, LowRank(f, f))
    exact = by_modes(equation(A, A, None, (f, f)), [INF])[0]
    assert error(ndre.steady_state(problem, 1e-6, method).X[0], exact) < 1e-6
    assert error(ndre.solve(problem, (0, 1e13), method=method, rtol=1e-6).X[0], exact) < 1e-6


def test_a_slow_mode_is_awaited_although_nothing_else_moves():
    d, f = np.array([1, 1e-18]), np.array([1, 1e-9])
    X = ndre.steady_state(Problem(np.diag(d), np.diag(d), 0, LowRank(f, f))).X[0]
    assert error(X, np.outer(f, f) / (d[:, None] + d)) < 1e-12


def test_two_barely_damped_pairs():
    """CAREX example 14."""
    A, B = la.block_diag(rotation(-1e-6, 1), rotation(1e-6, 1)), np.ones((4, 1))
    X = ndre.steady_state(lqr(A, B, B.T), 1e-2).X[0]
    assert X[0, 0] == pytest.approx(0.999998, abs=1e-3) and error(X, np.eye(4)) < 1e-3


def test_a_mode_that_q_sees_at_the_level_of_its_rounding_makes_no_pole():
    """In turned coordinates, the full CᵀC has lost this mode or given it a negative weight."""
    Z = la.qr(np.random.default_rng(1).standard_normal((3, 3)))[0]
    A, B, C = Z @ np.diag([-1.0, -2, 1]) @ Z.T, Z @ np.ones((3, 1)), [[1, 1, 1e-9]] @ Z.T
    exact = by_newton(regulator(-A.T, B, C.T), None)[0]
    assert error(ndre.steady_state(lqr(A, B, C)).X[0], exact) < 1e-10
    assert error(ndre.solve(lqr(A, B, C), (0, 60)).X[0], exact) < 1e-10


def test_a_forcing_that_leaves_the_null_vector_alone_has_a_limit():
    n, k = 1400, np.arange(1, 1400)
    modes = (2 / n) ** 0.5 * np.cos(np.outer(np.arange(n) + 0.5, k) * np.pi / n)
    rates, g = 4e4 * np.sin(k * np.pi / n / 2) ** 2, np.random.default_rng(0).random(n - 1)
    A, f = 1e4 * neumann(n), modes @ g
    exact = modes @ (np.outer(g, g) / (rates[:, None] + rates)) @ modes.T
    assert error(ndre.steady_state(Problem(A, A, 0, LowRank(f, f)), 1e-6).X[0], exact) < 1e-6


@pytest.mark.parametrize("flow", [True, False])
def test_an_x_that_washes_out_is_not_chased_for_ever(flow):
    A, end = (convection_diffusion(40, (70, 40)), 0.05) if flow else (1e4 * neumann(1600), 5000)
    z = np.random.default_rng(0).standard_normal(1600)
    z -= z.mean()
    sol = ndre.solve(Problem(A, A.T, 0, 0, LowRank(z, z)), (0, end))
    assert sol.X[0].norm() < 1e-20 and ("dies away" in sol.message) == (sol.errors[0] > 1e-10)
    assert sol.stats["dimension"] < 250


def test_a_mode_that_no_input_reaches_overflows():
    A, b = blocks(np.r_[-np.arange(1.0, 200), 1]), np.r_[np.ones(199), 0]
    problem = lqr(A, b, np.ones(200))
    with pytest.raises(ndre.BlowUpError, match="overflows") as caught:
        ndre.steady_state(problem.derived(_regulates=False))
    assert caught.value.time == pytest.approx(np.log(1e230) / 2, rel=0.01)
    with pytest.raises(ndre.ConvergenceError, match="no limit: the mode at .1 does not decay"):
        ndre.steady_state(problem)


def test_only_a_measured_sensitivity_is_blamed_on_the_problem():
    n, t = 70, 1e6
    A, f = blocks(np.linspace(1, 2, n - 2), rotation(0, 1)), np.ones(n)
    problem = Problem(A, 0, 0, f)
    default, projected = (
        ndre.solve(problem, (0, t), method=m, rtol=1e-13, on_failure="return")
        for m in (None, RATIONAL)
    )
    assert "this problem can be solved to about" in default.message
    assert "this method could not" in projected.message
    exact = by_modes(equation(A, np.zeros((1, 1)), None, (f, [1])), [t])[0]
    assert error(default.X[0], exact) < 10 * default.error_estimate < 1e-8


def test_a_tighter_tolerance_gives_no_worse_an_answer():
    rng = np.random.default_rng(0)
    A, (B, C) = rod(90, 1e9), rng.standard_normal((2, 90, 2))
    exact = by_newton(regulator(A, 1e4 * B, C), None)[0]
    problem, tolerances = lqr(-A, 1e4 * B, C.T), 10.0 ** -np.arange(4, 17, 3)
    for method in (None, RATIONAL):
        runs = [ndre.steady_state(problem, r, method, on_failure="return") for r in tolerances]
        errors = [error(sol.X[0], exact) for sol in runs]
        assert all(new <= max(old, 2e-13) for old, new in zip(errors, errors[1:]))


@pytest.mark.parametrize(
    "method",
    [
        ndre.Projection(ndre.ExtendedKrylov(), ndre.BDF(1, 0.01), stop="residual"),
        ndre.Projection(ndre.ExtendedKrylov(), ndre.Rosenbrock(0.01)),
        ndre.Dense(ndre.BDF(2, 0.01)),
        ndre.BDFNewton(1, 0.1),
    ],
    ids=repr,
)
def test_a_fixed_step_estimate_covers_every_output(method):
    problem, times = rectangular(12, 9), np.linspace(0, 4, 41)
    sol = ndre.solve(problem, (0, 4), times, method)
    errors = list(map(error, sol.X, by_ode(problem, times)))
    assert sol.errors == pytest.approx(errors, rel=0.01, abs=1e-9)
    assert sol.error_estimate == pytest.approx(max(errors), rel=0.01)


def test_the_first_of_many_outputs_counts():
    """Its error, 2.3e-2 against dense doubling, is a thousand times that of the late ones."""
    method = ndre.Projection(ndre.ExtendedKrylov(), ndre.BDF(1, 0.01), stop="residual")
    problem = ndre.problems.transport(40, 0.5, 0.5)
    sol = ndre.solve(problem, (0, 100), np.linspace(0, 100, 1001), method)
    assert sol.error_estimate == pytest.approx(error(sol.X[1], by_ode(problem, [0.1])[0]), rel=0.02)


@pytest.mark.public
@pytest.mark.skipif("NDRE_DATA" not in os.environ, reason="NDRE_DATA is not set")
@pytest.mark.parametrize("rtol", [1e-3, 1e-8, 1e-10])
def test_tline(rtol):
    """SLICOT's transmission line. The figures are from Newton's method with 200-bit residuals."""
    problem = ndre.read_problem(Path(os.environ["NDRE_DATA"], "tline.mat"), lqr=True)
    X = ndre.steady_state(problem, rtol).X[0].toarray()
    assert [la.norm(X), np.trace(X)] == pytest.approx(
        [1.7220275165988e14, 2.2262650325122e14], rel=rtol
    )


def saved_cases():
    """The files in the folder NDRE_CASES, which `make test-public CASES=FOLDER` sets."""
    folder = os.environ.get("NDRE_CASES")
    paths = sorted(Path(folder).glob("*.h5")) if folder else []
    return [pytest.param(path, id=path.name, marks=pytest.mark.public) for path in paths]


@pytest.mark.parametrize("path", [pytest.param(None, id="seeded"), *saved_cases()])
@pytest.mark.parametrize("rtol", [1e-7, 1e-10])
def test_saved_problems_against_newton(path, rtol, tmp_path):
    """The steady state of a problem from `ndre.save`: a seeded one, or one that a user reported."""
    if path is None:
        path = tmp_path / "seeded.h5"
        ndre.save(path, rectangular(80, 70))
    problem = ndre.load_problem(path)
    A, D, S, Q, _ = matrices(problem)
    exact = by_newton(equation(A, D, (S, np.eye(len(A))), (Q, np.eye(len(D)))), None)[0]
    assert error(ndre.steady_state(problem, rtol).X[0], exact) <= rtol
