import mpmath
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_less
from scipy.sparse.linalg import splu

import ndre
from ndre.problems import fluid_queue, queue_level


def psi(generator, rates):
    return ndre.steady_state(fluid_queue(generator, rates)).X[0].toarray()


@given(*[st.sampled_from([0.1, 1, 2, 30])] * 4)
def test_two_states(a, b, up, down):
    assert_allclose(psi([[-a, a], [b, -b]], [up, -down]), min(1, a * down / (b * up)), rtol=1e-11)


def random_queue(size, drift, seed=0):
    rng = np.random.default_rng(seed)
    T = rng.random((size, size))
    T -= np.diag(T.sum(axis=1))
    pi = la.null_space(T.T)[:, 0]
    rates = rng.permutation(np.resize([1.0, -1, 0, -1, 1], size)) * rng.uniform(0.5, 2, size)
    rates[rates > 0] *= (1 + drift) * -(pi @ np.minimum(rates, 0)) / (pi @ np.maximum(rates, 0))
    return T, rates


@pytest.mark.parametrize("drift", [-0.3, -1e-7, 0])
@pytest.mark.parametrize("size", [3, 11, 200])
def test_a_recurrent_queue_returns_for_sure(size, drift):
    Psi = psi(*random_queue(size, drift))
    assert_allclose(Psi.sum(axis=1), 1, atol=1e-11)
    assert Psi.min() >= 0


@pytest.mark.parametrize("drift", [-0.3, 0.4])
def test_against_the_eigenvectors_of_the_uncensored_chain(drift):
    """Return probabilities f solve T f = -diag(rates) f', and stay bounded as the level grows."""
    T, rates = random_queue(11, drift)
    values, vectors = la.eig(T, -np.diag(rates))
    order = np.argsort(np.where(np.isfinite(values), values.real, np.inf))
    modes = vectors[:, order[: np.sum(rates < 0)]]
    expected = (modes[rates > 0] @ la.inv(modes[rates < 0])).real
    assert_allclose(psi(T, rates), expected, atol=1e-11)
    assert list(fluid_queue(T, rates).up_states) == list(np.flatnonzero(rates > 0))


@pytest.mark.parametrize("tilt", [0, 0.2])
def test_a_large_sparse_queue(tilt):
    rates = np.linspace(-1 - tilt, 1, 4000)
    T = sp.diags_array([np.ones(3999), np.ones(3999)], offsets=[-1, 1])
    assert_allclose(psi(T - sp.diags_array(T.sum(axis=1)), rates).sum(axis=1), 1, atol=1e-8)


def test_a_still_state_that_is_never_left():
    assert_allclose(psi([[-2, 1, 1], [0, 0, 0], [0, 0, 0]], [1, -1, 0]), 0.5)


@pytest.mark.parametrize(
    ("generator", "rates", "cause"),
    [
        ([[-1, 2], [1, -1]], [1, -1], "row 0 sums to 1"),
        ([[1, -1], [1, -1]], [1, -1], "negative entry"),
        ([[-1, 1], [1, -1]], [1, 0], "one sign"),
        ([[-1, 1], [1, -1]], [1, -1, 1], "rates has shape"),
    ],
)
def test_bad_input(generator, rates, cause):
    with pytest.raises(ValueError, match=cause):
        fluid_queue(generator, rates)


def generator(T):
    return T - np.diag(np.sum(T, axis=1))


def sources(count, on=1.0, off=2.0):
    """Anick, Mitra and Sondhi's model, whose state is the number of sources that are on."""
    k = np.arange(count + 1.0)
    T = sp.diags_array([on * (count - k[:-1]), off * k[1:]], offsets=[1, -1])
    return sp.csr_array(T - sp.diags_array(T.sum(axis=1))), k


def in_80_digits(T, rates):
    """Ψ and the tail, from the eigenvectors of a chain with no rate of zero."""
    mp = mpmath.mp.clone()
    mp.dps, m = 80, len(rates)
    T = mp.matrix((T - np.diag(T.diagonal())).tolist())
    for i in range(m):
        T[i, i] = -sum(T[i, :])
    up, down = ([i for i in range(m) if sign * rates[i] > 0] for sign in (1, -1))
    values, left, right = mp.eig(mp.diag([1 / mp.mpf(r) for r in rates]) * T, left=True)
    order = sorted(range(m), key=lambda k: mp.re(values[k]))
    rising, bounded = order[: len(up)], order[len(up) :]

    def part(Z, rows, columns):
        return mp.matrix([[Z[i, j] for j in columns] for i in rows])

    def tail(x):
        flows = left[min(range(m), key=lambda k: abs(values[k])), :]
        flows /= sum(flows[i] / rates[i] for i in range(m))
        a = mp.lu_solve(part(left, rising, up).T, part(flows, [0], up).T)
        terms = (
            a[j] * mp.exp(values[k] * x) * sum(left[k, i] / rates[i] for i in range(m))
            for j, k in enumerate(rising)
        )
        return float(mp.re(sum(terms)))

    Psi = part(right, up, bounded) * part(right, down, bounded) ** -1
    return np.array(Psi.tolist(), complex).real, tail


@pytest.mark.parametrize("seed", range(6))
def test_every_entry_with_weak_coupling_and_stiff_rates(seed):
    rng = np.random.default_rng(seed)
    T = la.block_diag(*(10 ** rng.uniform(-5, 3, (4, 4)) for _ in range(2))) * (1 - np.eye(8))
    T[0, 4], T[5, 1] = 10 ** rng.uniform(-18, -10, 2)
    rates = np.array([1, 1, -1, -1] * 2) * 10 ** rng.uniform(-2, 2, 8)
    Psi, tail = in_80_digits(T, rates)
    sol = ndre.steady_state(fluid_queue(generator(T), rates))
    assert_allclose(sol.X[0].toarray(), Psi, rtol=1e-13)
    assert sol.error_estimate < 1e-13
    sign = 1 if Psi.sum(axis=1).min() > 1 - 1e-14 else -1
    tail, level = in_80_digits(T, sign * rates)[1], queue_level(generator(T), sign * rates)
    x = level.mean * np.array([0, 1, 5])
    assert_allclose(level.tail(x), [*map(tail, x)], rtol=1e-10)


def test_no_drift_and_closed_classes():
    slow = np.array([[0, 0.1, 1, 1], [0.1, 0, 1, 1], [1, 1, 0, 1e5], [1, 1, 1e5, 0]]) / 1000
    assert_allclose(psi(generator(slow), [1, 1, -1, -1]), 0.5, rtol=1e-13)
    apart = np.kron(np.diag([1, 2]), [[-1, 1], [1, -1]])
    assert_allclose(psi(apart, [1, -1, 1, -1]), np.eye(2), rtol=1e-13)
    with pytest.raises(ValueError, match="2 closed classes"):
        queue_level(apart, [1, -2, 1, -2])


def test_a_tiny_probability():
    T, k = sources(30, on=0.1)
    assert psi(T, k - 15.5)[0, 0] == pytest.approx(3.683064274277992e-15, rel=1e-13, abs=0)


@pytest.mark.parametrize("capacity", [600.5, 1000.5, 200.5])
def test_a_large_queue_under_any_load(capacity):
    T, k = sources(1500)
    sol = ndre.steady_state(queue := fluid_queue(T, k - capacity))
    assert sol.stats["dimension"] < 400
    assert sol.X[0][:200].min() > -1e-10 and ndre.residual(queue, sol) < 1e-8
    sums = sol.X[0] @ np.ones(queue.shape[1])
    assert_allclose(sums, 1, atol=1e-10) if capacity > 500 else assert_array_less(sums, 1)
    assert capacity > 500 or sums[500:].max() < 1e-10


def test_sparing_a_users_dear_solver_costs_no_accuracy():
    """Products in place of solves stall here above rtol, and the bases have to begin again."""
    T, k = sources(1500)
    queue = fluid_queue(T, k - 1000.5)
    sol = ndre.steady_state(queue, linear_solver=lambda matrix: splu(matrix).solve)
    assert sol.stats["path"] == "general" and sol.error_estimate <= 1e-10
    assert_allclose(sol.X[0] @ np.ones(queue.shape[1]), 1, atol=1e-9)


@given(*[st.sampled_from([0.1, 1, 2, 30])] * 4)
def test_the_level_of_two_states(a, b, up, down):
    if (decay := a / up - b / down) <= 1e-12:
        with pytest.raises(ValueError, match="unstable"):
            queue_level([[-a, a], [b, -b]], [up, -down])
        return
    level, busy = queue_level([[-a, a], [b, -b]], [up, -down]), b / (a + b) * (1 + up / down)
    x = np.array([[0, 0.3], [7, 50]]) / decay
    assert_allclose(level.tail(x), busy * np.exp(-decay * x), rtol=1e-12)
    assert_allclose([level.empty, level.mean], [1 - busy, busy / decay], rtol=1e-12)
    assert level.tail([-1, np.inf, 1e300]).tolist() == [1, 0, 0]


def test_the_level_with_states_that_are_still_or_left_for_good():
    T, k = sources(6)
    level, x = queue_level(T, k - 3), np.array([0.1, 1, 25])
    assert_allclose(level.tail(x), [*map(in_80_digits(T.toarray(), k - 3 - 1e-13)[1], x)], 1e-10)
    assert level.empty + level.tail(0) == pytest.approx(1, rel=1e-14) and level.tail(25) < 1e-20
    wider = generator(np.block([[T.toarray(), np.zeros((7, 2))], [np.ones((2, 9))]]))
    assert queue_level(wider, [*k - 3, 5, -1]).mean == pytest.approx(level.mean, rel=1e-13)
    assert queue_level(T, -k).empty == 1


@pytest.mark.parametrize("most_likely", [0, 1500])
def test_the_level_of_a_large_queue_is_found_as_that_of_a_small_one(most_likely, monkeypatch):
    (T, k), x = sources(100), [0, 0.5, 30, 100]
    small = queue_level(T, k - 39)
    monkeypatch.setattr("ndre.problems.queues.levels._MAX_LIKELY_STATES", most_likely)
    for name in (
        "levels.MAX_ENTRYWISE_STATES",
        "equation.MAX_ENTRYWISE_STATES",
        "chains._MAX_DENSE_ORDER",
    ):
        monkeypatch.setattr(f"ndre.problems.queues.{name}", 0)
    large = queue_level(T, k - 39)
    assert_allclose(large.tail(x), small.tail(x), rtol=1e-8)
    assert_allclose([large.empty, large.mean], [small.empty, small.mean], rtol=1e-8)
    assert small.tail(100) < 1e-20


def test_a_large_queues_tail_falls_at_anick_mitra_and_sondhis_rate():
    (T, k), capacity = sources(1500), 520.5
    decay = 3 * (1 - 500 / capacity) / (1 - capacity / 1500)
    near, far = queue_level(T, k - capacity).tail([200, 500])
    assert far / near == pytest.approx(np.exp(-300 * decay), rel=1e-6, abs=0)


def test_input_as_people_type_it():
    T, k = sources(10, off=4)
    assert_allclose(psi(T, 0.1 * k - 0.3), psi(T, np.diag(k - 3)), rtol=1e-12)
    with pytest.warns(ndre.UsageWarning, match="diagonal was rebuilt") as seen:
        rounded = psi([[-1, 0.33333, 0.66666], [0.5, -1, 0.5], [0.25, 0.75, -1]], [1, -1, -2])
    assert rounded.sum() == pytest.approx(1, rel=1e-14) and seen[0].filename == __file__
    with pytest.raises(ValueError, match="row 0 sums to -0.001"):
        psi([[-1, 0.33333, 0.66567], [0.5, -1, 0.5], [0.25, 0.75, -1]], [1, -1, -2])


def test_replaced_terms_are_not_taken_for_the_queues():
    queue = fluid_queue([[-1, 1], [1, -1]], [1, -1]).replace(A=2, D=2)
    assert ndre.steady_state(queue).X[0][0, 0] == pytest.approx(2 - 3**0.5)


def test_the_callback_sees_the_history():
    rows = []
    sol = ndre.steady_state(fluid_queue([[-1, 1], [2, -2]], [1, -1]), callback=rows.append)
    assert [row["error_estimate"] for row in rows] == list(sol.history["error_estimate"])
    assert len(rows) == 1
