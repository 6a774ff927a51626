"""Multigrid: when it is picked, that it is as right as an LU, and what happens where it fails."""

import functools

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import ndre
from ndre.linalg import factorise, fill, multigrid, sparse_solver
from ndre.linalg.multigrid import Multigrid
from ndre.linalg.solve_tolerance import SolveTolerance
from ndre.linalg.sparse_solver import SparseSolver
from oracles import by_ode, convection_diffusion, error, lowrank, oscillators

RNG = np.random.default_rng(0)


def line(m, wind=0.0):
    h = 1 / (m + 1)
    bands = [-1 / h**2 - wind / (2 * h), 2 / h**2, -1 / h**2 + wind / (2 * h)]
    return sp.diags_array(bands, offsets=[-1, 0, 1], shape=(m, m))


def mesh(*sizes):
    return sp.csc_array(functools.reduce(sp.kronsum, (line(m, 4) for m in sizes)))


def tree(n):
    edges = sp.coo_array((np.ones(n - 1), (np.arange(1, n), np.arange(n - 1) // 3)), (n, n))
    return sp.csc_array(5 * sp.eye_array(n) - edges - edges.T)


def sylvester(A, p=5):
    """A large left side beside a small right one, with the right answer by SuperLU."""
    F, G, rates = RNG.random((A.shape[0], 2)), RNG.random((p, 2)), np.geomspace(1, 1e3, p)
    shifted = (sp.csc_array(A + rate * sp.eye_array(A.shape[0])) for rate in rates)
    exact = np.column_stack([splu(Z, "MMD_AT_PLUS_A").solve(F @ g) for Z, g in zip(shifted, G)])
    return ndre.Problem(A, np.diag(rates), None, ndre.LowRank(F, G)), exact


@pytest.mark.parametrize("shift", [0, 50.0, 1e9, 30 + 400j, 30 - 400j])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_solve_is_exact_unless_it_has_a_tolerance(shift, sign):
    A = sign * (mesh(9, 10, 11) + shift * sp.eye_array(990))
    B = RNG.standard_normal((990, 3)) * [1e-150, 0, 1e150]
    solve, exact, tolerance = (
        Multigrid(A),
        splu(sp.csc_array(A)).solve(B.astype(A.dtype)),
        SolveTolerance(1e-3),
    )
    assert (np.abs(solve(B) - exact).max(axis=0) <= 1e-12 * np.abs(exact).max(axis=0)).all()
    with tolerance.applied():
        rough = solve(B[:, 2:] / 1e150)
    assert tolerance.used and error(A @ rough, B[:, 2:] / 1e150) < 1e-3


@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-12])
def test_the_error_and_its_estimate(rtol):
    problem, exact = sylvester(mesh(12, 13, 11))
    sol = ndre.steady_state(problem, rtol, linear_solver="multigrid")
    assert sol.stats["linear_solver"] == "multigrid"
    assert error(sol.X[0], exact) <= min(rtol, 10 * sol.error_estimate)


def test_solves_that_are_too_rough_are_found_out_and_done_again(monkeypatch):
    """Two checks then agree, on an answer that is wrong."""
    applied = SolveTolerance.applied
    monkeypatch.setattr("ndre.methods.projection._SOLVE_TOLERANCE_RATIO", 0.5)
    monkeypatch.setattr(
        SolveTolerance,
        "applied",
        lambda self: applied(
            vars(self).update(relative_residual=self.relative_residual and 1e-3) or self
        ),
    )
    problem, exact = sylvester(mesh(12, 13, 11))
    sol = ndre.steady_state(problem, 1e-9, linear_solver="multigrid")
    assert error(sol.X[0], exact) <= 1e-9
    assert (np.diff(sol.history["step"]) < 0).any() or sol.stats["solves"] > sol.stats["dimension"]


@pytest.mark.parametrize("end", [0.05, -1e-3])
def test_masses_a_start_and_both_directions(end):
    A, D, n, p = convection_diffusion(19, (9, -4)), convection_diffusion(3, (2, 5)), 361, 9
    M = sp.diags_array([0.2, 1, 0.1], offsets=[-1, 0, 1], shape=(n, n))
    terms = lowrank(RNG, p, n, 2), lowrank(RNG, n, p, 2, 30.0), lowrank(RNG, n, p, 1)
    problem = ndre.Problem(A, D, *terms, M=M)
    sol = ndre.solve(problem, (0, end), rtol=1e-8, linear_solver="multigrid")
    assert "multigrid" in sol.stats["linear_solver"]
    assert error(sol.X[0], by_ode(problem, [end])[0]) < 1e-8


@pytest.mark.parametrize(
    "A",
    [
        sp.kron(sp.eye_array(2), oscillators(RNG, 100, 1e-3)) + 0.1 * sp.eye_array(400, k=7),
        mesh(21, 20) - 900 * sp.eye_array(420),
        mesh(21, 20) - sp.diags_array(np.resize([0.0, 3000.0], 420)),
    ],
    ids=["ringing", "indefinite", "signs"],
)
def test_an_lu_takes_over_where_it_fails(A):
    solver, B = SparseSolver(sparse_solver.Kind.MULTIGRID), RNG.random((A.shape[0], 2))
    assert error(solver(sp.csc_array(A)).solve(B), la.solve(A.toarray(), B)) < 1e-11
    assert "superlu" in solver.stats()["linear_solver"]


def test_a_failure_after_the_trial_too(monkeypatch):
    solver, A, B = SparseSolver(sparse_solver.Kind.MULTIGRID), mesh(21, 20), RNG.random((420, 2))
    solve = solver(A).solve
    monkeypatch.setattr(multigrid, "_ITERATIONS_PER_DIGIT", 0)
    assert error(solve(B), la.solve(A.toarray(), B)) < 1e-12
    assert solver.stats() == {"linear_solver": "multigrid and superlu"}


def test_a_singular_mass_matrix_is_still_refused():
    A = mesh(21, 20)
    M = A - sp.diags_array(A.sum(axis=1))
    with pytest.raises(ValueError, match="M is singular"):
        problem = ndre.Problem(A, 1.0, None, np.ones((420, 1)), M=M)
        ndre.solve(problem, (0, 1), linear_solver="multigrid")


@pytest.mark.parametrize(
    ("A", "kind"),
    [
        (mesh(28, 28, 28), "multigrid"),
        (sp.block_diag([sp.eye_array(50), mesh(28, 28, 28)], format="csc"), "multigrid"),
        (mesh(150, 150), "superlu"),
        (mesh(5, 5, 800), "superlu"),
        (mesh(30000), "superlu"),
        (tree(30000), "superlu"),
    ],
    ids=["cube", "with fixed states", "plane", "bar", "line", "tree"],
)
def test_the_default_picks_it_where_an_lu_is_dear(A, kind):
    (solver := SparseSolver())(A)
    assert solver.stats() == {"linear_solver": kind}


@pytest.mark.parametrize("A", [mesh(22, 22, 22), mesh(150, 150), mesh(5, 5, 800), tree(30000)])
def test_the_estimate_of_the_fill(A):
    assert 0.5 < fill.factor_entries(A, fill.QUICK_SAMPLE) / factorise.mesh_lu_entries(A) < 1.6


def test_without_pyamg_an_lu_that_cannot_fit_is_refused_beforehand(monkeypatch):
    monkeypatch.setattr(multigrid, "is_installed", lambda: False)
    monkeypatch.setattr(sparse_solver, "memory_limit", lambda: 1e8)
    monkeypatch.setattr(sparse_solver, "CAREFUL_SAMPLE", 8000)
    monkeypatch.setattr(sparse_solver, "superlu", None)
    problem = ndre.Problem(mesh(36, 36, 36), 1.0, None, np.ones((36**3, 1)))
    with pytest.raises(ndre.TooLargeError, match=r"order 46656 would need.*\[multigrid\]"):
        ndre.solve(problem, (0, 1))
    with pytest.raises(ValueError, match=r"\[multigrid\]"):
        ndre.solve(problem, (0, 1), linear_solver="multigrid")


@pytest.mark.parametrize("name", ["amg", 3, np.ones(2)])
def test_another_name_is_refused(name):
    with pytest.raises(ValueError, match="expected 'superlu', 'multigrid' or a function"):
        ndre.solve(ndre.problems.cyclic(10), (0, 1), linear_solver=name)
