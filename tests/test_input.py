import numpy as np
import pytest
import scipy.sparse as sp

import ndre
from ndre import LowRank, Problem
from oracles import error, full, rectangular

GOOD = {"A": np.eye(3), "D": np.eye(2), "S": np.zeros((2, 3)), "Q": np.ones((3, 2))}
GOOD |= {"X0": np.ones((3, 2)), "M": np.eye(3), "N": np.eye(2)}


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("name", GOOD)
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda Z: np.vstack([Z, Z]), "shape"),
        (lambda Z: Z + np.nan, "NaN"),
        (lambda Z: Z + np.inf, "inf"),
        (lambda Z: Z + 1j, "complex"),
    ],
)
def test_a_bad_matrix_is_named(name, spoil, cause, form):
    with pytest.raises(ValueError, match=f"^{name} .*{cause}"):
        Problem(**GOOD | {name: form(spoil(GOOD[name]))})


@pytest.mark.parametrize(
    ("call", "start"),
    [
        (lambda p: Problem("text", 1, 1, 1), "A"),
        (lambda p: Problem([[1, 2], [3]], 1, 1, 1), "A"),
        (lambda p: LowRank(np.ones((3, 2)), np.ones(3)), "LowRank's left factor"),
        (lambda p: ndre.DiagonalPlusLowRank([1, 2], [1, 2, 3], [1, 2]), "U"),
        (lambda p: ndre.problems.transport(10, 1.1, 0), "c"),
        (lambda p: ndre.problems.transport(10, 0, 0), "c"),
        (lambda p: ndre.problems.transport(10, 1, 1), "alpha"),
        (lambda p: ndre.problems.transport(2.5, 1, 0), "n"),
        (lambda p: ndre.problems.transport(5, 1, 0, [0]), "extra_nodes"),
        (lambda p: ndre.BDF(1, 0), "step"),
        (lambda p: ndre.BDF(4, 0.1), "order"),
        (lambda p: ndre.Rosenbrock(np.nan), "step"),
        (lambda p: ndre.BDFNewton(step=-1), "step"),
        (lambda p: ndre.DavisonMaki(0), "substeps"),
        (lambda p: ndre.Projection(ndre.Doubling(), ndre.BlockKrylov()), "space"),
        (lambda p: ndre.Projection(ndre.BlockKrylov(), ndre.Doubling(), "never"), "stop"),
        (lambda p: ndre.solve(p, 1), "t_span"),
        (lambda p: ndre.solve(p, (0, np.inf)), "t_span.*steady_state"),
        (lambda p: ndre.solve(p, (0, 1), [2]), "t_eval"),
        (lambda p: ndre.solve(p, (0, 1), [1, 0.5]), "t_eval"),
        (lambda p: ndre.solve(p, (0, 1), rtol=0), "rtol"),
        (lambda p: ndre.solve(p, (0, 1), method="bdf"), "method"),
        (lambda p: ndre.solve(p, (0, 1), on_failure="ignore"), "on_failure"),
        (lambda p: ndre.solve(p, (0, 1))(1.1), "t is"),
        (lambda p: ndre.solve(Problem(**GOOD | {"M": np.zeros((3, 3))}), (0, 1)), "M is singular"),
    ],
)
def test_a_bad_argument_is_named(call, start):
    with pytest.raises(ValueError, match=f"^{start}"):
        call(Problem(**GOOD))


@pytest.mark.parametrize("form", [np.array, sp.coo_array, lambda Z: Z.tolist()])
@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float32, bool])
def test_other_types_become_float64_first(dtype, form):
    terms = [np.array(Z).astype(dtype) for Z in ([[200, 1], [0, 90]], [[1]], [[0, 1]], [[1], [1]])]
    ours = ndre.solve(Problem(*map(form, terms)), (0, -0.01)).X[0]
    assert error(ours, ndre.solve(Problem(*(Z.astype(float) for Z in terms)), (0, -0.01)).X[0]) == 0


def test_inputs_are_neither_changed_nor_shared():
    p = rectangular(80, 70)
    F, G, A, X0 = p.Q.left, p.Q.right, p.A.copy(), full(p.X0)
    before = [Z.copy() for Z in (F, G, A.data, X0)]
    problem = Problem(A, p.D, p.S, LowRank(F, G), X0)
    first = ndre.solve(problem, (0, 1)).X[0]
    for Z, copy in zip((F, G, A.data, X0), before):
        assert np.array_equal(Z, copy)
        Z[...] = 0
    assert error(ndre.solve(problem, (0, 1)).X[0], first) == 0


def test_the_dense_method_refuses_a_large_problem_at_once():
    with pytest.raises(ndre.TooLargeError, match="n = 1000000.* GB"):
        ndre.solve(ndre.problems.transport(10**6, 0.5, 0.5), (0, 1), method=ndre.Dense())
