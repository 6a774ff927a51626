"""Complex coefficients, against closed forms and SciPy's ODE solver in complex arithmetic."""

import pickle
import re

import matplotlib
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import ndre
from checkout import ROOT
from ndre import DiagonalPlusLowRank, LowRank, Problem, SparsePlusLowRank, Varying, problems
from ndre.linalg.complex_bases import ComplexBases
from ndre.linalg.real_form import ComplexFactoriser, real_form
from ndre.linalg.sparse_solver import SparseSolver
from oracles import banded

pytestmark = pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")


def normal(*shape, seed=0):
    rng = np.random.default_rng([seed, *shape])
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / shape[0] ** 0.5


def tridiagonal(n, seed):
    rng = np.random.default_rng(seed)
    return sp.csr_array(banded(rng, n) + 1j * banded(rng, n, 1.0))


def terms(n=7, p=4, mass=False):
    """Full matrices by name, with nothing symmetric."""
    low_rank = {"S": (p, n, 2), "Q": (n, p, 2), "X0": (n, p, 1)}
    found = {k: normal(a, r, seed=1) @ normal(b, r, seed=2).T for k, (a, b, r) in low_rank.items()}
    found |= {"A": tridiagonal(n, 3).toarray(), "D": tridiagonal(p, 4).toarray()}
    masses = {"M": tridiagonal(n, 5).toarray() / 3, "N": tridiagonal(p, 6).toarray() / 3}
    return found | (masses if mass else {})


def by_ode(given, t, t0=0.0):
    n, p = given["X0"].shape
    M, N = (la.inv(given.get(name, np.eye(k))) for name, k in (("M", n), ("N", p)))

    def slope(t, x):
        A, D, S, Q = (Z(t) if callable(Z := given[name]) else Z for name in "ADSQ")
        X = x.reshape(n, p)
        return (M @ Q @ N - M @ A @ X - X @ D @ N + X @ S @ X).ravel()

    start = given["X0"].ravel() + 0j
    return solve_ivp(slope, (t0, t), start, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1].reshape(n, p)


def error(X, exact):
    return la.norm(X.toarray() - exact) / la.norm(exact)


class Own(ndre.Operator):
    def __init__(self, matrix):
        self.matrix, self.shape = matrix, matrix.shape

    def __matmul__(self, B):
        assert B.dtype == float
        return self.matrix @ B

    @property
    def T(self):
        return Own(self.matrix.T)

    def solver(self, shift=0.0):
        return self.solver_with_mass(shift, sp.eye_array(self.shape[0]))

    def solver_with_mass(self, shift, M):
        lu = la.lu_factor(self.matrix + shift * M.toarray())
        return lambda B: la.lu_solve(lu, B)


def with_update(Z):
    U, V = normal(len(Z), 2, seed=7), normal(len(Z), 2, seed=8)
    return SparsePlusLowRank(Z - U @ V.T, U, V)


SIDES = {"sparse": sp.coo_array, "LinearOperator": aslinearoperator, "Operator": Own}
SIDES |= {"updated": with_update, "LowRank": lambda Z: LowRank(Z, np.eye(len(Z)))}
SIDES |= {
    "diagonal": lambda Z: DiagonalPlusLowRank(
        Z.diagonal(), Z - np.diag(Z.diagonal()), np.eye(len(Z))
    )
}
PROJECTION = ndre.Projection(ndre.RationalKrylov(), ndre.Doubling())


@pytest.mark.parametrize("name", terms(mass=True))
@pytest.mark.parametrize("form", [np.array, sp.coo_array])
def test_one_complex_term_among_real_ones(name, form):
    given = {key: Z if key == name else Z.real for key, Z in terms(mass=True).items()}
    sol = ndre.solve(Problem(**given | {name: form(given[name])}), (0, 1))
    assert error(sol.X[0], by_ode(given, 1)) < 1e-10 and error(sol(0.3), by_ode(given, 0.3)) < 1e-10
    assert sol.X[0].rank == 4 and ndre.residual(Problem(**given), sol) < 1e-12


@pytest.mark.parametrize("form", SIDES)
@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("real", ["", "AD"])
def test_each_form_of_a_side(form, mass, real):
    given = {key: Z.real if key in real else Z for key, Z in terms(70, 9, mass).items()}
    problem = Problem(**given | {name: SIDES[form](given[name]) for name in "AD"})
    end = -0.3 if mass else 1
    sol = ndre.solve(problem, (0, end), rtol=1e-8)
    assert error(sol.X[0], by_ode(given, end)) < 1e-8 and ndre.residual(problem, sol) < 1e-6


@pytest.mark.parametrize(
    ("method", "accuracy"),
    [
        (ndre.Dense(), 1e-10),
        (ndre.Dense(ndre.DavisonMaki()), 1e-10),
        (ndre.Dense(ndre.Radau()), 1e-10),
        (ndre.Projection(ndre.ExtendedKrylov(), ndre.Doubling(), "residual"), 1e-9),
        (ndre.Projection(ndre.BlockKrylov(), ndre.BDF(2, 0.02)), 1e-2),
        (ndre.Projection(ndre.RationalKrylov(), ndre.Rosenbrock(0.02)), 5e-2),
        (ndre.BDFNewton(2, 0.05), 5e-2),
    ],
    ids=str,
)
def test_each_method_and_its_estimate(method, accuracy):
    given = terms(24, 15)
    sol = ndre.solve(Problem(**given), (0, 0.5), method=method)
    found = error(sol.X[0], by_ode(given, 0.5))
    assert found < accuracy and not found > 3 * sol.error_estimate + 1e-12
    assert error(pickle.loads(pickle.dumps(sol))(0.2), by_ode(given, 0.2)) < accuracy


@pytest.mark.parametrize("n", [6, 80])
def test_a_steady_state_that_is_the_limit_and_one_that_stabilises(n):
    given = terms(n, n)
    A, Q, B = given["A"], given["Q"], normal(n, 2)
    sylvester = ndre.steady_state(Problem(A, given["D"], 0, Q)).X[0]
    assert error(sylvester, la.solve_sylvester(A, given["D"], Q)) < 1e-10
    a, q = np.diag(np.r_[5, np.zeros(n - 1)]) - A, Q @ Q.conj().T
    hermitian = Problem(-a.conj().T, -a, LowRank(-B, B.conj()), q)
    sol = ndre.steady_state(hermitian, stabilising=True)
    assert (
        error(sol.X[0], la.solve_continuous_are(a, B, q, np.eye(2))) < 1e-10 and sol.stats["stable"]
    )


def test_the_rank_is_that_of_the_real_problem_with_the_same_solution():
    real, phase = problems.transport(2000, 0.5, 0.5), np.exp(0.7j)
    turned = real.replace(Q=real.Q * phase, S=real.S / phase)
    ours, theirs = (ndre.solve(p, (0, 1), [0.5, 1], rtol=1e-8) for p in (turned, real))
    X, exact = ours.X[1], theirs.X[1] * phase
    assert ours.stats["path"] == "structured" and X.shares_bases(ours.X[0])
    assert (X - exact).norm() < 2e-8 * exact.norm() and X.rank <= 1.25 * exact.rank
    assert X.truncate(1e-6).rank == exact.truncate(1e-6).rank
    assert np.allclose(X.singular_values()[:5], exact.singular_values()[:5], rtol=1e-4)
    assert turned.spherical_albedo(X) == pytest.approx(phase * real.spherical_albedo(theirs.X[1]))
    z = normal(2000, 2)
    assert np.allclose(exact @ z, X @ z) and np.allclose(exact.left[:3] @ exact.right.T, X[:3])


def test_small_entries_keep_their_digits_in_bad_units():
    given, a, b = terms(), 10.0 ** np.arange(-9, 12, 3)[:, None], 10.0 ** np.arange(-6, 6, 3)
    scales = {"A": a / a.T, "D": b / b[:, None], "S": 1 / (a * b).T, "Q": a * b, "X0": a * b}
    X = ndre.solve(Problem(**{k: Z * scales[k] for k, Z in given.items()}), (0, 1)).X[0]
    assert np.allclose(X.toarray() / (a * b), by_ode(given, 1), rtol=1e-8, atol=0)


def test_a_zero_solution_has_the_users_shape():
    sol = ndre.solve(Problem(**terms() | {"Q": 0, "X0": 0}), (0, 1))
    assert sol.X[0].shape == sol(0.5).shape == (7, 4) and sol(0.5).norm() == 0


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("gap", [0, 1e-2, 1e-6, -1e-4])
def test_a_pole_on_the_axis_is_reported_and_one_beside_it_is_passed(gap, varies):
    """x = u tan(t + i·gap) for a phase u."""
    u = np.exp(0.4j)
    problem = Problem(0, 0, 1 / u, (lambda t: u) if varies else u, u * np.tan(1j * gap))
    if gap:
        x = ndre.solve(problem, (0, 3), rtol=1e-8).X[0][0, 0]
        assert x == pytest.approx(u * np.tan(3 + 1j * gap), rel=1e-8)
        return
    with pytest.raises(ndre.BlowUpError) as caught:
        ndre.solve(problem, (0, 3))
    assert caught.value.time == pytest.approx(np.pi / 2, rel=1e-5)
    before = ndre.solve(problem, (0, 3), [1, 2], on_failure="return")
    assert before.status == "blow_up" and before.X[0][0, 0] == pytest.approx(u * np.tan(1))


def late(t):
    return 1 + 5j * max(t - 0.8, 0) ** 3


@pytest.mark.parametrize("name", "ADSQ")
@pytest.mark.parametrize("form", ["function", "weight", "nested", "constant weight", "samples"])
def test_a_term_that_is_real_at_first(name, form):
    given = {key: Z.real for key, Z in terms().items()}
    Z, times = given[name], np.array([0, 0.8, 1])
    weights = {"constant weight": lambda t: 1j * t, "samples": lambda t: 1 + 5j * max(t - 0.8, 0)}
    weight = weights.get(form, late)
    term = {
        "function": lambda t: late(t) * Z,
        "weight": Varying([(late, Z)]),
        "nested": Varying([(-1j, Varying([(late, lambda t: 1j * sp.csr_array(Z))]))]),
        "constant weight": Varying([(1j, lambda t: t * Z)]),
        "samples": Varying.from_samples(times, [weight(t) * Z for t in times]),
    }[form]
    sol = ndre.solve(Problem(**given | {name: term}), (0, 1), rtol=1e-8)
    assert error(sol.X[0], by_ode(given | {name: lambda t: weight(t) * Z}, 1)) < 1e-8


@pytest.mark.parametrize("form", ["sparse", "LinearOperator", "Operator", "updated"])
def test_a_large_side_with_a_complex_weight(form):
    given = terms(70, 3)
    problem = Problem(**given | {"A": Varying([(late, SIDES[form](given["A"]))])})
    sol = ndre.solve(problem, (0, 1), rtol=1e-6)
    assert error(sol.X[0], by_ode(given | {"A": lambda t: late(t) * given["A"]}, 1)) < 1e-6
    assert ndre.residual(problem, sol) < 1e-4


@pytest.mark.parametrize("form", [np.array, sp.csr_array, "weight"])
def test_an_imaginary_part_that_is_only_rounding(form):
    given = terms(40, 3)
    A, phases = given["A"].real, np.exp(1j * np.arange(40))

    def turned(t):
        return form(phases[:, None] * ((1 + t) * A) * phases.conj())

    def weight(t):
        return (1 + t) * np.exp(1j * t) * np.exp(-2j * t) * np.exp(1j * t)

    term = Varying([(weight, A)]) if form == "weight" else turned
    B = A if form == "weight" else phases[:, None] * A * phases.conj()
    sol = ndre.solve(Problem(**given | {"A": term}), (0, 1), rtol=1e-8)
    assert error(sol.X[0], by_ode(given | {"A": lambda t: (1 + t) * B}, 1)) < 1e-8


def test_a_bad_value_is_named_in_the_users_own_shape():
    given = terms()
    problem = Problem(**given | {"Q": lambda t: given["Q"][: 7 - (t > 0.75)]})
    with pytest.raises(
        ValueError, match=r"^Q at t = 0\.75\d* has shape \(6, 4\); expected \(7, 4\)"
    ):
        ndre.solve(problem, (0, 1))


def test_a_transpose_with_the_wrong_conjugate_is_refused():
    A = terms()["A"]
    with pytest.raises(ValueError, match="^D has an rmatvec that is not its conjugate transpose"):
        Problem(A, LinearOperator(A.shape, A.dot, A.T.dot), 0, A)
    wrong = type("Wrong", (Own,), {"T": property(lambda self: Own(A.conj().T))})
    with pytest.raises(ValueError, match="whose T is not its transpose"):
        Problem(wrong(A), A, 0, A)


def test_a_linear_solver_gets_the_users_own_order():
    given, orders = terms(90, 90), set()

    def solver(matrix):
        orders.add(matrix.shape[0])
        return splu(matrix).solve

    problem = Problem(**given | {name: sp.csr_array(given[name]) for name in "AD"})
    sol = ndre.solve(problem, (0, 1), method=PROJECTION, rtol=1e-8, linear_solver=solver)
    assert error(sol.X[0], by_ode(given, 1)) < 1e-8 and orders == {90}


@pytest.mark.parametrize("shift", [0.5, 1 + 2j])
@pytest.mark.parametrize("part", [np.real, np.asarray])
def test_solves_with_a_real_form(shift, part):
    A, M, B = part(terms()["A"]), terms(mass=True)["M"], normal(14, 3).real
    mass = real_form(sp.csr_array(M))
    for operator, Z in (real_form(Own(A)), real_form(A)), (real_form(Own(A)).T, real_form(A).T):
        assert np.allclose((Z + shift * mass) @ operator.solver_with_mass(shift, mass)(B), B)
        for matrix in Z + shift * np.eye(14), Z + np.diag(shift * np.arange(14)):
            solve = ComplexFactoriser(SparseSolver())(sp.csc_array(matrix)).solve
            assert np.allclose(matrix @ solve(B), B)


def test_columns_without_partners_do_not_displace_those_that_count():
    X = LowRank(normal(30, 3) * [1, 1e-3, 1e-6], normal(20, 3))
    real, rng = real_form(X), np.random.default_rng(0)
    stray = LowRank(1e-12 * rng.standard_normal((60, 5)), rng.standard_normal((40, 5)))
    found = ComplexBases.of(real + stray).lift((real + stray).Y)
    assert found.rank == 6 and (found - X).norm() < stray.norm()


def test_a_low_rank_matrix_has_no_conjugate():
    L, R, z = normal(9, 3), normal(6, 3), normal(6, 2)
    X, Z = LowRank(L, R), L @ R.T
    for ours, exact in (
        (X.T, Z.T),
        (X.conj(), Z.conj()),
        (2j * X - LowRank(L.real, R.real), 2j * Z - L.real @ R.real.T),
        (X.truncate(), Z),
        (Z.real - X, -1j * Z.imag),
    ):
        assert error(ours, exact) < 1e-14 and ours.norm() == pytest.approx(la.norm(exact))
    assert np.allclose(X.singular_values(), la.svdvals(Z)[:3]) and np.allclose(X @ z, Z @ z)
    Z1, Z2 = (X + X).truncate().factors()
    assert Z1.shape == (9, 3) and np.allclose(Z1 @ Z2.T, 2 * Z) and np.allclose(L.T @ X, L.T @ Z)
    assert Problem(np.eye(9), np.eye(6), 0, Z).Q.rank == 3


def test_the_duct_in_the_manual(tmp_path, monkeypatch):
    """Against the linear equations of the pressure and its derivative, in short segments."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    page = {}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs/complex.md").read_text(), re.S)[1], page)
    F, K, taper, eye = page["F"], page["wavenumbers"], page["taper"], np.eye(5)
    for k, ours in zip(page["k"][::6], page["R"][::6]):

        def slope(x, z, k=k):
            p, u = z.reshape(2, 5, 5)
            return np.ravel([u - taper(x) * F @ p, taper(x) * F.T @ u - K(k, x) ** 2 @ p])

        Y = 1j * K(k, 2)
        for x in np.linspace(2, 0.1, 20):
            z = solve_ivp(slope, (x, x - 0.1), np.ravel([eye, Y]), "DOP853", rtol=1e-10, atol=1e-12)
            p, u = z.y[:, -1].reshape(2, 5, 5)
            Y = u @ la.inv(p)
        assert np.allclose(ours, la.solve(1j * K(k, 0) + Y, 1j * K(k, 0) - Y), rtol=0, atol=1e-6)
    assert abs(page["R"][0, 0, 0]) == pytest.approx(0.6 / 1.4, rel=0.03)


PLANT = {"A": -np.eye(2), "B": np.ones((2, 1)), "Q": np.eye(2), "R": np.eye(1), "E": np.eye(2)}
PLANT |= {"terminal": np.eye(2), "N": np.zeros((2, 1))}
FILTER = {"A": -np.eye(2), "C": np.ones((1, 2)), "W": np.eye(2), "V": np.eye(1), "G": np.eye(2)}
FILTER |= {"E": np.eye(2), "prior": np.eye(2)}
COMPLEX = {
    "array": lambda Z: Z + 1j,
    "LowRank": lambda Z: LowRank(Z + 1j, np.eye(Z.shape[1])),
    "late": lambda Z: lambda t: Z + 1j * (0.1 < t < 0.3),
    "late weight": lambda Z: Varying([(1, Z), (lambda t: 1j * (0.1 < t < 0.3), Z + 1)]),
}


@pytest.mark.parametrize("form", COMPLEX)
@pytest.mark.parametrize(
    ("front_end", "given"), [(problems.regulator, PLANT), (problems.kalman, FILTER)]
)
def test_control_refuses_each_argument_by_name(front_end, given, form):
    for name, Z in given.items():
        with pytest.raises(ValueError, match=rf"^((a|the) weight of )?{name}\b"):
            front_end(**given | {name: COMPLEX[form](Z)}, t_span=(0, 1))


@pytest.mark.parametrize("form", SIDES)
def test_lqr_refuses_a_complex_operator(form):
    with pytest.raises(ValueError, match="^A has complex entries"):
        problems.lqr(SIDES[form](terms()["A"]), np.ones(7), np.ones(7))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: problems.lqr(1, 1, 1).replace(Q=1j), "Q"),
        (lambda: problems.fluid_queue(sp.csr_array([[-1j, 1j], [1, -1]]), [1, -1]), "generator"),
        (lambda: problems.lqr(1, 1, 1).gain(LowRank(1j, 1)), "X"),
        (
            lambda: ndre.solve(
                Problem(LinearOperator((1, 1), lambda x: 1j * x, dtype=float), 1, 0, 1), (0, 1)
            ),
            "A",
        ),
        (
            lambda: ndre.bounds.perturbations(
                Problem(1, 1, 0, 1), ndre.solve(Problem(1, 1, 0, 1j), (0, 1))
            ),
            "solution",
        ),
        (lambda: problems.slab(0.5j, 1, [1]), "c"),
        (lambda: problems.slab(lambda t: 0.5 + 0.1j * (t < 0.2), 1, [1]), "c"),
        (lambda: problems.nash(1j, [1, 1], Q=[1, 1]), "A"),
        (lambda: ndre.bounds.is_nonsingular_m_matrix(Problem(1, 1, 0, 1j)), "problem.Q"),
    ],
)
def test_so_do_the_others(call, name):
    with pytest.raises(ValueError, match=rf"\b{name}\b.*complex"):
        call()
