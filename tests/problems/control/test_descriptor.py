"""A mass matrix that is singular, or that varies."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import ndre
from control_oracles import Filter, Optimum, random_plant, worst
from descriptor_plants import Ordinary, index_one, index_two, optimum, shuffled
from ndre import Varying
from ndre.problems import kalman, regulator
from oracles import error, full

R = np.array([[0.5, 0.1], [0.1, 0.3]])
TIMES = np.array([0, 0.2, 0.55, 0.9])


@pytest.fixture(params=["formed", "operator"])
def form(request, monkeypatch):
    """Large plants keep Â as an operator, and a small one can stand for them."""
    if request.param == "operator":
        monkeypatch.setattr("ndre.problems.control.regular._LARGEST_FORMED_ORDER", 0)


@pytest.mark.parametrize("make", [index_one, index_two])
@pytest.mark.parametrize(("n", "constraints"), [(7, 3), (110, 30)])
def test_the_steady_regulator_and_filter(make, n, constraints, form):
    p, algebraic_rows, algebraic_states = shuffled(make, n, constraints)
    o, B, C = Ordinary.of(p["A"], p["E"]), p["B"], p["C"]
    Bz, Cz, D = o.inputs @ B, C @ o.states, C @ o.direct @ B
    P = la.solve_continuous_are(o.A, Bz, Cz.T @ Cz, R + D.T @ D, s=Cz.T @ D)
    control, z = regulator(**p, R=R), np.cos(np.arange(len(P)))
    assert error(control.gain(), la.solve(R + D.T @ D, Bz.T @ P + D.T @ Cz) @ o.coordinates) < 1e-9
    assert not control.gain()[:, algebraic_states].any()
    assert control.cost(x0 := o.states @ z) == pytest.approx(z @ P @ z, rel=1e-9)
    assert (p["E"] @ x0) @ (control.solution.X[0] @ (p["E"] @ x0)) == pytest.approx(z @ P @ z)
    # The same numbers, with B as the way in for the noise.
    V = np.eye(3) + D @ R @ D.T
    P = la.solve_continuous_are(o.A.T, Cz.T, Bz @ R @ Bz.T, V, s=Bz @ R @ D.T)
    estimator = kalman(p["A"], C, R, 1, G=B, E=p["E"])
    assert error(estimator.covariance(), o.states @ P @ o.states.T) < 1e-9
    assert error(estimator.gain(), p["E"] @ o.states @ (P @ Cz.T + Bz @ R @ D.T) @ la.inv(V)) < 1e-9
    assert not estimator.gain()[algebraic_rows].any()


@pytest.mark.parametrize("make", [index_one, index_two])
@pytest.mark.parametrize(
    ("varies", "form"),
    [(False, "formed"), (False, "operator"), (True, "formed")],
    indirect=["form"],
)
def test_tracking_on_a_finite_horizon(make, varies, form):
    p, algebraic_rows, algebraic_states = shuffled(make, 6, 3)
    w, Z = np.sin(np.arange(9)) * (make is index_one or ~algebraic_rows), np.cos(np.arange(9))
    if varies:  # with index 2, only in the differential block
        block = np.outer(~algebraic_rows, ~algebraic_states) | (make is index_one)
        p["A"] = Varying([(1, p["A"]), (np.sin, 0.2 * block * np.eye(9)[::-1])])
    signals = {"reference": lambda t: [1, t, np.cos(t)], "disturbance": lambda t: w * np.cos(t)}
    signals |= {"terminal": np.outer(Z, Z), "target": np.ones(9)}
    control = regulator(**p, R=R, t_span=(0, 1), **signals)
    right, ordinary = optimum(p, R, (0, 1), **signals)
    z0 = np.ones(len(ordinary(0).A))
    x0 = ordinary(0).states @ z0 + ordinary(0).direct @ w
    for t in TIMES:
        assert error(control.gain(t), right.gain(t) @ ordinary(t).coordinates) < 1e-9
        assert error(control.feedforward(t), right.feedforward(t)) < 1e-9
    assert control.cost(x0) == pytest.approx(right.cost(z0), rel=1e-9)
    (states, inputs), (zs, us) = control.simulate(x0, TIMES), right.simulate(z0, TIMES)
    xs = [
        ordinary(t).states @ z + ordinary(t).direct @ (p["B"] @ u + w * np.cos(t))
        for t, z, u in zip(TIMES, zs, us)
    ]
    assert worst(inputs, us) < 1e-7 and worst(states, xs) < 1e-7
    assert control.cost(states[2], TIMES[2]) == pytest.approx(right.cost(zs[2], TIMES[2]), rel=1e-7)
    copy = pickle.loads(pickle.dumps(control))
    assert worst(copy.simulate(x0, TIMES).states, xs) < 1e-7


@pytest.mark.parametrize("make", [index_one, index_two])
@pytest.mark.parametrize("n", [6, 70])
def test_a_filter_on_a_finite_interval(make, n, form):
    """The algebraic states are measured. The noise avoids them, as the oracle has no cross term."""
    p, algebraic_rows, _ = shuffled(make, n, 3)
    o = Ordinary.of(p["A"], p["E"])
    G, Z = p["E"] @ o.states @ o.inputs @ p["B"], np.ones((len(o.A), 1)) / 3
    prior = ndre.LowRank(o.states @ Z, o.states @ Z)
    estimator = kalman(p["A"], p["C"], R, 1, G=G, E=p["E"], prior=prior, t_span=(0, 1))
    right = Filter((0, 1), o.A, p["C"] @ o.states, R, np.eye(3), o.inputs @ G, prior=Z @ Z.T)
    for t in TIMES:
        assert error(estimator.covariance(t), o.states @ right.covariance(t) @ o.states.T) < 1e-9

    def y(t):
        return [1, t, np.cos(3 * t)]

    expected = right.estimate(y, Z[:, 0], TIMES) @ o.states.T
    assert worst(estimator.estimate(y, o.states @ Z, TIMES), expected) < 1e-9


@pytest.mark.parametrize("form", ["operator"], indirect=True)
@pytest.mark.parametrize("make", [index_one, index_two])
def test_an_operator_for_each_time(make, form):
    (A, E), B, C = make(5, 3), np.eye(8, 2), np.cos(np.arange(24)).reshape(3, 8)
    p = {"A": Varying([(1, A), (np.sin, E)]), "B": B, "C": C, "E": E}
    right, ordinary = optimum(p, R, (0, 1))
    gain = regulator(**p, R=R, t_span=(0, 1), rtol=1e-8).gain(0)
    assert error(gain, right.gain(0) @ ordinary(0).coordinates) < 1e-8


def test_a_feedthrough_can_stand_in_for_r():
    """x₂ = u, so the cost ∫ x₁² + x₂² is that of the regulator for x' = u."""
    control = regulator([[0, 1], [0, -1]], [0, 1], Q=1, R=0, E=np.diag([1, 0]))
    assert control.gain()[0] == pytest.approx([1, 0])


def test_a_constant_flux_through_the_constraints_of_index_two():
    p, algebraic_rows, _ = shuffled(index_two, 6, 2)
    control, w = regulator(**p, R=R, disturbance=1.0 * algebraic_rows), 1.0 * algebraic_rows
    A, H = full(p["A"]), la.block_diag(p["C"].T @ p["C"], R)
    G = np.c_[A, p["B"]]
    best = la.solve(np.block([[H, G.T], [G, 0 * A]]), np.r_[np.zeros(10), -w])
    states, inputs = control.simulate(best[:8], [0, 3])
    assert worst(states, [best[:8]] * 2) < 1e-7 and worst(inputs, [best[8:10]] * 2) < 1e-7


@pytest.mark.parametrize("make", [index_one, index_two])
def test_an_x0_that_breaks_the_constraints_is_refused(make):
    p, *_ = shuffled(make, 6, 3)
    control, estimator = regulator(**p), kalman(p["A"], p["C"], 1, 1, G=p["B"], E=p["E"])
    calls = control.cost, lambda x: control.simulate(x, 1), lambda x: estimator.estimate(0, x, 1)
    for call in calls:
        with pytest.raises(ValueError, match="^x0 breaks the constraints .* index"):
            call(np.ones(9))


def enclosed(n=400):
    """The last constraint is the sum of the others, as where a pressure has no fixed level."""
    G = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(n, n + 1)) / 3
    G = sp.vstack([G, 0.7 * G])
    return sp.block_array([[-sp.eye_array(2 * n), G], [G.T, None]]), np.r_[
        [1.0] * 2 * n, [0] * (n + 1)
    ]


@pytest.mark.parametrize(
    ("A", "E", "message"),
    [
        (-np.eye(2), [[1, 1], [0, 0]], "zero rows and . zero columns.*not semi-explicit"),
        (-np.eye(3), [[1, 1, 0], [1, 1, 0], [0, 0, 0]], "singular without them too"),
        (-np.eye(2), np.zeros((2, 2)), "^E is zero"),
        ([[0, 1, 1], [1, 1, 0], [1, 0, 0]], np.diag([1, 0, 0]), "mixed or a higher index"),
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], np.diag([1, 1, 0]), "index is above 2"),
        (enclosed()[0], sp.diags_array(enclosed()[1]), "401 zero rows.*drop one pressure"),
    ],
)
def test_other_structures_are_named(A, E, message):
    ones = np.ones(np.shape(E)[0])
    with pytest.raises(ValueError, match=message):
        regulator(A, ones, C=ones, E=E)
    with pytest.raises(ValueError, match=message):
        kalman(A, ones, 1, 1, G=ones, E=E)


def test_what_would_need_a_derivative_is_refused():
    (A, E), ones = index_two(6, 3), np.ones(9)
    with pytest.raises(ValueError, match="^B acts on the constraints"):
        regulator(A, ones, C=ones, E=E)
    with pytest.raises(ValueError, match="^G puts noise into the constraints"):
        kalman(A, ones, 1, 1, E=E)
    with pytest.raises(ValueError, match="^disturbance varies in the constraints"):
        regulator(A, E @ ones, C=ones, E=E, disturbance=lambda t: t * ones, t_span=(0, 1))
    with pytest.raises(ValueError, match="^A at t = .* constraints that vary"):
        regulator(lambda t: (1 + t) * A, E @ ones, C=ones, E=E, t_span=(0, 1))


@pytest.mark.parametrize("make", [index_one, index_two])
def test_a_large_plant_forms_no_square_array(make):
    n = 6000
    A, E = make(n, 200)
    B, C = E @ np.cos(np.arange(n + 200)), np.sin(np.arange(n + 200)) + np.eye(1, n + 200)[0] * 30
    tracemalloc.start()
    control = regulator(A, B, C=C, E=E, t_span=(0, 1), rtol=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert control.gain(0).shape == (1, n + 200) and peak < 8 * n * n / 4


# A mass matrix that varies


def test_a_mass_matrix_that_varies():
    p = random_plant(n := 4, mass=True)
    p["E"] = lambda t, E=p["E"]: (1 + t * t) * E + np.sin(3 * t) / 4 * sp.eye_array(n, k=1)
    p |= {"terminal": np.ones((n, n)), "target": np.ones(n), "R": R, "N": 0.1 * p["C"][:2].T}
    p |= {"reference": lambda t: [1, t, 0], "disturbance": np.ones(n)}
    control, right, x0 = regulator(**p, t_span=(0, 1)), Optimum.of((0, 1), **p), np.ones(n)
    for t in TIMES:
        assert error(control.gain(t), right.gain(t)) < 1e-9
        assert error(control.feedforward(t), right.feedforward(t)) < 1e-9
    assert control.cost(x0) == pytest.approx(right.cost(x0), rel=1e-9)
    assert worst(control.simulate(x0, TIMES).states, right.simulate(x0, TIMES)[0]) < 1e-7


@pytest.mark.parametrize(
    ("E", "message"),
    [
        (lambda t: np.diag([1, t - 0.51]), "^E is singular between t = "),
        (lambda t: np.diag([1 + t, 0]), "^E at t = 1 is singular"),
        (lambda t: np.eye(3), "^E at t = 1 has shape"),
    ],
)
def test_a_bad_varying_mass_is_named(E, message):
    with pytest.raises(ValueError, match=message):
        regulator(-np.eye(2), [1, 1], Q=1, E=E, t_span=(0, 1))


def test_a_large_plant_with_a_varying_mass_is_refused_with_the_reason():
    eye, ones = sp.eye_array(5000), np.ones(5000)
    with pytest.raises(ndre.TooLargeError, match="^E varies.*full matrix.*dense method"):
        regulator(-eye, ones, C=ones, E=lambda t: (1 + t) * eye, t_span=(0, 1))
