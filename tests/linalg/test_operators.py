import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ndre
from ndre import DiagonalPlusLowRank, SparsePlusLowRank
from ndre.linalg import factorise
from ndre.linalg.composite import Pencil
from ndre.linalg.explicit import SparseOperator
from ndre.linalg.sylvester import approximate_solver, schur_solver
from ndre.linalg.user_operators import as_operator
from oracles import OwnWithMass, banded, neumann

rng = np.random.default_rng(0)
B, M = banded(rng, 9), banded(rng, 9)
d, U, V = rng.uniform(1, 2, 9), rng.standard_normal((9, 2)), rng.standard_normal((9, 2))
holed, nearly_singular = np.r_[0, 1e-14, d[2:]], neumann(9) + 1e-15 * sp.eye_array(9)
OPERATORS = {
    "dense": (B.toarray(), B.toarray()),
    "sparse": (B, B.toarray()),
    "sparse, zero diagonal": (B[::-1], B.toarray()[::-1]),
    "structured": (DiagonalPlusLowRank(d, U, V), np.diag(d) + U @ V.T),
    "structured, zero diagonal": (DiagonalPlusLowRank(holed, U, V), np.diag(holed) + U @ V.T),
    "updated": (SparsePlusLowRank(B, U, V), B + U @ V.T),
    "updated, singular": (SparsePlusLowRank(neumann(9), U, V), neumann(9) + U @ V.T),
    "updated, nearly so": (SparsePlusLowRank(nearly_singular, U, V), nearly_singular + U @ V.T),
    "a user's": (OwnWithMass(B), B.toarray()),
}
CHANGES = {
    "none": (lambda A: A, lambda A: A),
    "transposed": (lambda A: A.T, lambda A: A.T),
    "negated": (lambda A: -A, lambda A: -A),
    "shifted": (lambda A: A.plus_identity(2.0), lambda A: A + 2 * np.eye(9)),
    "updated": (lambda A: A.plus_low_rank(V, V), lambda A: A + V @ V.T),
    "scaled": (lambda A: A.in_units(slice(None), 1 / d, d), lambda A: A * d / d[:, None]),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_acts_as_its_matrix(name, change):
    (given, matrix), (ours, theirs) = OPERATORS[name], CHANGES[change]
    operator, matrix = ours(as_operator(given, "A")), theirs(matrix)
    assert_allclose(operator @ U, matrix @ U, atol=1e-13)
    assert_allclose(operator.T.toarray(), matrix.T, atol=1e-13)
    for shift in (0.0, 0.7, 0.3 + 2j):
        assert_allclose((matrix + shift * np.eye(9)) @ operator.solver(shift)(U), U, atol=1e-11)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", OPERATORS)
def test_beside_a_mass_matrix(name, sign):
    operator, matrix = as_operator(OPERATORS[name][0], "A"), sign * OPERATORS[name][1]
    pencil = Pencil(operator if sign > 0 else -operator, SparseOperator(M), "M")
    assert_allclose(M @ (pencil @ U), matrix @ U, atol=1e-13)
    for shift in (0.7, 0.3 + 2j):
        assert_allclose((matrix + shift * M) @ pencil.solver(shift)(U), M @ U, atol=1e-11)


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")]
)
def test_running_out_of_memory_is_not_called_singular(error, monkeypatch):
    def splu(*args, **options):
        raise error

    monkeypatch.setattr(factorise, "splu", splu)
    with pytest.raises(ndre.TooLargeError, match="order 100.*out of memory"):
        ndre.solve(ndre.problems.cyclic(100), (0, 1))


@pytest.mark.parametrize("solver", [schur_solver, approximate_solver])
@pytest.mark.parametrize("defective", [False, True])
def test_sylvester(solver, defective):
    rng = np.random.default_rng(1)
    A = np.eye(90, k=1) if defective else rng.standard_normal((90, 90))
    D, X = rng.standard_normal((71, 71)) + 30 * np.eye(71), rng.standard_normal((90, 71))
    assert_allclose(solver(A, D)(A @ X + X @ D), X, atol=1e-10)


@pytest.mark.parametrize(("shift", "skew"), [(1e-6, 0), (0, 0), (-1e-6, 0), (-1, 0), (1, 1e-9)])
def test_definiteness_is_proved_only_where_it_holds(shift, skew):
    d = sp.diags_array(np.geomspace(1e-6, 1e6, 50))
    A = d @ (neumann(50) + shift * sp.eye_array(50) + skew * sp.eye_array(50, k=1)) @ d
    assert SparseOperator(A).is_definite() == (shift > 0 and not skew)
