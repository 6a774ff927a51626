import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ndre
from ndre.linalg.user_operators import as_operator
from ndre.reductions.compression.octaves import OctaveBasis
from ndre.reductions.compression.polynomials import Polynomials
from oracles import banded, convection_diffusion, oscillators

SPACES = [ndre.BlockKrylov(), ndre.ExtendedKrylov(), ndre.RationalKrylov()]
MATRICES = {
    "wind": convection_diffusion(12, (300, 10)),
    "graded": sp.diags_array(np.geomspace(1, 1e8, 150)).tocsr(),
    "oscillators": oscillators(np.random.default_rng(0), 70, 1e-4),
    "jordan": (sp.eye_array(120) + sp.eye_array(120, k=1)).tocsr(),
}


def grown(space, A, start, steps):
    basis = space.basis(as_operator(A, "A"), start, 1.0)
    basis.grow_to(steps)
    return basis


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_orthogonality_projection_and_arnoldi_relation(space, name):
    A = MATRICES[name]
    F = np.random.default_rng(1).standard_normal((A.shape[0], 2))
    basis = grown(space, A, np.c_[F, F @ [1, 2], 0 * F], 12)
    V, size = basis.V, abs(A).max()
    assert V.dtype == float and basis.size <= 48
    assert_allclose(V.T @ V, np.eye(basis.size), atol=1e-14)
    assert_allclose(V @ (V.T @ F), F, atol=1e-13)
    assert_allclose(basis.projected(), V.T @ (A @ V), atol=1e-14 * size)
    outflow = A @ V - V @ basis.projected()
    assert np.linalg.matrix_rank(outflow, 1e-7 * size) <= 2
    if basis.hessenberg:
        assert np.linalg.norm(basis.subdiagonal()) == pytest.approx(np.linalg.norm(outflow), 1e-5)


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_it_ends_when_the_space_is_invariant_or_full(space):
    start = np.r_[np.ones(3), np.zeros(47)][:, None]
    invariant = grown(space, sp.diags_array(np.arange(1.0, 51)).tocsr(), start, 30)
    assert invariant.complete and invariant.size == 3
    rng = np.random.default_rng(0)
    whole = grown(space, banded(rng, 11), rng.standard_normal((11, 2)), 30)
    assert whole.complete and whole.size == 11


def test_the_extended_space_holds_both_kinds_of_power_from_one_factorisation():
    rng = np.random.default_rng(0)
    A, f = banded(rng, 60), rng.standard_normal((60, 1))
    basis = grown(ndre.ExtendedKrylov(), A, f, 3)
    assert (basis.size, basis.factorisations) == (6, 1)
    for power in range(-3, 3):
        v = np.linalg.matrix_power(A.toarray(), power) @ f
        assert_allclose(basis.V @ (basis.V.T @ v), v, atol=1e-12)


def test_octaves_span_the_resolvents_of_a_shuffled_diagonal():
    rng = np.random.default_rng(0)
    d, (u, v, f) = rng.permutation(np.geomspace(1, 1e4, 4000)), rng.random((3, 4000, 1))
    A = ndre.DiagonalPlusLowRank(d, u, v / 4000)
    basis = OctaveBasis(A, f, 14)
    small, P = basis.compressed(), basis.expand(np.eye(basis.size))
    assert_allclose(P.T @ P, np.eye(basis.size), atol=1e-13)
    assert_allclose(P.T @ (A @ P), small.toarray(), atol=1e-9)
    assert_allclose(basis.rows(np.array([7, 3999]), np.eye(basis.size)), P[[7, 3999]], atol=1e-14)
    x = A.solver(3.0)(f)
    assert np.linalg.norm(x - basis.expand(basis.restrict(x))) < 1e-10 * np.linalg.norm(x)


@pytest.mark.parametrize("rows", [500, 40_000])
@pytest.mark.parametrize("power", [0, 0.5, 6], ids=["one pass", "two passes", "Householder"])
def test_polynomials_are_orthonormal_whether_kept_or_not(rows, power):
    d = np.linspace(1, 2, rows)
    Q, full = Polynomials(d, ((2 - d) ** power)[:, None], 14), np.empty((rows, 14))
    Q.expand(np.eye(14), out=full)
    assert_allclose(Q.restrict(full), np.eye(14), atol=1e-13)
    assert_allclose(Q.projected, full.T @ (d[:, None] * full), atol=1e-13)
    assert_allclose(Q.rows(np.array([3, rows - 1])), full[[3, -1]], atol=1e-13)
    R = Q.weighted(d[:, None])
    assert_allclose(R.T @ R, full.T @ (d[:, None] ** 2 * full), atol=1e-12)


@pytest.mark.parametrize(("gap", "noise"), [(1.0, 1e-11), (1e9, 1e-6)])
def test_a_batch_of_shifts_spans_a_rational_krylov_space(gap, noise):
    """Such a space's Arnoldi residual has the rank of one block. In a gap, shifts act alike."""
    d = np.geomspace(1, 1e3, 400) * np.repeat([1, gap], 200)
    start = np.random.default_rng(0).standard_normal((400, 2))
    basis = grown(ndre.RationalKrylov(), sp.diags_array(d).tocsr(), start, 24)
    sigma = np.linalg.svd(basis.arnoldi_residual(np.eye(basis.size)), compute_uv=False)
    assert (basis.steps, basis.size) == (24, 48) and sigma[2] < noise * d.max()


def test_dear_factorisations_are_few():
    ones = np.ones((10**4, 1))
    problem = ndre.problems.lqr(-convection_diffusion(100, (10, 20)), ones, C=ones.T)
    stats = ndre.solve(problem, (0, 1), rtol=1e-8).stats
    assert stats["factorisations"] <= 3 and stats["solves"] < 0.8 * stats["steps"]
