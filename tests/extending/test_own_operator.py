"""A user's Operator, SparsePlusLowRank and linear_solver, in every kind of solve."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import bicgstab, splu

import ndre
from ndre.linalg import factorise
from oracles import (
    Own,
    OwnWithMass,
    banded,
    by_ode,
    convection_diffusion,
    error,
    neumann,
    oscillators,
    rectangular,
)

RNG = np.random.default_rng(0)
PLAIN, MASS = rectangular(90, 70), rectangular(90, 70, mass=True)
RINGING = PLAIN.replace(A=oscillators(RNG, 45, 0.3, 8))


def updated(matrix):
    U, V = np.random.default_rng(1).standard_normal((2, matrix.shape[0], 2)) / 12
    return ndre.SparsePlusLowRank(matrix, U, V)


def check(problem, plain, **options):
    """Forwards, backwards and to the limit, against SciPy on the full matrices."""
    for end in (0.5, -0.3):
        sol = ndre.solve(problem, (0, end), **options)
        assert sol.stats["path"] == "general" and error(sol.X[0], by_ode(plain, [end])[0]) < 1e-10
    limit = ndre.steady_state(problem, **options)
    assert error(limit.X[0], by_ode(plain.replace(X0=0), [16])[0]) < 1e-10
    assert ndre.residual(problem, limit) < 1e-8


@pytest.mark.parametrize(
    ("kind", "plain"),
    [(Own, PLAIN), (Own, RINGING), (OwnWithMass, MASS), (updated, PLAIN), (updated, MASS)],
)
def test_forwards_backwards_and_steady(kind, plain, as_if_large):
    problem = plain.replace(A=kind(plain.A), D=kind(plain.D))
    check(problem, plain.replace(A=problem.A.toarray(), D=problem.D.toarray()))


@pytest.mark.parametrize("kind", [Own, updated])
def test_lqr_and_bdf_newton(kind):
    A, (B, C) = kind(-PLAIN.A), RNG.standard_normal((2, 90, 2))
    problem = ndre.problems.lqr(A, B, C.T)
    exact = la.solve_continuous_are(A.toarray(), B, C @ C.T, np.eye(2))
    assert error(ndre.steady_state(problem).X[0], exact) < 1e-10
    problem = PLAIN.replace(A=kind(PLAIN.A))
    newton = ndre.solve(problem, (0, 1), method=ndre.BDFNewton(1, 0.5, ndre.ExtendedKrylov()))
    dense = ndre.solve(problem, (0, 1), method=ndre.Dense(ndre.BDF(1, 0.5)))
    assert error(newton.X[0], dense.X[0]) < 1e-9


def test_beside_a_mass_matrix_it_says_what_to_add():
    problem = MASS.replace(A=Own(MASS.A))
    with pytest.raises(ndre.UnsuitableError, match=r"Own .* add the method solver_with_mass"):
        ndre.solve(problem, (0, 0.5))
    sol = ndre.solve(problem, (0, 0.5), method=ndre.Projection(ndre.BlockKrylov(), ndre.Doubling()))
    assert error(sol.X[0], by_ode(MASS, [0.5])[0]) < 1e-10


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"T": property(lambda self: self)}, "A is a Bad whose T is not its transpose"),
        ({"solver": lambda self, shift=0.0: Own.solver(self, -shift)}, "check the sign"),
        ({"solver": lambda self, shift=0.0: Own.solver(self, shift.real)}, "may be complex"),
        ({"__matmul__": lambda self, B: (self.matrix @ B)[1:]}, "Bad @ B returned shape"),
    ],
)
def test_mistakes_in_an_operator_are_named(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        ndre.solve(RINGING.replace(A=type("Bad", (Own,), mistake)(RINGING.A)), (0, 3))


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("kind", ["own", "updated"])
def test_units_change_neither_the_answer_nor_by_much_the_work(kind, diagonal):
    A = updated(sp.diags_array(np.linspace(2, 30, 90)) if diagonal else PLAIN.A)
    d, p = 10 ** np.random.default_rng(2).uniform(-6, 6, (90, 1)), PLAIN.replace(A=A)
    scaled = ndre.SparsePlusLowRank(A.A * d / d.T, d * A.U, A.V / d)
    Q, X0 = (ndre.LowRank(d * Z.left, Z.right) for Z in (p.Q, p.X0))
    S = ndre.LowRank(p.S.left, p.S.right / d)
    problem = ndre.Problem(Own(scaled.toarray()) if kind == "own" else scaled, p.D, S, Q, X0)
    sol, usual = (ndre.solve(each, (0, 0.5)) for each in (problem, p))
    assert error(sol.X[0], d * by_ode(p, [0.5])[0]) < 1e-10
    assert sol.stats["path"] == "general" and sol.stats["steps"] <= 2 * usual.stats["steps"]


def test_a_stiff_singular_sparse_part_takes_few_columns(tmp_path):
    """The rank-one term moves only the constant mode, so that X is known in the cosine basis."""
    n, rate = 3000, 7.0
    constant, k = np.full(n, n**-0.5), np.arange(n)
    A = ndre.SparsePlusLowRank(neumann(n) * n**2 / 10, rate * constant, constant)
    modes = np.cos(np.pi * np.outer(k + 0.5, k[:40]) / n)
    modes /= np.linalg.norm(modes, axis=0)
    rates = np.r_[rate, 0.4 * (n * np.sin(np.pi * k[1:40] / (2 * n))) ** 2] + 1
    ndre.save(tmp_path / "p.h5", ndre.Problem(A, 1, 0, modes.sum(axis=1)))
    sol = ndre.solve(ndre.load_problem(tmp_path / "p.h5"), (0, 1), rtol=1e-8)
    assert error(sol.X[0], modes @ (-np.expm1(-rates) / rates)[:, None]) < 1e-8
    assert sol.stats["dimension"] < 60


def test_m_matrix_with_an_update_that_the_sparse_part_outweighs():
    first, second = np.eye(5)[:2]
    for size, expected in (0.5, True), (1.5, False):
        A = ndre.SparsePlusLowRank(neumann(5) + sp.eye_array(5), size * first, second)
        assert ndre.bounds.is_nonsingular_m_matrix(ndre.Problem(A, 1, 0, 0)) is expected


def direct(matrix):
    return splu(matrix).solve


def single_and_real(matrix):
    lu = splu(matrix.astype(np.float32))
    return lambda B: lu.solve(B.astype(np.float32))


def iterative(matrix):
    return lambda B: np.column_stack([bicgstab(matrix, b, rtol=1e-4)[0] for b in B.T])


@pytest.mark.parametrize(
    ("solver", "problem"),
    [(direct, MASS), (direct, RINGING), (single_and_real, RINGING), (single_and_real, MASS)],
)
def test_a_users_linear_solver_takes_superlus_place(solver, problem, monkeypatch, as_if_large):
    monkeypatch.setattr(factorise, "splu", None)
    check(problem, problem, linear_solver=solver)


@pytest.mark.parametrize(
    "A", [MASS.A, updated(MASS.A), ndre.DiagonalPlusLowRank(*RNG.random((3, 90)))]
)
def test_an_inexact_one_costs_no_accuracy(A, monkeypatch):
    monkeypatch.setattr(factorise, "splu", None)
    problem = MASS.replace(A=A)
    sol = ndre.solve(problem, (0, 0.1), linear_solver=iterative)
    assert error(sol.X[0], by_ode(problem, [0.1])[0]) < 1e-10


def test_it_may_meet_a_singular_matrix():
    chain = -neumann(200) * np.linspace(1, 2, 200)[:, None]
    queue = ndre.problems.fluid_queue(chain, np.resize([1.0, -1.0], 200))
    plain = ndre.Problem(queue.A, queue.D, queue.S, queue.Q)
    ours, usual = ndre.steady_state(plain, linear_solver=direct), ndre.steady_state(queue)
    assert ours.stats["shifted"] and error(ours.X[0], usual.X[0]) < 1e-10
    with pytest.raises(ValueError, match="M is singular"):
        ndre.solve(PLAIN.replace(M=banded(RNG, 90) * 0), (0, 1), linear_solver=direct)


@pytest.mark.parametrize(
    ("solver", "cause"),
    [
        ("lu", "linear_solver is 'lu'; expected .* a function"),
        (splu, "linear_solver returned a SuperLU"),
        (lambda A: lambda B: B[1:], "linear_solver's function returned shape"),
        (lambda A: lambda B: B, "linear_solver leaves a backward error"),
        (lambda A: lambda B: B * np.nan, "linear_solver returns NaN"),
    ],
)
def test_a_bad_linear_solver_is_named(solver, cause):
    with pytest.raises(ValueError, match=cause):
        ndre.solve(PLAIN, (0, 1), linear_solver=solver)


def test_its_factorisations_are_reused_as_those_of_a_sparse_matrix_are():
    A, (B, C) = -convection_diffusion(40, (10, 20)), RNG.standard_normal((2, 1600, 2))
    ours, sparse = (
        ndre.solve(ndre.problems.lqr(Z, B, C=C.T), (0, 1), rtol=1e-8) for Z in (Own(A), A)
    )
    assert ours.stats["factorisations"] <= sparse.stats["factorisations"] + 1 <= 10
    assert error(ours.X[0], sparse.X[0]) < 2e-8
