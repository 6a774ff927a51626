"""Open-loop Nash equilibria."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import ndre
from control_oracles import Equilibrium, worst
from ndre import Varying
from ndre.problems import nash
from oracles import Own, banded, error, full


def game(n, players=2):
    """Each player has another number of inputs."""
    rng = np.random.default_rng([n, players])
    B = [rng.standard_normal((n, 1 + k)) / n**0.25 for k in range(players)]
    C = rng.standard_normal((players, 2, n)) / n**0.25
    R = [np.eye(1 + k) + 0.2 for k in range(players)]
    return {"A": -banded(rng, n, 1.5), "B": B, "Q": [Z.T @ Z for Z in C], "R": R}


def agrees(found, right, n):
    (start, end), x0 = found.t_span, np.cos(np.arange(n))
    times, states = np.linspace(start, end, 5)[:-1], right.states(x0)
    for t in times:
        assert max(map(error, found.gain(t), right.gain(t))) < 1e-9
    assert found.cost(x0) == pytest.approx(right.cost(x0), rel=1e-9)
    response = found.simulate(x0, times)
    assert worst(response.states, [*map(states, times)]) < 1e-7
    for k, inputs in enumerate(response.inputs):
        assert worst(inputs, [-right.gain(t)[k] @ states(t) for t in times]) < 1e-7


@pytest.mark.parametrize(("n", "players"), [(4, 1), (4, 2), (5, 3), (70, 2)])
def test_a_finite_horizon(n, players):
    p = game(n, players) | {"terminal": [np.ones((n, n)) * k / n for k in range(players)]}
    agrees(nash(**p, t_span=(1, 2)), Equilibrium((1, 2), **p), n)


@pytest.mark.parametrize("names", ["A", "BQR"])
def test_a_game_that_varies(names):
    c = game(4) | {"terminal": [np.eye(4)] * 2}
    changes = {
        "A": Varying([(1, c["A"]), (np.sin, sp.eye_array(4, k=1))]),
        "B": [c["B"][0], lambda t: c["B"][1] * (1 + (t > 0.4))],
        "Q": [lambda t: (1 + t) * c["Q"][0], c["Q"][1]],
        "R": [lambda t: np.exp(t), c["R"][1]],
    }
    p = c | {name: changes[name] for name in names}
    found = pickle.loads(pickle.dumps(nash(**p, t_span=(0, 1))))
    agrees(found, Equilibrium((0, 0.4, 1), **p), 4)


def test_no_player_gains_by_another_plan():
    """The definition itself, on inputs that are constant over each of 200 steps."""
    p, x0, steps = game(3), np.ones(3), 200
    A, h = full(p["A"]), 1 / steps
    middles = h * (np.arange(steps) + 0.5)
    plans = nash(**p, t_span=(0, 1)).simulate(x0, middles).inputs

    def cost(k, plans):
        x, total, half = x0, 0, la.expm(A * h / 2)
        for inputs in zip(*plans):
            push = la.solve(A, (half - np.eye(3)) @ sum(B @ u for B, u in zip(p["B"], inputs)))
            middle = half @ x + push
            x = half @ middle + push
            total += h * (middle @ p["Q"][k] @ middle + inputs[k] @ p["R"][k] @ inputs[k])
        return total

    for k in 0, 1:
        changes = [size * np.cos(3 * middles)[:, None] for size in (-0.01, 0, 0.01)]
        below, best, above = (
            cost(k, [u + d * (j == k) for j, u in enumerate(plans)]) for d in changes
        )
        assert abs(above - below) < 1e-2 * (above + below - 2 * best)


@pytest.mark.parametrize(
    ("n", "form"), [(5, full), (90, sp.csr_array), (90, Own), (90, aslinearoperator)]
)
def test_an_infinite_horizon(n, form):
    p, x0 = game(n), np.cos(np.arange(n))
    A, found = full(p["A"]), nash(**p | {"A": form(p["A"])})
    W = [B @ la.solve(R, B.T) for B, R in zip(p["B"], p["R"])]
    H = np.block([[A, -W[0], -W[1]], [-p["Q"][0], -A.T, 0 * A], [-p["Q"][1], 0 * A, -A.T]])
    _, Z, count = la.schur(H, sort="lhp")
    Ps = np.split(la.solve(Z[:n, :n].T, Z[n:, :n].T).T, 2)
    Ks = [la.solve(R, B.T @ P) for B, R, P in zip(p["B"], p["R"], Ps)]
    assert count == n and max(map(error, found.gain(), Ks)) < 1e-9
    gramian = la.solve_continuous_lyapunov(A - W[0] @ Ps[0] - W[1] @ Ps[1], -np.outer(x0, x0))
    costs = [np.vdot(Q + K.T @ R @ K, gramian) for Q, R, K in zip(p["Q"], p["R"], Ks)]
    assert found.cost(x0) == pytest.approx(costs, rel=1e-9)
    assert pickle.loads(pickle.dumps(found)).cost(x0) == pytest.approx(costs, rel=1e-9)


@pytest.mark.parametrize("a", [-1, 0, 2])
def test_one_state(a):
    """The closed loop has the rate μ = √(a² + Σ qᵢ), and Kᵢ = qᵢ/(μ - a)."""
    q = np.array([1, 2, 5])
    gains = nash(a, [1, 1, 1], Q=list(q)).gain()
    assert np.ravel(gains) == pytest.approx(q / ((a * a + 8) ** 0.5 - a), rel=1e-9)


@pytest.mark.parametrize("n", [4, 80])
def test_the_scale_of_one_players_cost_does_not_matter(n):
    p = game(n) | {"t_span": (0, 1)}
    scaled = p | {name: [1e-9 * p[name][0], 1e6 * p[name][1]] for name in "QR"}
    assert max(map(error, nash(**scaled).gain(0), nash(**p).gain(0))) < 1e-9


RIVALS = {"A": np.zeros((2, 2)), "B": [[1, 0], [0, 1]], "C": [[1, 2], [2, 1]]}


@pytest.mark.parametrize(("span", "time"), [((0, 2), 2 - np.pi / 2), (None, np.pi / 2)])
def test_where_no_equilibrium_of_this_form_exists(span, time):
    """The equilibrium has x'' = [[1, 2], [2, 1]] x, and so a mode with the frequency 1."""
    with pytest.raises(ndre.BlowUpError, match="no open-loop equilibrium") as caught:
        nash(**RIVALS, t_span=span)
    assert caught.value.time == pytest.approx(time)


def test_a_closed_loop_that_stays_unstable():
    with pytest.raises(ndre.ConvergenceError, match="no stabilising equilibrium.*unstable"):
        nash(np.diag([1, -1]), [[0, 1], [0, 2]], C=[[0, 1], [0, 1]])


def test_a_cost_without_a_minimum_is_refused_although_x_has_no_pole():
    with pytest.raises(ndre.ConvergenceError, match="player at index 1 has no minimum"):
        nash(0, [1, 1], Q=[2, -1], t_span=(0, 2))
    assert nash(0, [1, 1], Q=[2, -1], t_span=(0, 1)).gain(0)[1] == pytest.approx(-np.tanh(1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": np.eye(2)}, "^B is not a list"),
        ({"R": 1}, "^R is not a list of 2"),
        ({"R": [1, -1]}, "index 1, R is not positive definite"),
        ({"C": [[1, 2], [1, 2, 3]]}, "index 1, C has shape"),
        ({"C": [[1, 2], None]}, "index 1, C and Q are both missing"),
        ({"terminal": [1, 1]}, "^terminal is given"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        nash(**RIVALS | changes)


def test_a_vector_of_input_weights():
    gains = (nash(-1, [1, 1], Q=[1, 1], R=R).gain() for R in (np.array([1, 2]), [1, 2]))
    assert np.array_equal(*gains)
