"""A number of fixed steps that cannot finish is refused before the first."""

import numpy as np
import pytest

import ndre

PROBLEM = ndre.problems.transport(8, 0.5, 0.5)
VARYING = ndre.Problem(lambda t: (1 + t) * np.eye(2), np.eye(2), 0, np.ones((2, 2)))


def methods(step):
    return [
        ndre.Dense(ndre.BDF(2, step)),
        ndre.Dense(ndre.Rosenbrock(step)),
        ndre.Projection(ndre.ExtendedKrylov(), ndre.BDF(1, step), stop="residual"),
        ndre.Projection(ndre.RationalKrylov(), ndre.Rosenbrock(step)),
        ndre.BDFNewton(1, step),
    ]


@pytest.mark.parametrize("k", range(5))
@pytest.mark.parametrize(
    ("step", "end", "count"),
    [(1e-12, 1, "1e.12"), (0.01, 1e9, "1e.11"), (1e-9, -1, "1e.09"), (1e-300, 1e30, "over 1e.308")],
)
def test_the_message_has_the_step_and_the_count(k, step, end, count):
    with pytest.raises(ndre.UnsuitableError, match=f"step = {step:g} .* take {count} time steps"):
        ndre.solve(PROBLEM, (0, end), method=methods(step)[k], on_failure="return")


@pytest.mark.parametrize("k", [0, 3])
def test_varying_coefficients(k):
    with pytest.raises(ndre.UnsuitableError, match="1e.12 time steps"):
        ndre.solve(VARYING, (0, 1), method=methods(1e-12)[k])


@pytest.mark.parametrize("substeps", [10**12, 10**30])
def test_substeps(substeps):
    with pytest.raises(ndre.UnsuitableError, match=f"substeps is {substeps}, too many"):
        ndre.solve(PROBLEM, (0, 1), method=ndre.Dense(ndre.DavisonMaki(substeps)))
