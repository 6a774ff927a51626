"""What the check on the way out adds to each kind of solve in the other cases."""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import dense
import ndre
import plants
import sparse
import transport
import varying
from harness import Ratio, Rounds, timed
from models import system
from ndre.methods import conclusion

# Seconds that the rounds of one solve may take together, which gives two to 31 of them.
_BUDGET, _MOST_ROUNDS = 6.0, 31


def solves(rail: Path) -> Iterator[tuple[str, Callable[[], Any]]]:
    for n in 100, 40000, 10**6:
        problem = ndre.problems.transport(n, 0.5, 0.5)
        yield f"transport, n = {n}", functools.partial(transport.default, problem)
    for n in 4, 12, 200:
        yield f"dense, n = {n}", functools.partial(dense.root, *dense.random_plant(n, 0.0))
    A, B, C, _ = system(rail.with_name("iss.mat"))
    yield "ISS, to t = 10", functools.partial(ndre.solve, ndre.problems.lqr(A, B, C=C), (0, 10))
    plant, times = ndre.problems.lqr(*system(rail)), np.linspace(0, 4500, 91)
    yield "rail, 91 gains", lambda: plant.gains(ndre.solve(plant, (0, 4500), times, rtol=1e-8).X)
    yield "rail, steady state", functools.partial(ndre.steady_state, plant)
    yield "plane", functools.partial(ndre.solve, sparse.plane_problem(), (0, 1), rtol=1e-8)
    yield "cube, 36³", functools.partial(sparse.cube_solve, sparse.cube_problem(36))
    yield "varying plant", plants.springs(12).regulator
    for path in rail.with_name("rail_371.mat"), rail:
        model = system(path)
        yield f"varying rail, n = {len(model[1])}", functools.partial(varying.rail_gains, model)
    for n in 40000, 10**6:
        yield f"graded slab, n = {n}", functools.partial(varying.slab, varying.graded(n), 5)


def final_check(rail: Path) -> Iterator[Ratio]:
    check, spent = conclusion.is_contradicted, [0.0]

    def clocked(*arguments: Any) -> bool:
        started = time.perf_counter()
        result = check(*arguments)
        spent[0] += time.perf_counter() - started
        return result

    for case, solve in solves(rail):
        shares: list[float] = []
        total = 0.0
        with mock.patch.object(conclusion, "is_contradicted", clocked):
            while len(shares) < 2 or (total < _BUDGET and len(shares) < _MOST_ROUNDS):
                spent[0] = 0.0
                total += (seconds := timed(solve)[0])
                shares.append(spent[0] / (seconds - spent[0]))
        # A solve of a millisecond is too short to time once.
        groups = np.array_split(shares, min(len(shares), 3))
        rounds = np.array([np.median(group) for group in groups]).view(Rounds)
        yield Ratio(f"Final check / the rest: {case}", rounds, "≤", 0.15)
