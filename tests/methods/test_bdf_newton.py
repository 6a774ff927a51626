import gc

import pytest

import ndre
from ndre import BDFNewton
from oracles import by_ode, error, rectangular

PROBLEMS = {"transport": ndre.problems.transport(80, 0.5, 0.5), "rectangular": rectangular(70, 50)}


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("space", [ndre.BlockKrylov(), ndre.ExtendedKrylov()], ids=repr)
@pytest.mark.parametrize("name", PROBLEMS)
def test_matches_dense_bdf(name, space, order):
    problem, times = PROBLEMS[name], [0, 0.07, 0.15, 0.3]
    sol = ndre.solve(problem, (0, 0.3), times, BDFNewton(order, 0.05, space))
    dense = ndre.solve(problem, (0, 0.3), times, ndre.Dense(ndre.BDF(order, 0.05)))
    assert max(map(error, sol.X[1:], dense.X[1:])) < 1e-8
    assert ndre.residual(problem, sol) < 1e-8
    assert sol.history["newton_steps"].max() <= 5
    assert sol.error_estimate == pytest.approx(dense.error_estimate, rel=0.1)


def test_short_inner_solves_are_counted_and_show_in_the_accuracy():
    problem = ndre.problems.transport(300, 0.5, 0.5)
    good = ndre.solve(problem, (0, 0.03), method=BDFNewton(space=ndre.ExtendedKrylov()))
    poor = ndre.solve(
        problem, (0, 0.03), method=BDFNewton(max_inner=8, max_newton=4), on_failure="return"
    )
    assert good.stats["inner_solves_short"] == 0 < poor.stats["inner_solves_short"]
    assert poor.status == "not_converged"
    assert poor.stats["inner_error"] >= error(poor.X[-1], good.X[-1]) > 1e-10


@pytest.mark.parametrize("keep", [False, True])
def test_steps_are_kept_only_on_request(keep):
    problem, alive = rectangular(20, 13), []

    def count(record):
        if record["step"] in (5, 25):
            gc.collect()
            alive.append(sum(type(item) is ndre.LowRank for item in gc.get_objects()))

    sol = ndre.solve(problem, (0, 0.25), method=BDFNewton(2, 0.01, keep_steps=keep), callback=count)
    assert alive[1] - alive[0] == (20 if keep else 0)
    assert error(sol(0.123), by_ode(problem, [0.123])[0]) < 2e-3


def test_mass_matrices_are_refused():
    with pytest.raises(ValueError, match="mass matrices"):
        ndre.solve(rectangular(mass=True), (0, 1), method=BDFNewton())
