"""A gain for an infinite horizon stabilises, or says that it does not."""

import functools

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.fft import dstn
from scipy.sparse.linalg import aslinearoperator

import ndre
from ndre.problems import lqr, regulator
from oracles import banded, error, full, neumann

BLIND = {"A": np.diag([1.0, -1]), "B": np.ones((2, 1)), "C": np.array([[0, 1.0]])}


def scipys(A, B, C, E=None):
    A, B = (full(Z) if E is None else la.solve(full(E), full(Z)) for Z in (A, B))
    return B.T @ la.solve_continuous_are(A, B, C.T @ C, np.eye(B.shape[1]), balanced=False)


def rod(n, heater, sensor):
    """Two modes grow, and a patch at the centre has nothing of the second, whose pole is 10.52."""
    x = np.arange(1, n + 1) / (n + 1)
    A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    B, C = (1.0 * (abs(x - place) < 0.1 + 1e-9) for place in (heater, sensor))
    return {"A": A + 50 * sp.eye_array(n), "B": B[:, None], "C": C[None] * 10 / n}


def rods_root(plant, K):
    """The root near a gain. Among the sines, X = (k kᵀ - c cᵀ)/(λᵢ + λⱼ), where k = X b."""
    sines = functools.partial(dstn, type=1, norm="ortho")
    b, c, k = (sines(Z.ravel()) for Z in (plant["B"], plant["C"], K))
    n = len(b)
    rates = 50 - (2 * (n + 1) * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2))) ** 2
    H = 1 / np.add.outer(rates, rates)
    for _ in range(2):  # Newton's method for k
        jacobian = np.diag(H @ (k * b) - 1) + k[:, None] * H * b
        k = k - np.linalg.solve(jacobian, k * (H @ (k * b) - 1) - c * (H @ (c * b)))
    return sines(H * (np.outer(k, k) - np.outer(c, c)))


HIDDEN = {
    "real": [[2.0]],
    "flutter": [[0.1, 7], [-7, 0.1]],
    "double": 2 * np.eye(2),
    "defective": [[2.0, 1], [0, 2]],
    "five": np.diag([0.5, 1, 2, 4, 8]),
}


def with_hidden(block, n, mass=False):
    """A stable part that the cost sees drives a block that it does not."""
    rng, k = np.random.default_rng(n), len(block)
    coupling = sp.random_array((k, n - k), density=0.3, rng=rng)
    A = sp.block_array([[-banded(rng, n - k), None], [coupling, sp.csr_array(block)]]).tocsr()
    C = np.hstack([rng.standard_normal((2, n - k)), np.zeros((2, k))])
    E = banded(rng, n) / 3 if mass else None
    return {"A": A if E is None else E @ A, "B": rng.standard_normal((n, 2)), "C": C, "E": E}


def test_the_limit_from_zero_stays_and_warns():
    problem = lqr(**BLIND)
    with pytest.warns(ndre.StabilityWarning, match=r"eigenvalue at \+1,.*stabilising=True") as seen:
        sol = ndre.steady_state(problem)
    assert seen[0].filename == __file__ and sol.stats["stable"] is False
    assert_allclose(problem.gain(sol.X[0]), [[0, 2**0.5 - 1]], atol=1e-14)
    assert problem.stability(sol.X[0]).eigenvalues == problem.stability(sol.X[0]).poles == [1]
    sol = ndre.steady_state(problem, stabilising=True)
    assert_allclose(problem.gain(sol.X[0]), [[1 + 2**0.5, 0]], atol=1e-14)
    assert sol.stats["stable"] and problem.stability(sol.X[0]).stable


@pytest.mark.parametrize(("n", "mass"), [(12, False), (12, True), (210, False), (210, True)])
@pytest.mark.parametrize("kind", HIDDEN)
def test_modes_that_the_cost_does_not_see(kind, n, mass):
    plant = with_hidden(HIDDEN[kind], n, mass)
    control = regulator(**plant)
    assert error(control.gain(), scipys(**plant)) < 1e-9
    assert control.solution.error_estimate < 1e-9 and (
        n < 200 or control.solution.stats["mirrored"]
    )


@pytest.mark.parametrize("block", [[[0.0]], [[0, 3.0], [-3, 0]], [[2.0]]], ids=str)
@pytest.mark.parametrize("n", [12, 1500])
def test_every_pole_that_is_left_is_warned_of(block, n):
    with pytest.warns(ndre.StabilityWarning, match="does not stabilise"):
        ndre.steady_state(lqr(**with_hidden(block, n)))


@pytest.mark.parametrize("n", [40, 260])
def test_units_do_not_matter(n):
    plant, d = with_hidden(HIDDEN["flutter"], n), 10 ** np.random.default_rng(0).uniform(-6, 6, n)
    A = sp.diags_array(d) @ plant["A"] @ sp.diags_array(1 / d)
    K = regulator(A, d[:, None] * plant["B"], C=plant["C"] / d).gain()
    assert error(K * d, scipys(**plant)) < 1e-8


def test_a_large_rod_with_a_centred_sensor():
    plant = rod(2000, 0.3, 0.5)
    control = regulator(**plant, rtol=1e-8)
    loop = ndre.SparsePlusLowRank(plant["A"], -plant["B"], control.gain().T)
    inverse = sp.linalg.LinearOperator(loop.shape, lambda x: loop.solver()(x.reshape(-1, 1)))
    slowest = 1 / sp.linalg.eigs(inverse, 1, v0=np.arange(2000.0))[0][0]
    assert slowest == pytest.approx(4 * np.pi**2 - 50, rel=1e-4)
    assert error(control.solution.X[0], rods_root(plant, control.gain())) < 1e-8
    assert error(regulator(**(small := rod(220, 0.3, 0.5))).gain(), scipys(**small)) < 1e-8


@pytest.mark.parametrize("n", [30, 2000])
def test_the_mode_that_b_cannot_reach_is_named_before_any_solve(n):
    problem, rows = lqr(**rod(n, 0.5, 0.65)), []
    with pytest.raises(ndre.ConvergenceError, match=r"no limit: the mode at \+10\.[56].*B cannot"):
        ndre.steady_state(problem, callback=rows.append)
    sol = ndre.steady_state(problem, callback=rows.append, on_failure="return", stabilising=True)
    assert not (sol.converged or rows) and "no gain can stabilise" in sol.message


@pytest.mark.parametrize("n", [6, 300])
@pytest.mark.parametrize(
    "block", [np.zeros((2, 2)), np.eye(2), np.kron(np.eye(2), [[0, 1], [-1, 0]])]
)
def test_one_input_cannot_reach_a_double_pole(block, n):
    A = sp.block_diag([block, -banded(np.random.default_rng(0), n)])
    B, C = np.random.default_rng(1).standard_normal((2, A.shape[0], 3))
    with pytest.raises(ndre.ConvergenceError, match="B cannot reach"):
        regulator(A, B[:, 0], C=C.T)
    assert regulator(A, B, C=C.T).solution.stats["stable"]


def test_a_mode_that_is_reached_faintly_is_reached():
    K = regulator(np.diag([1.0, -1]), [1e-12, 1], Q=np.diag([0, 1.0])).gain()
    assert_allclose(
        la.eigvals([[1 - 1e-12 * K[0, 0], -1e-12 * K[0, 1]], [-K[0, 0], -1 - K[0, 1]]]).real.max(),
        -1,
    )


def test_a_mode_that_is_neither_reached_nor_seen_leaves_a_limit():
    with pytest.warns(ndre.StabilityWarning):
        sol = ndre.steady_state(lqr(BLIND["A"], [0, 1], C=[0, 1]))
    assert sol.X[0][1, 1] == pytest.approx(2**0.5 - 1)


@pytest.mark.parametrize("n", [20, 400])
def test_an_integrator_needs_a_weight(n):
    A, B = -100 * neumann(n), np.eye(n, 1)
    with pytest.raises(ndre.ConvergenceError, match="no stabilising solution.*mode at 0,"):
        regulator(A, B, C=np.eye(n)[0] - np.eye(n)[-1])
    assert regulator(A, B, C=np.eye(n)[-1]).solution.stats["stable"]


def test_a_free_chain_of_masses_has_a_defective_pole_at_zero():
    k = 105
    A = sp.block_array([[None, sp.eye_array(k)], [-50 * neumann(k), -20 * neumann(k)]]).tocsr()
    plant = {"A": A, "B": np.eye(2 * k)[:, [k]], "C": np.eye(2 * k)[[k - 1]]}
    assert error(regulator(**plant, rtol=1e-8).gain(), scipys(**plant)) < 1e-6


def test_without_solves_the_doubt_is_said():
    plant = with_hidden([[-1.0]], 2600)
    stiff = plant["A"] @ sp.diags_array(np.geomspace(1, 30, 2600))
    k = 1300
    wavy = sp.kron(sp.diags_array(np.linspace(1, 9, k)), [[-1e-3, 1], [-1, -1e-3]])
    A = aslinearoperator(sp.block_diag([stiff[:10, :10], wavy]))
    with pytest.warns(ndre.StabilityWarning, match="could not be confirmed"):
        regulator(A, np.eye(2610, 1), C=np.eye(1, 2610))


def test_other_forms_of_the_equation():
    A, B, C = BLIND.values()
    X = ndre.steady_state(ndre.Problem(-A.T, -A, -B @ B.T, C.T @ C), stabilising=True).X[0]
    assert error(X, la.solve_continuous_are(A, B, C.T @ C, 1)) < 1e-12
    # 0 = 3x - x² has the roots 0, which repels, and 3.
    assert ndre.steady_state(ndre.Problem(-1, -2, -1, 0), stabilising=True).X[0][0, 0] == 3
    with pytest.raises(ndre.ConvergenceError, match="no stabilising solution was found"):
        ndre.steady_state(ndre.Problem(-1, 2, 0, 1), stabilising=True)
