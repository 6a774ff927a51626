"""Every method on every small shape and rank, in both directions of time."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import ndre
from oracles import by_ode, full, lowrank

SPACES = [ndre.BlockKrylov(), ndre.ExtendedKrylov(), ndre.RationalKrylov()]
INTEGRATORS = [ndre.Doubling(), ndre.DavisonMaki(), ndre.BDF(3, 0.01), ndre.Rosenbrock(0.01)]
METHODS = [None, *map(ndre.Dense, INTEGRATORS), *(ndre.BDFNewton(2, 0.025, s) for s in SPACES)]
METHODS += [
    ndre.Projection(s, i, stop)
    for s in SPACES
    for i in INTEGRATORS
    for stop in ("error", "residual")
]
sizes, ranks = st.sampled_from([1, 2, 5, 24]), st.integers(0, 3)


@settings(max_examples=300)
@given(st.sampled_from(METHODS), sizes, sizes, ranks, ranks, ranks, st.sampled_from([0.2, -0.2]))
def test_the_error_is_what_the_estimate_says(method, n, p, s, q, x, end):
    rng = np.random.default_rng([n, p, s, q, x])
    A, D = (2 * np.eye(k) + rng.uniform(-1, 1, (k, k)) / k**0.5 for k in (n, p))
    terms = lowrank(rng, p, n, s, 0.1), lowrank(rng, n, p, q), lowrank(rng, n, p, x)
    problem, times = ndre.Problem(A, D, *terms), np.linspace(0, end, 9)
    sol, exact = ndre.solve(problem, (0, end), times, method), by_ode(problem, times)
    miss = max(np.linalg.norm(full(X) - Z) for X, Z in zip(sol.X, exact))
    assert np.isfinite(sol.error_estimate)
    assert miss <= min(2 * sol.error_estimate + 1e-9, 0.01) * max(map(np.linalg.norm, exact))
    assert ndre.residual(problem, sol) < 1e-7
