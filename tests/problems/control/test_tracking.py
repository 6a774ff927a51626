"""References, disturbances and targets."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
from numpy.testing import assert_allclose

import ndre
from control_oracles import Optimum, random_plant, worst
from ndre import Varying
from ndre.problems import regulator
from oracles import error, full

DOUBLE = np.array([[0, 1.0], [0, 0]]), np.array([[0], [1.0]])
R = np.array([[0.5, 0.1], [0.1, 0.3]])


def agrees(control, right, x0, tolerance=1e-9):
    start, end = control.t_span
    times = start + (end - start) * np.array([0, 0.13, 0.5, 0.77, 0.96])
    for t in times:
        assert error(control.gain(t), right.gain(t)) < tolerance
        assert error(control.feedforward(t), right.feedforward(t)) < tolerance
    assert control.cost(x0) == pytest.approx(right.cost(x0), rel=tolerance)
    for found, expected in zip(control.simulate(x0, times), right.simulate(x0, times)):
        assert worst(found, expected) < 100 * tolerance


def signals(n, outputs, varying):
    rng = np.random.default_rng(1)
    (r, w, target), Z = (rng.standard_normal(k) for k in (outputs, n, n)), rng.random((n, 2))
    found = {"reference": r, "disturbance": w, "target": target, "terminal": Z @ Z.T / n}
    if varying:
        found["reference"] = lambda t: r * np.cos(np.arange(1, outputs + 1) * t)
        found["disturbance"] = Varying([(1, w), (np.sin, w[::-1])])
    return found


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize(("n", "mass"), [(4, False), (5, True), (70, True)])
def test_all_three_signals(n, mass, varying):
    p = random_plant(n, mass) | signals(n, 3, varying) | {"R": R}
    p["N"] = 0.1 * p["C"][:2].T
    agrees(regulator(**p, t_span=(1, 2.5)), Optimum.of((1, 2.5), **p), np.cos(np.arange(n)))


def test_a_reference_for_the_states_with_a_cross_term():
    p = random_plant(4, mass=True) | signals(4, 4, True) | {"R": R}
    C = p.pop("C")
    p |= {"Q": C.T @ C, "N": 0.2 * C[1:].T}
    control, right = regulator(**p, t_span=(0, 2)), Optimum.of((0, 2), **p)
    agrees(control, right, np.ones(4))
    for t in 0.7, 2:
        assert control.cost(np.ones(4), t) == pytest.approx(right.cost(np.ones(4), t), rel=1e-9)


def test_a_plant_that_varies():
    c = random_plant(4, mass=True)
    p = c | signals(4, 3, True) | {"R": lambda t: (1 + t) * R, "N": lambda t: t * c["B"] / 9}
    p["A"] = Varying([(1, c["A"]), (np.cos, np.eye(4, k=1))])
    p |= {"B": lambda t: c["B"] * [1, 1 + (t > 0.4)], "C": lambda t: c["C"] + np.sin(t)}
    agrees(regulator(**p, t_span=(0, 1)), Optimum.of((0, 0.4, 1), **p), np.ones(4))


@pytest.mark.parametrize("kind", ["previous", "linear"])
def test_a_sampled_reference_that_is_zero_at_the_end(kind):
    times, values = np.linspace(0, 4, 9), [1, 1, -2, 0.5, 3, 1, 1, 0, 0]
    p = {"C": [[1, 0]], "R": 0.1, "reference": Varying.from_samples(times, values, kind)}
    control, right = regulator(*DOUBLE, **p, t_span=(0, 4)), Optimum.of(times, *DOUBLE, **p)
    assert not control.feedforward(3.7).any()
    for t in 0, 0.5, 1.2, 3.1:
        assert control.feedforward(t) == pytest.approx(right.feedforward(t), rel=1e-9)
    assert control.cost([0, 0]) == pytest.approx(right.cost([0, 0]), rel=1e-9)


def test_the_outputs_of_a_state_space_include_its_feedthrough():
    (A, B), C, D, r = DOUBLE, np.array([[1.0, 2]]), np.array([[0.5]]), 3.0
    control = regulator(scipy.signal.StateSpace(A, B, C, D), reference=r, t_span=(0, 2))
    H = np.c_[C, -r]
    data = la.block_diag(A, 0), np.r_[B, [[0]]], H.T @ H, 1 + D.T @ D, H.T @ D
    agrees(control, Optimum(lambda t: data, np.zeros((3, 3)), (0, 2)), np.ones(2))


@pytest.mark.parametrize("size", [1e-12, 1e12])
@pytest.mark.parametrize("span", [None, (0, 1)])
def test_the_gain_keeps_its_digits_whatever_the_references_size(size, span):
    p, r, t = random_plant(80) | {"t_span": span}, np.array([1, -2, 3.0]), span and 0.3
    control = regulator(**p, reference=size * r)
    assert np.array_equal(control.gain(t), regulator(**p).gain(t))
    assert error(control.feedforward(t) / size, regulator(**p, reference=r).feedforward(t)) < 1e-9


@pytest.mark.parametrize(("n", "mass"), [(5, True), (150, False)])
def test_an_infinite_horizon_settles_where_the_running_cost_is_least(n, mass):
    p, r, w = random_plant(n, mass), np.array([1, -2, 3.0]), np.sin(np.arange(n))
    control = regulator(**p, R=R, reference=r, disturbance=w)
    A, B, C = full(p["A"]), p["B"], p["C"]
    H, G = la.block_diag(C.T @ C, R), np.c_[A, B]
    best = la.solve(np.block([[H, G.T], [G, 0 * A]]), np.r_[C.T @ r, 0, 0, -w])
    x, u = best[:n], best[n : n + 2]
    assert error(control.feedforward(), u + control.gain() @ x) < 1e-9
    states, inputs = control.simulate(np.zeros(n), [0, 60])
    assert error(states[1], x) < 1e-7 and error(inputs[1], u) < 1e-7
    assert control.cost(x) == np.inf


def test_a_set_point_that_takes_no_lasting_input_has_a_finite_cost():
    control = regulator(*DOUBLE, C=[1, 0], reference=5)
    assert control.cost([3, 0]) == pytest.approx(4 * 2**0.5, rel=1e-9)
    assert_allclose(control.feedforward([0, 7]), [[5], [5]])


@pytest.mark.parametrize("weight", [1e3, 1e12])
def test_a_target_with_a_huge_weight(weight):
    """x' = u, whose optimal path is a straight line."""
    control = regulator(0, 1, Q=0, terminal=weight, target=4, t_span=(0, 5))
    assert control.cost(1) == pytest.approx(9 / (5 + 1 / weight), rel=1e-9)
    assert control.feedforward(1) == pytest.approx([4 / (4 + 1 / weight)], rel=1e-9)
    assert_allclose(control.simulate(1, [2.5]).states, 1 + 7.5 / (5 + 1 / weight), rtol=1e-8)


def test_a_cost_near_a_large_reference_keeps_its_digits():
    control = regulator(0, 1, Q=1, reference=1e3, t_span=(0, 1), rtol=1e-8)
    assert control.cost(1e3 + 1) == pytest.approx(np.tanh(1), rel=1e-8)
    with pytest.warns(ndre.AccuracyWarning, match="cost is small beside the states"):
        regulator(0, 1, Q=1, reference=1e12, t_span=(0, 1)).cost(1e12 + 1)


def test_without_signals_the_feedforward_is_zero():
    assert regulator(*DOUBLE, Q=1).feedforward().tolist() == [0]
    control = regulator(*DOUBLE, Q=1, reference=[0, 0], t_span=(0, 1))
    assert control.feedforward([0, 1]).tolist() == [[0], [0]]
    assert control.cost([1, 2]) == pytest.approx(
        regulator(*DOUBLE, Q=1, t_span=(0, 1)).cost([1, 2])
    )


def test_a_disturbance_that_the_cost_does_not_see():
    control = regulator(-1, 1, Q=0, disturbance=np.cos, t_span=(0, 1))
    assert control.cost(1) == 0 and not control.feedforward(0).any()
    assert control.simulate(0.5, 1).states[0] == pytest.approx((np.cos(1) + np.sin(1)) / 2)


def test_it_can_be_pickled_with_lambdas():
    control = regulator(*DOUBLE, C=[1, 0], reference=lambda t: t * t, t_span=(0, 1), rtol=1e-6)
    cost, copy = control.cost([1, 0]), pickle.loads(pickle.dumps(control))
    assert copy.feedforward(0.3) == control.feedforward(0.3)
    assert copy.cost([1, 0]) == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"reference": [1, 2]}, r"^reference has shape \(2,\); expected \(1,\)"),
        ({"reference": np.sin}, "^reference varies in time"),
        ({"disturbance": lambda t: [1, 2, 3], "t_span": (0, 1)}, "^disturbance at t = 1 has shape"),
        (
            {"reference": lambda t: 1 if t > 0.5 else np.nan, "t_span": (0, 1)},
            "^reference at t.*NaN",
        ),
        ({"target": [1, 0]}, "^target is given, but the horizon has no end"),
        ({"target": [1, 0], "t_span": (0, 1)}, "^target is given, but nothing weighs it"),
        ({"target": lambda t: [t, 0], "t_span": (0, 1), "terminal": 1}, "^target is a function"),
    ],
)
def test_bad_signals_are_named(more, message):
    with pytest.raises(ValueError, match=message):
        regulator(*DOUBLE, C=[1, 0], **more)


@pytest.mark.parametrize("weight", [1e4, 1e6])
def test_an_input_that_goes_off_before_a_heavy_terminal_weight(weight):
    """X is as large as the weight where the input ends, and falls in a time of 1/weight."""
    b = Varying.from_samples([0, 2], [1, 0], "previous")
    control = regulator(0, b, Q=0, terminal=weight, target=1, t_span=(0, 3))
    assert_allclose([control.feedforward(0)[0], control.cost(0)], 1 / (2 + 1 / weight), rtol=1e-9)
    plain = regulator(0, b, Q=0, terminal=weight, t_span=(0, 3))
    assert_allclose(plain.simulate(1, [3]).states, 1 / (2 * weight + 1), rtol=1e-8)


def test_a_boundary_layer_that_the_times_hardly_resolve():
    b = Varying.from_samples([0, 2], [1, 0], "previous")
    with pytest.warns(ndre.AccuracyWarning, match="this cost"):
        regulator(0, b, Q=0, terminal=1e8, target=1, t_span=(0, 3)).cost(0)
    with pytest.raises(ndre.ConvergenceError, match="the gain changes too fast"):
        regulator(0, b, Q=0, terminal=1e20, target=1, t_span=(0, 3))


def test_an_input_that_cancels_is_warned_of():
    """From rest to rest over a distance of 1, the least effort has u = 6 - 12 t."""
    control = regulator(*DOUBLE, Q=0, terminal=1e12, target=[1, 0], t_span=(0, 1), rtol=1e-6)
    assert_allclose(control.simulate([0, 0], [0, 0.75]).inputs[:, 0], [6, -3], rtol=1e-4)
    with pytest.warns(ndre.AccuracyWarning, match="the input at t = 1 is what remains"):
        control.simulate([0, 0], [1])


@pytest.mark.parametrize("push", [0, 1e2, 1e9])
def test_a_large_state_that_costs_nothing_hides_no_lasting_error(push):
    control = regulator(-np.eye(2), [1, 0], C=[1, 0], reference=1, disturbance=[0, push], rtol=1e-4)
    assert control.cost([0, 0]) == np.inf


@pytest.mark.parametrize("left", [1e-9, 1e-12, 4e-15])
def test_the_cost_just_before_the_end(left):
    control = regulator(*DOUBLE, C=[1, 0], reference=1, terminal=1, target=[1, 0], t_span=(10, 20))
    assert_allclose(control.cost([0, 0], 20 - left), 1 + left, rtol=1e-10)


def test_a_plant_without_inputs_drifts():
    control = regulator(0, np.zeros((1, 0)), Q=1, disturbance=1, t_span=(0, 3))
    assert_allclose(control.cost(0), 9, rtol=1e-10)


def test_a_reference_as_times_and_values():
    controls = (
        regulator(*DOUBLE, C=[1, 0], reference=r, t_span=(0, 2))
        for r in (([0, 1, 2], [0, 3, 6]), lambda t: 3 * t)
    )
    assert_allclose(*(control.feedforward([0, 1]) for control in controls), rtol=1e-9)
