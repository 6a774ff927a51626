"""Each method on varying coefficients, Radau on constant ones, and the public rail model."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import ndre
from ndre import LowRank, Problem, Varying
from oracles import banded, by_ode, error, matrices, rectangular

BASE = rectangular(7, 5, mass=True)
OTHER = banded(np.random.default_rng(5), 7, 0.0).T


def varying(jump):
    return BASE.replace(
        A=Varying([(1, BASE.A), (lambda t: np.sin(3 * t), OTHER)]),
        Q=lambda t: BASE.Q * (np.cos(2 * t) + jump * (t > 0.31)),
    )


def by_scipy(problem, stops):
    x = problem.X0.toarray()

    def rhs(t, y, start, end):
        A, D, S, Q, _ = matrices(problem.at(np.clip(t, start + 1e-15, end - 1e-15)))
        X = y.reshape(x.shape)
        return (Q - A @ X - X @ D + X @ S @ X).ravel()

    for span in zip(stops, stops[1:]):
        run = solve_ivp(rhs, span, x.ravel(), "DOP853", rtol=1e-12, atol=1e-14, args=span)
        x = run.y[:, -1].reshape(x.shape)
    return x


@pytest.fixture(scope="module")
def exact():
    return {jump: by_scipy(varying(jump), (0, 0.31, 0.62)) for jump in (0, 1)}


@pytest.mark.parametrize(("jump", "space"), [(0, None), (1, None), (1, ndre.ExtendedKrylov())])
@pytest.mark.parametrize("order", [1, 2, 3, "Rosenbrock"])
def test_fixed_steps_keep_their_orders_also_across_a_jump(order, jump, space, exact):
    errors = []
    for step in (0.62 / 128, 0.62 / 256):
        integrator = ndre.Rosenbrock(step) if order == "Rosenbrock" else ndre.BDF(order, step)
        method = ndre.Projection(space, integrator) if space else ndre.Dense(integrator)
        sol = ndre.solve(varying(jump), (0, 0.62), method=method)
        errors.append(error(sol.X[0], exact[jump]))
        assert sol.errors[0] == pytest.approx(errors[-1], rel=0.01)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(
        2 if order == "Rosenbrock" else order, abs=0.2
    )


@pytest.mark.parametrize(
    "method",
    [
        ndre.Dense(),
        ndre.Dense(ndre.DavisonMaki()),
        ndre.Projection(ndre.RationalKrylov(), ndre.Doubling()),
        ndre.BDFNewton(),
    ],
    ids=repr,
)
def test_a_method_that_cannot_names_one_that_can(method):
    with pytest.raises(ndre.UnsuitableError, match=r"needs constant coefficients.*Radau\(\)"):
        ndre.solve(varying(0), (0, 1), method=method)


def test_there_is_no_steady_state():
    with pytest.raises(ndre.UnsuitableError, match="steady_state needs constant .* solve takes"):
        ndre.steady_state(varying(0))
    with pytest.raises(ndre.UnsuitableError, match="no steady state; use Doubling"):
        ndre.steady_state(BASE, method=ndre.Dense(ndre.Radau()))


@pytest.mark.parametrize("rtol", [1e-4, 1e-11])
@pytest.mark.parametrize("space", [None, ndre.RationalKrylov()])
def test_radau_on_a_constant_problem(space, rtol):
    problem = rectangular(30, 21)
    method = ndre.Projection(space, ndre.Radau()) if space else ndre.Dense(ndre.Radau())
    sol = ndre.solve(problem, (0, 2), method=method, rtol=rtol)
    assert max(error(sol(t), X) for t, X in zip((0.37, 2), by_ode(problem, (0.37, 2)))) < rtol


def test_radaus_steps_do_not_grow_with_the_stiffness():
    """x' = -k (x - cos t) - sin t from 1 is cos t."""
    for k in (1e2, 1e12):
        problem = Problem(k, 0, 0, lambda t, k=k: k * np.cos(t) - np.sin(t), 1)
        sol = ndre.solve(problem, (0, 1.5))
        assert sol(0.7)[0, 0] == pytest.approx(np.cos(0.7), rel=1e-10)
        assert sol.stats["time_steps"] < 15


def test_radau_does_not_damp_a_faint_mode_that_grows():
    A, Q = np.diag([1.0, -40]), np.array([1, 1e-16])
    sol = ndre.solve(Problem(Varying([(lambda t: 2 * t, A)]), 0, 0, 0, Q), (0, 1), rtol=1e-6)
    assert error(sol.X[0], (Q * np.exp([-1, 40]))[:, None]) < 1e-6


@pytest.mark.parametrize("n", [1, 70])
def test_a_pole_is_found_in_the_users_time(n):
    """x' = 2t (1 + x²) from t = 1 is tan(t² - 1)."""
    e, A = np.eye(n, 1), sp.diags_array(np.arange(float(n)))
    problem = Problem(A, 0, lambda t: 2 * t * e.T, lambda t: 2 * t * np.ones(n))
    sol = ndre.solve(problem, (1, 3), [1.2, 3], rtol=1e-6, on_failure="return")
    assert sol.stats["blow_up_time"] == pytest.approx((1 + np.pi / 2) ** 0.5, rel=1e-6)
    assert len(sol.X) == 1 and sol.X[0][0, 0] == pytest.approx(np.tan(0.44), rel=1e-6)


def test_a_terminal_weight_of_1e12_keeps_the_digits_of_the_rest():
    """Two regulators x' = a(t)(1 - x²), of which one starts from 1e12, in turned coordinates."""
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    S, Q = (Varying([(lambda t: 2 * t, sign * np.eye(2))]) for sign in (-1, 1))
    problem = Problem(np.zeros((2, 2)), np.zeros((2, 2)), S, Q, LowRank(1e12 * turn[0], turn[0]))
    exact = turn.T @ np.diag([1 / np.tanh(1 + 1e-12), np.tanh(1)]) @ turn
    assert error(ndre.solve(problem, (0, 1)).X[0], exact) < 1e-10


def test_a_graded_slab_is_compressed_whatever_its_size():
    def graded(n):
        slab = ndre.problems.transport(n, 1, 0)
        A = lambda t: ndre.DiagonalPlusLowRank(slab.A.d, np.exp(t - 1) * slab.A.U, slab.A.V)  # noqa: E731
        terms = (
            A,
            lambda t: A(t).T,
            *(Varying([(lambda t: np.exp(t - 1), Z)]) for Z in (slab.S, slab.Q)),
        )
        return slab, Problem(*terms)

    (slab, problem), coarse = graded(3000), ndre.problems.transport(48, 1, 0)
    sol, mu, q = ndre.solve(problem, (0, 1), rtol=1e-7), coarse.nodes, coarse.A.V[:, 0]

    def rhs(t, x):
        X = x.reshape(48, 48)
        return (np.exp(t - 1) * np.outer(1 + X @ q, 1 + q @ X) - X / mu - X / mu[:, None]).ravel()

    X = solve_ivp(rhs, (0, 1), np.zeros(48 * 48), "RK23", [1], rtol=1e-9, atol=1e-12).y.reshape(
        48, 48
    )
    assert sol.stats["path"] == "structured" and sol.stats["dimension"] < 100
    assert slab.spherical_albedo(sol.X[0]) == pytest.approx(coarse.spherical_albedo(X), rel=1e-6)


@pytest.mark.public
@pytest.mark.skipif("NDRE_DATA" not in os.environ, reason="NDRE_DATA is not set")
def test_the_rail_with_a_varying_plant():
    """The values are from DOP853 and Radau IIA on the full matrices, which agree to 1e-11."""
    data = scipy.io.loadmat(Path(os.environ["NDRE_DATA"], "rail_371.mat"))
    A, B, C, E = (sp.csr_array(data[name], dtype=float) for name in "ABCE")
    B, C, times = B.toarray(), C.toarray(), [4450, 4000, 3000, 1500, 0]

    def strength(t):
        return 1 + np.cos(2 * np.pi * t / 1500) / 2

    def plant(t):
        return (1 + np.sin(2 * np.pi * t / 4500) / 2) * A

    S = Varying([(lambda t: strength(t) ** 2, LowRank(B, B))])
    problem = Problem(lambda t: plant(t).T, plant, S, LowRank(-C.T, C.T), M=E.T, N=E)
    sol = ndre.solve(problem, (4500, 0), times, rtol=1e-9)
    norms = [strength(t) * np.linalg.norm(B.T @ X @ E) for t, X in zip(times, sol.X)]
    right = [
        5.668907002026e-2,
        6.62330101351e-2,
        1.84987433187e-1,
        7.48616106673e-2,
        9.646698612878e-2,
    ]
    assert norms == pytest.approx(right, rel=1e-9)


def test_a_constant_shift_beside_a_varying_multiple_keeps_the_krylov_space():
    n, f = 300, np.linspace(0, 1, 300)[:, None]
    K = sp.diags_array([-1.5e3, 2e3, -0.5e3], offsets=[-1, 0, 1], shape=(n, n)).tocsr()

    def solved(shift):
        A = Varying([(lambda t: 2 + np.cos(3 * t), K), (shift, sp.eye_array(n))][: 1 + bool(shift)])
        problem = Problem(A, [[1.0 - shift]], np.zeros((1, n)), LowRank(f, [[1.0]]))
        return ndre.solve(problem, (0, 1), rtol=1e-8)

    plain, shifted = solved(0.0), solved(0.5)
    assert error(shifted.X[0], plain.X[0].toarray()) < 2e-8
    assert shifted.stats["dimension"] <= 1.2 * plain.stats["dimension"]
