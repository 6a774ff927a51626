import numpy as np
import pytest
from numpy.testing import assert_allclose

from ndre import DiagonalPlusLowRank
from ndre.linalg.composite import Pencil, Shifted
from ndre.linalg.explicit import SparseOperator
from ndre.linalg.foreign import as_operator
from ndre.linalg.sylvester import approximate_solver, schur_solver
from ndre.linalg.updated import Updated
from oracles import banded

rng = np.random.default_rng(0)
B, M = banded(rng, 9), banded(rng, 9)
d, U, V = rng.uniform(1, 2, 9), rng.standard_normal((9, 2)), rng.standard_normal((9, 2))
holed = np.r_[0, 1e-14, d[2:]]
OPERATORS = {
    "dense": (as_operator(B.toarray(), "A"), B.toarray()),
    "sparse": (as_operator(B, "A"), B.toarray()),
    "sparse, zero diagonal": (as_operator(B[::-1], "A"), B.toarray()[::-1]),
    "structured": (DiagonalPlusLowRank(d, U, V), np.diag(d) + U @ V.T),
    "structured, zero diagonal": (DiagonalPlusLowRank(holed, U, V), np.diag(holed) + U @ V.T),
    "updated": (Updated(Shifted(SparseOperator(B), 2.0), U, V), B + 2 * np.eye(9) + U @ V.T),
    "pencil": (
        Pencil(SparseOperator(B), SparseOperator(M), "M"),
        np.linalg.solve(M.toarray(), B.toarray()),
    ),
}


@pytest.mark.parametrize("shift", [0.0, 0.7, 0.3 + 2j])
@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_acts_as_its_matrix(name, shift):
    operator, matrix = OPERATORS[name]
    assert_allclose(operator @ U, matrix @ U, atol=1e-13)
    assert_allclose((matrix + shift * np.eye(9)) @ operator.solver(shift)(U), U, atol=1e-11)
    if name != "pencil":
        assert_allclose(operator.T.toarray(), matrix.T, atol=1e-13)


@pytest.mark.parametrize("solver", [schur_solver, approximate_solver])
@pytest.mark.parametrize("defective", [False, True])
def test_sylvester(solver, defective):
    rng = np.random.default_rng(1)
    A = np.eye(90, k=1) if defective else rng.standard_normal((90, 90))
    D, X = rng.standard_normal((71, 71)) + 30 * np.eye(71), rng.standard_normal((90, 71))
    assert_allclose(solver(A, D)(A @ X + X @ D), X, atol=1e-10)
