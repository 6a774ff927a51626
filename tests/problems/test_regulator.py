import pickle
import types
import warnings

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import simpson, solve_ivp
from scipy.sparse.linalg import aslinearoperator

import ndre
from ndre import Varying
from ndre.problems import lqr, regulator
from oracles import banded, error, full

DOUBLE = np.array([[0, 1.0], [0, 0]]), np.array([[0], [1.0]])


def plant(n, mass=False, rank=4):
    """With a cost that is a square, as it should be."""
    rng = np.random.default_rng(n)
    A = -banded(rng, n) + sp.diags_array(np.r_[6.0, np.zeros(n - 1)])
    C, D = rng.standard_normal((rank, n)), rng.standard_normal((rank, 2))
    weights = {"Q": C.T @ C, "N": C.T @ D, "R": D.T @ D + 0.3 * np.eye(2)}
    E = banded(rng, n) / 3 if mass else None
    return {"A": A, "B": rng.standard_normal((n, 2)), "E": E, **weights}


def by_scipy(A, B, Q, R, N, E=None):
    if E is not None:
        A, B = (la.solve(full(E), full(Z)) for Z in (A, B))
    return la.solve(R, B.T @ la.solve_continuous_are(full(A), B, Q, R, s=N) + N.T)


def at(Z, t):
    return np.atleast_2d(full(Z(t) if callable(Z) else Z))


def by_ode(p, breaks, terminal):
    """t ↦ (K, P), with P the cost to go in terms of x itself."""
    n = len(terminal)
    E = np.eye(n) if p.get("E") is None else full(p["E"])

    def parts(t, P):
        A, B, Q, R, N = (at(p[name], t) for name in "ABQRN")
        A, B = la.solve(E, A), la.solve(E, B)
        K = la.solve(R, B.T @ P + N.T)
        return K, -(A.T @ P + P @ A + Q - K.T @ R @ K)

    pieces, P = [], (E.T @ terminal @ E).ravel()
    for end, start in zip(breaks[:0:-1], breaks[-2::-1]):

        def rhs(t, P, start=start, end=end):
            return parts(np.clip(t, start + 1e-13, end - 1e-13), P.reshape(n, n))[1].ravel()

        piece = solve_ivp(rhs, (end, start), P, "DOP853", rtol=1e-12, atol=1e-13, dense_output=True)
        pieces.append((start, piece.sol))
        P = piece.y[:, -1]

    def answer(t):
        P = next(sol for start, sol in pieces if start <= t)(t).reshape(n, n)
        return parts(t, P)[0], P

    return answer


def spent(p, control, x0, breaks, terminal=None):
    """The cost of the simulated response, by Simpson's rule."""
    pieces = [np.linspace(a + 1e-12, b - 1e-12, 161) for a, b in zip(breaks, breaks[1:])]
    times = np.concatenate(pieces)
    states, inputs = control.simulate(x0, times)
    rates = [
        x @ at(p["Q"], t) @ x + 2 * x @ at(p["N"], t) @ u + u @ at(p["R"], t) @ u
        for t, x, u in zip(times, states, inputs)
    ]
    total = sum(simpson(y, x=x) for y, x in zip(np.split(np.array(rates), len(pieces)), pieces))
    last = states[-1] if p.get("E") is None else p["E"] @ states[-1]
    return total + (0 if terminal is None else last @ terminal @ last)


@pytest.mark.parametrize(("n", "mass"), [(5, False), (5, True), (150, False), (150, True)])
def test_a_cross_term_matches_scipy(n, mass):
    p = plant(n, mass)
    problem, right = lqr(**p), by_scipy(**p)
    assert problem.verified().pole_free
    assert error(problem.gain(X := ndre.steady_state(problem).X[0]), right) < 1e-9
    assert error(problem.gains([X])[0], right) < 1e-9
    assert error(regulator(**p).gain(), right) < 1e-9


def test_a_cost_that_is_not_a_square():
    p = plant(6) | {"Q": 0.2 * np.eye(6), "R": 9 * np.eye(2)}
    assert la.eigvalsh(p["Q"] - p["N"] @ p["N"].T / 9).min() < 0
    assert error(regulator(**p).gain(), by_scipy(**p)) < 1e-9


def test_a_large_sparse_cross_term_stays_sparse():
    n, x = 20000, np.linspace(0, 1, 20000)
    A = sp.diags_array([1.0, -2.01, 1], offsets=[-1, 0, 1], shape=(n, n)) * 100
    B, C = 1.0 * (x < 0.3)[:, None], (x > 0.2)[None] / n
    problem = lqr(A, B, Q=ndre.LowRank(C.T, C.T), R=2, N=C.T)
    sol = ndre.steady_state(problem)
    assert sol.stats["dimension"] < 100 and ndre.residual(problem, sol) < 1e-8
    A, B, C = map(aslinearoperator, (A, B, C))
    by_hand = lqr(A - 0.5 * (B @ C), B.A, C=C.A / 2**0.5, R=2)
    assert error(by_hand.B.T @ ndre.steady_state(by_hand).X[0], B.A.T @ sol.X[0]) < 1e-9


def test_numbers_are_multiples_of_the_identity(tmp_path):
    problem = lqr(*DOUBLE, Q=4, terminal=3, N=[0.5, 0])
    assert_allclose(full(problem.X0), 3 * np.eye(2))
    assert_allclose(problem.C.T @ problem.C, 4 * np.eye(2))
    ndre.save(tmp_path / "p.h5", problem)
    assert ndre.load_problem(tmp_path / "p.h5").gain(np.zeros((2, 2))).tolist() == [[0.5, 0]]


@pytest.mark.parametrize(("n", "mass"), [(5, True), (70, True)])
def test_a_finite_horizon_in_the_plants_own_time(n, mass):
    p, x0 = plant(n, mass), np.cos(np.arange(n))
    terminal = np.outer(x0, x0) / n
    control, right = (
        regulator(**p, t_span=(2, 2.5), terminal=terminal),
        by_ode(p, (2, 2.5), terminal),
    )
    for t in (2, 2.3, 2.5):
        assert error(control.gain(t), right(t)[0]) < 1e-9
    assert control.cost(x0) == pytest.approx(x0 @ right(2)[1] @ x0, rel=1e-9)
    assert control.cost(x0, 2.3) == pytest.approx(x0 @ right(2.3)[1] @ x0, rel=1e-9)
    assert spent(p, control, x0, (2, 2.4, 2.5), terminal) == pytest.approx(control.cost(x0), 1e-6)


@pytest.mark.parametrize(("n", "mass"), [(5, False), (80, True)])
def test_an_infinite_horizon_costs_what_it_says(n, mass):
    p, x0 = plant(n, mass), np.cos(np.arange(n))
    control = regulator(**p)
    assert spent(p, control, x0, (0, 0.2, 3, 40)) == pytest.approx(control.cost(x0), 1e-6)
    assert control.simulate(x0, 0).states.tolist() == [x0.tolist()]


@pytest.mark.filterwarnings("ignore:the input at t = 5 is what remains")
@pytest.mark.parametrize("weight", [1e4, 1e10])
def test_a_huge_terminal_weight_gives_the_path_of_least_effort(weight):
    """x' = u, whose optimal path is a straight line."""
    times = np.linspace(0, 5, 11)
    x, u = regulator(0, 1, Q=0, terminal=weight, t_span=(0, 5)).simulate(1, times)
    assert_allclose(x[:, 0], (5 - times + 1 / weight) / (5 + 1 / weight), atol=1e-8)
    assert_allclose(u, -1 / (5 + 1 / weight), rtol=1e-4)


@pytest.mark.parametrize(
    ("n", "mass", "names"), [(4, True, "ABQRN"), (4, False, "R"), (70, False, "AB")]
)
def test_a_plant_that_varies(n, mass, names):
    c, x0, breaks = plant(n, mass), np.cos(np.arange(n)), (-1, -0.7, -0.5)
    changes = {
        "A": Varying([(1, c["A"]), (np.sin, sp.eye_array(n, k=1))]),
        "B": lambda t: c["B"] * [1, 1 + (t > -0.7)],
        "Q": lambda t: (2 + t * t) * c["Q"],
        "R": Varying.from_samples([-1, -0.5], [c["R"], 3 * c["R"]]),
        "N": lambda t: t * c["N"],
    }
    p, terminal = c | {name: changes[name] for name in names}, np.outer(x0, x0) / n
    control = regulator(**p, t_span=(-1, -0.5), terminal=terminal, rtol=1e-8)
    right = by_ode(p, breaks, terminal)
    assert max(error(control.gain(t), right(t)[0]) for t in (-1, -0.8, -0.6)) < 1e-7
    assert spent(p, control, x0, breaks, terminal) == pytest.approx(control.cost(x0), 1e-5)


def test_sampled_plants_and_outputs():
    A, B = DOUBLE
    p = {"A": Varying.from_samples([0, 1], [A, A - np.eye(2)]), "B": B}
    control = regulator(**p, C=Varying.from_samples([0, 1], [[1, 0], [1, 2]]), t_span=(0, 1))
    p |= {"Q": lambda t: np.outer([1, 2 * t], [1, 2 * t]), "R": 1, "N": 0 * B}
    assert error(control.gain(0), by_ode(p, (0, 1), 0 * A)(0)[0]) < 1e-9


@pytest.mark.parametrize("span", [None, (0, 1)])
def test_the_plant_keeps_its_own_copy_of_each_matrix(span):
    p = plant(5) | {"A": full(plant(5)["A"])}
    A, control = p["A"].copy(), regulator(**p, t_span=span)
    assert np.array_equal(p["A"], A)
    expected = control.simulate(np.ones(5), [0, 1]).inputs
    for name in "ABQRN":
        p[name] *= 2
    copy = pickle.loads(pickle.dumps(control))
    assert_allclose(copy.simulate(np.ones(5), [0, 1]).inputs, expected, rtol=1e-7)


def test_a_real_operator_of_a_complex_type_can_be_pickled():
    control = regulator(aslinearoperator(DOUBLE[0] + 0j), DOUBLE[1], C=[1, 0])
    assert_allclose(pickle.loads(pickle.dumps(control)).gain(), [[1, 2**0.5]])


def test_a_state_space():
    (A, B), C, D = DOUBLE, np.array([[1.0, 2]]), np.array([[0.5]])
    theirs = types.SimpleNamespace(A=A, B=B, C=C, D=D, dt=0)  # as python-control has it
    for system in (scipy.signal.StateSpace(A, B, C, D), theirs):
        assert error(regulator(system).gain(), by_scipy(A, B, C.T @ C, 1 + D.T @ D, C.T @ D)) < 1e-9
        assert_allclose(regulator(system, Q=np.diag([1, 0])).gain(), [[1, 2**0.5]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: regulator(scipy.signal.StateSpace(1, 1, 1, 0, dt=0.1)),
            "discrete-time StateSpace",
        ),
        (lambda: regulator(scipy.signal.TransferFunction(1, [1, 1])), "expected a StateSpace"),
        (lambda: regulator(scipy.signal.StateSpace(1, 1, 1, 0), 1), "^B is given beside"),
        (lambda: regulator(*DOUBLE), "^C and Q are both missing"),
        (lambda: lqr(*DOUBLE, [1, 0], Q=1), "^C and Q are both given"),
        (lambda: lqr(*DOUBLE, Q=np.tri(2)), "^Q is not symmetric"),
        (lambda: lqr(*DOUBLE, Q=1, N=np.eye(2)), "^N has shape"),
        (lambda: lqr(*DOUBLE, [1, 0], 2), "fourth argument is E.*R="),
        (lambda: regulator(*DOUBLE, Q=1, terminal=1), "^terminal is given"),
        (lambda: regulator(*DOUBLE, Q=np.cos), "^Q varies"),
        (lambda: regulator(*DOUBLE, Q=1, N=np.cos, t_span=(0, 1)), "^N at t = 1 has shape"),
        (lambda: regulator(*DOUBLE, Q=1, t_span=(5, 0)), "^t_span"),
        (lambda: regulator(*DOUBLE, Q=1, R=np.cos, t_span=(0, 6)), "^R is singular between t = "),
        (lambda: regulator(*DOUBLE, Q=1, t_span=(0, 1)).gain(), "^t is missing"),
        (lambda: regulator(*DOUBLE, Q=1, t_span=(0, 1)).gain(2), "^t is 2"),
        (lambda: regulator(*DOUBLE, Q=1).simulate([1, 0], [-1, 0]), "^t_eval"),
        (lambda: regulator(*DOUBLE, Q=1).cost([1, 0, 0]), "^x0 has shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("span", [None, (0, 1)])
@pytest.mark.parametrize("n", [3, 300])
def test_a_singular_e_without_zero_rows_is_refused(n, span):
    u = np.random.default_rng(0).standard_normal(n)
    E = np.eye(n) - np.outer(u, u) / (u @ u)
    with pytest.raises(ValueError, match="^E is singular.*descriptor"):
        regulator(**plant(n) | {"E": E}, t_span=span)


def test_calls_from_habit_are_warned_of_and_keep_their_meaning():
    (A, B), Q, eye = DOUBLE, np.diag([4.0, 9]), np.eye(2)
    with pytest.warns(ndre.UsageWarning, match="third argument.*Q=") as seen:
        assert_allclose(full(lqr(A, B, Q).Q), Q @ Q)
    with pytest.warns(ndre.UsageWarning, match="fourth argument.*R="):
        assert_allclose(full(lqr(A, eye, eye, 2 * eye).N), 2 * eye)
    with pytest.warns(ndre.UsageWarning, match=r"time to go.*\(0, 0.1\)") as late:
        ndre.solve(lqr(A, B, Q=Q, terminal=1), (0.1, 0))
    assert seen[0].filename == late[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        for C in (eye, np.diag([1, 0]), sp.eye_array(2), np.tri(2)):
            lqr(A, eye, C, eye)
        lqr(A, eye, C=Q, E=2 * eye), lqr(A, B, eye, 2 * eye), lqr(A, eye, eye, 2 * eye, 1)
        ndre.solve(lqr(A, B, Q=Q), (0.1, 0))


def test_a_weight_of_full_rank_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("ndre.methods.full_rank.memory_limit", lambda: 16e9)
    n = 5000
    A, B, eye = -banded(np.random.default_rng(0), n), np.ones(n), sp.eye_array(n)
    for weights in ({"C": eye}, {"Q": 1}, {"Q": -A - A.T}, {"C": B, "terminal": 2}):
        with pytest.raises(ndre.TooLargeError, match="rank 5000.*no low-rank.*dense.* 48.4 GB"):
            lqr(A, B, **weights)


def test_a_weight_of_full_rank_is_warned_of_where_the_dense_method_fits(monkeypatch):
    monkeypatch.setattr("ndre.methods.full_rank.LARGEST_DENSE_ORDER", 10)
    with pytest.warns(ndre.UsageWarning, match="Q has rank 20, so X has no low-rank form"):
        assert ndre.steady_state(lqr(-np.eye(20), np.zeros(20), Q=2)).X[0][3, 3] == pytest.approx(1)


def test_the_last_input_under_a_huge_terminal_weight_is_warned_of():
    """It is 1e12 times a state of 1e-12, of which rounding leaves four digits."""
    A = np.array([[0, 1], [-1, -0.1]])
    control = ndre.problems.regulator(A, [[0], [1]], Q=1, terminal=1e12, t_span=(0, 3))
    control.simulate([1, 1], [1, 2])
    with pytest.warns(ndre.AccuracyWarning, match="the input at t = 3 "):
        control.simulate([1, 1], [3])
