import functools

import numpy as np
import pytest
import scipy.linalg as la
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import ndre
from ndre import Doubling, ExtendedKrylov, Problem, Projection
from oracles import by_ode, error, full, matrices, neumann, rectangular

SPACES = [ndre.BlockKrylov(), ExtendedKrylov(), ndre.RationalKrylov()]


@functools.cache
def with_answers(mass):
    problem, times = rectangular(150, 110, mass=mass), [-1, -0.7, 0.2]
    return problem, times, by_ode(problem, times, -1)


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("stop", ["error", "residual"])
@pytest.mark.parametrize("integrator", [Doubling(), ndre.DavisonMaki()], ids=repr)
@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_matches_scipy_on_a_rectangular_problem(space, integrator, stop, mass):
    problem, times, right = with_answers(mass)
    sol = ndre.solve(problem, (-1, 0.2), times, Projection(space, integrator, stop))
    assert max(map(error, sol.X, right)) < 1e-9
    assert ndre.residual(problem, sol) < 1e-8
    assert sol.X[0].V is sol.X[-1].V


@pytest.mark.parametrize("mass", [False, True])
def test_residual_matches_the_one_from_full_matrices(mass):
    problem = rectangular(mass=mass)
    method = Projection(ExtendedKrylov(2), Doubling(), "residual")
    sol = ndre.solve(problem, (0, 1), method=method, on_failure="return")
    A, D, S, Q, _ = matrices(problem)
    X = full(sol.X[-1])
    R = full(sol.X_dot[-1]) + A @ X + X @ D - X @ S @ X - Q
    size = np.linalg.norm(problem.M @ R @ problem.N if mass else R) / problem.Q.norm()
    assert size > 1e-6
    assert ndre.residual(problem, sol) == pytest.approx(size, rel=1e-8)
    assert ndre.residual(problem, sol.truncated(1e-20)) == pytest.approx(size, rel=1e-6)
    assert sol.history["residual"][-1] == pytest.approx(size, rel=1e-8)


def test_the_right_basis_has_to_come_from_the_transpose_of_d():
    problem = ndre.problems.cyclic(120, 0)
    A, D, S, Q, _ = matrices(problem)

    def galerkin_error(right):
        bases = []
        for matrix, start in ((A, problem.Q.left), (right, problem.Q.right)):
            basis = ExtendedKrylov().basis(ndre.linalg.explicit.DenseOperator(matrix), start)
            basis.grow_to(10)
            bases.append(basis.V)
        V, W = bases
        Y = by_ode(Problem(V.T @ A @ V, W.T @ D @ W, W.T @ S @ V, V.T @ Q @ W), [1])[0]
        return error(V @ Y @ W.T, by_ode(problem, [1])[0])

    assert galerkin_error(D.T) < 1e-10 and galerkin_error(D) > 1e-3


def test_the_lifted_exponential_needs_a_pseudo_inverse_and_then_is_the_galerkin_solution():
    problem = rectangular()
    sol = ndre.solve(
        problem, (0, 1), method=Projection(ExtendedKrylov(2), Doubling()), on_failure="return"
    )
    A, D, S, Q, X0 = matrices(problem)
    U, p = la.block_diag(sol.X[0].W, sol.X[0].V), len(D)
    lifted = U @ la.expm(U.T @ np.block([[D, -S], [Q, -A]]) @ U) @ U.T @ np.vstack([np.eye(p), X0])
    assert np.linalg.matrix_rank(lifted[:p]) < p
    assert error(sol.X[0], lifted[p:] @ la.pinv(lifted[:p], rtol=1e-12)) < 1e-10


def test_a_space_that_cannot_solve_names_the_one_that_need_not():
    p = rectangular(70, 66)
    products = LinearOperator(p.A.shape, matvec=lambda v: p.A @ v)
    singular = Problem(neumann(70) / 3, p.D, p.S, p.Q)
    free = Problem(products, aslinearoperator(p.D), p.S, p.Q)
    for problem, space in ((singular, SPACES[1]), (free, SPACES[1]), (free, SPACES[2])):
        with pytest.raises(ValueError, match="solve with A.*BlockKrylov"):
            ndre.solve(problem, (0, 1), method=Projection(space, Doubling()))
    exact = by_ode(Problem(p.A, p.D, p.S, p.Q), [1])[0]
    assert error(ndre.solve(free, (0, 1)).X[0], exact) < 1e-9
    assert error(ndre.solve(Problem(products, p.D, p.S, p.Q), (0, 1)).X[0], exact) < 1e-9
    with pytest.raises(ValueError, match="D is a LinearOperator without rmatvec"):
        ndre.solve(Problem(p.A, products, 0, np.ones((70, 70))), (0, 1))


def test_the_step_limit_raises_with_the_best_answer():
    with pytest.raises(ndre.ConvergenceError, match="raise max_steps") as caught:
        method = Projection(ExtendedKrylov(10), Doubling())
        ndre.solve(ndre.problems.transport(500, 0.5, 0.5), (0, 1), method=method)
    assert caught.value.solution.stats["dimension"] == 20


def test_work_counts():
    problem = ndre.problems.transport(1000, 0.5, 0.5)
    stats = ndre.solve(problem, (0, 1), method=Projection(SPACES[1], Doubling(), "residual")).stats
    assert stats["factorisations"] == 2 and stats["steps"] <= 48 and stats["checks"] <= 7
    assert stats["doublings"] <= 26
    assert ndre.solve(problem, (0, 1)).stats["dimension"] <= 70
