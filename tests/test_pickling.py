"""Results can leave a process, and work in full afterwards."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

import ndre
from ndre import problems
from ndre.integrators import stepping
from ndre.problems.queues import levels
from oracles import convection_diffusion

RNG = np.random.default_rng(0)
TRANSPORT, A = problems.transport(10, 0.5, 0.5), convection_diffusion(8, (1, 2)) / 100
PLANT = problems.lqr(-A, RNG.random(64), C=RNG.random((1, 64)))
SPARSE = ndre.Problem(A, A, 0, ndre.LowRank(*RNG.random((2, 64, 1))))
MATRIX_FREE = SPARSE.replace(A=LinearOperator(A.shape, lambda x: A @ x, lambda x: A.T @ x))
VARYING = ndre.Problem(lambda t: (1 + (t > 0.5)) * A, A, 0, SPARSE.Q)
ZERO = problems.cyclic(100, 0).replace(Q=0, X0=0)
STEPPED = [ndre.BDF(2, 0.05), ndre.Rosenbrock(0.05)]
INTEGRATORS = [ndre.Doubling(), ndre.DavisonMaki(), ndre.Radau(), *STEPPED]
OWN_SOLVER = {"linear_solver": lambda matrix: splu(matrix).solve}
CASES = [
    *((TRANSPORT, ndre.Dense(each), {}) for each in INTEGRATORS),
    *((PLANT, ndre.Projection(ndre.RationalKrylov(), each), {}) for each in INTEGRATORS),
    *((VARYING, ndre.Projection(ndre.RationalKrylov(), each), {}) for each in STEPPED),
    *((each, None, {}) for each in (TRANSPORT, PLANT, MATRIX_FREE, VARYING, ZERO)),
    (TRANSPORT, ndre.Projection(ndre.ExtendedKrylov(), ndre.BDF(), "residual"), {}),
    (problems.transport(3000, 0.5, 0.5), None, {}),
    (SPARSE.replace(X0=1e9 * SPARSE.Q, M=sp.eye_array(64) + A), None, OWN_SOLVER),
    (SPARSE, ndre.BDFNewton(2, 0.2), {}),
    (SPARSE, ndre.BDFNewton(2, 0.2, keep_steps=True), OWN_SOLVER),
    (SPARSE, ndre.BDFNewton(3, 0.2, ndre.ExtendedKrylov()), OWN_SOLVER),
    (MATRIX_FREE, ndre.BDFNewton(1, 0.2), {}),
    (ZERO, ndre.BDFNewton(), {}),
]


def copied(value):
    return pickle.loads(pickle.dumps(value))


def same(X, Y):
    return X.shape == Y.shape and (X - Y).norm() <= 1e-13 * Y.norm()


@pytest.mark.parametrize(("problem", "method", "options"), CASES)
def test_a_solution(problem, method, options):
    solution = ndre.solve(problem, (0, 1), [0.5, 1], method, 1e-6, **options)
    copy = copied(copied(solution))
    assert all(same(copy(t), solution(t)) for t in (0, 0.03, 0.33, 1))
    assert same(copy.X_dot[0], solution.X_dot[0]) and copy.stats == solution.stats


@pytest.mark.parametrize("integrator", [*STEPPED, ndre.DavisonMaki(40)])
def test_steps_that_are_computed_again_do_not_depend_on_earlier_calls(integrator, monkeypatch):
    monkeypatch.setattr(stepping, "MAX_STORED_BYTES", 1e4)
    problem = ndre.Problem(*RNG.random((2, 8, 8)), -20 * np.eye(8), np.eye(8))
    solution, times = ndre.solve(problem, (0, 1), method=ndre.Dense(integrator)), RNG.random(20)
    copy = copied(solution)
    backwards = [copy(t).Y for t in times[::-1]]
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal([X.Y for X in pool.map(solution, times)], backwards[::-1])


@pytest.mark.parametrize("problem", [ZERO, PLANT, VARYING, VARYING.replace(Q=0)])
@pytest.mark.parametrize("end", [1, -0.5])
def test_saved_loaded_and_pickled(problem, end, tmp_path):
    solution = ndre.solve(problem, (0, end), rtol=1e-6)
    ndre.save(tmp_path / "a.h5", copied(solution))
    ndre.save(tmp_path / "b.h5", ndre.load_solution(tmp_path / "a.h5"))
    loaded = ndre.load_solution(tmp_path / "b.h5")
    assert same(copied(loaded)(end / 3), solution(end / 3))
    assert same(loaded(end / 3), copied(loaded)(end / 3))


@pytest.mark.parametrize(
    "way", [(), ["MAX_ENTRYWISE_STATES"], ["MAX_ENTRYWISE_STATES", "_MAX_LIKELY_STATES"]]
)
def test_a_queues_level(way, monkeypatch):
    for name in way:
        monkeypatch.setattr(levels, name, 0)
    level = problems.queue_level([[-2.0, 2], [1, -1]], [1.0, -1])
    assert copied(level).tail([0, 2]) == pytest.approx(2 / 3 * np.exp([0, -2]))


@pytest.mark.parametrize(
    "weights",
    [
        {"Q": lambda t: 1 + t, "R": lambda t: 2 + np.sin(t)},
        {"C": lambda t: [1, t * (t >= 0.5)], "N": lambda t: [0.1 * t, 0]},
        {"Q": ndre.Varying([(lambda t: np.exp(-t), np.diag([1.0, 2]))]), "terminal": 3},
        {"Q": 1},
    ],
)
def test_a_regulator_made_of_lambdas(weights):
    plant = lambda t: [[0, 1], [np.cos(t), -0.1]], lambda t: [0, 1 + t]
    control, times = problems.regulator(*plant, **weights, t_span=(0, 1), rtol=1e-6), [0, 0.3, 1]
    copy = copied(copied(control))
    assert copy.gain(times) == pytest.approx(control.gain(times), 1e-12)
    assert copy.cost([1, 2]) == pytest.approx(control.cost([1, 2]), 1e-6)
    states = control.simulate([1, 2], times).states
    assert copy.simulate([1, 2], times).states == pytest.approx(states, 1e-4)


def test_other_results():
    for span in None, (0, 1):
        control = problems.regulator(-A, np.ones(64), C=np.ones(64), t_span=span)
        assert np.array_equal(copied(control).gain(0.5), control.gain(0.5))
    queue = problems.fluid_queue([[-2.0, 2], [1, -1]], [1.0, -1])
    for problem in queue, TRANSPORT, PLANT:
        assert same(
            copied(ndre.steady_state(problem)).X[0], ndre.steady_state(copied(problem)).X[0]
        )
    slab = problems.slab(lambda depth: 1 - depth, 0.5, [0.5], rtol=1e-4)
    assert copied(slab).reflection == slab.reflection


@pytest.mark.parametrize("method", [None, ndre.Dense(ndre.BDF(2, 0.01))])
def test_an_error_keeps_its_time_and_its_solution(method):
    tangent = ndre.Problem([[0.0]], [[0.0]], [[1.0]], [[1.0]])
    with pytest.raises(ndre.BlowUpError) as caught:
        ndre.solve(tangent, (0, 2), method=method)
    error = copied(caught.value)
    assert error.time == pytest.approx(np.pi / 2) and str(error) == str(caught.value)
    partial = copied(ndre.solve(tangent, (0, 2), method=method, on_failure="return"))
    assert partial(1.0)[0, 0] == pytest.approx(np.tan(1), 1e-2)
