import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import ndre
from ndre import LowRank, Problem
from ndre.problems.scattering.phase import coefficients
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


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.lil_array, lambda Z: Z.astype(object)])
def test_a_complex_type_with_no_imaginary_part_is_real(form):
    ours = Problem(**{name: form(Z + 0j) for name, Z in GOOD.items()})
    assert (
        error(ndre.solve(ours, (0j, 1 + 0j)).X[0], ndre.solve(Problem(**GOOD), (0, 1)).X[0]) < 1e-14
    )


def test_so_are_numbers_functions_and_operators():
    for A in (0j, lambda t: 0j, aslinearoperator(np.zeros((1, 1), complex))):
        assert ndre.solve(Problem(A, 0, -1, 1), (0, 1)).X[-1][0, 0] == pytest.approx(np.tanh(1))
        assert ndre.solve(Problem(A, 0, -1, 1), (0, 1)).X[-1].dtype == float
    assert Problem(aslinearoperator(np.full((1, 1), 1 + 1e-300j)), 0, -1, 1).is_complex()


@pytest.mark.parametrize("form", [np.array, lambda Z: Z.astype(float), sp.csr_array])
@pytest.mark.parametrize("rank", [2, 6])
def test_weights_formed_in_single_precision_give_the_gain_of_their_symmetric_part(rank, form):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((6, 6)), rng.standard_normal((6, 3))
    T, U = (rng.standard_normal(shape).astype(np.float32) for shape in ((6, rank), (3, 6)))
    Q, R = ((Z * rng.uniform(1, 2, Z.shape[1]).astype(np.float32)) @ Z.T for Z in (T, U))
    assert (Q != Q.T).any() and (R != R.T).any()
    even_Q, even_R = ((Z.astype(float) + Z.T) / 2 for Z in (Q, R))
    K = la.solve(even_R, B.T @ la.solve_continuous_are(A, B, even_Q, even_R))
    assert error(ndre.problems.regulator(A, B, Q=form(Q), R=form(R)).gain(), K) < 1e-9


@pytest.mark.parametrize("name", ["Q", "R", "terminal"])
def test_a_large_weight_does_not_hide_a_skew_one(name):
    weights = {"Q": 1, name: la.block_diag(1e8, [[2, 1], [0, 2]])}
    with pytest.raises(ValueError, match=f"^{name} is not symmetric"):
        ndre.problems.lqr(-np.eye(3), np.eye(3), **weights)


DEGREES = np.arange(60)
MOMENTS = [
    *(g ** DEGREES[:count] for g in (-0.5, 0.1, 0.7, 0.95) for count in (3, 9, 60)),
    [1, 0, 0.1, 0, 0],
    (0.9 * 0.85**DEGREES + 0.1 * (-0.4) ** DEGREES).round(4),
    (0.9 * 0.85**DEGREES + 0.1 * (-0.4) ** DEGREES)[:5],
]


@pytest.mark.filterwarnings("error::ndre.UsageWarning")
@pytest.mark.parametrize("moments", MOMENTS, ids=range(len(MOMENTS)))
def test_moments_without_their_factor_get_a_warning(moments):
    with pytest.warns(ndre.UsageWarning, match=r"without the factor 2l \+ 1"):
        coefficients(0, moments)
    coefficients(0, (2 * DEGREES[: len(moments)] + 1) * moments)


@pytest.mark.filterwarnings("error::ndre.UsageWarning")
@pytest.mark.parametrize("beta", [[1], [1, 0.3], [1, 0.9, 0.5, 0.1], [1, 0.2, 0.5, 0.08, 0.003]])
def test_mild_phase_functions_get_none(beta):
    assert coefficients(0, beta).tolist() == beta
