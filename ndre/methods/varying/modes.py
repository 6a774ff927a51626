"""Surveys of a varying operator, frozen at the times at which it is most unlike itself.

Diagonal dominance survives sums with positive weights. So where it holds at the extremes of the
functions φₖ, it holds throughout, and nothing can grow.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ndre.accuracy.survey import BUDGET, survey
from ndre.krylov.basis import Space
from ndre.krylov.block import BlockKrylov
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised
from ndre.linalg.operators import Operator, Spectrum

# So many frozen operators are looked at. So many of them are surveyed if they may have growing
# modes, and so many if those can at most ring: each survey costs a few factorisations.
_LOOKED_AT, _MAY_GROW, _MAY_RING = 32, 8, 2
# Weights within this distance of one another, on the unit sphere, give the same operator.
_ALIKE = 0.05


class Growing(NamedTuple):
    """A growing eigenvalue of the operator with these weights, for which there is no vector."""

    weights: Array
    value: complex


class Modes(NamedTuple):
    """The eigenvectors of modes that grow or ring, the growing ones without any, and the work."""

    vectors: Array
    unresolved: list[Growing]
    solves: int
    factorisations: int


def find_modes(
    weights: Array,
    frozen: Callable[[Array], Operator],
    space: Space,
    start: Array,
    horizon: float,
) -> Modes:
    """`weights` has the values of the φₖ by rows, and `start` is what drives the modes."""
    extremes = weights[_most_unlike(weights, _LOOKED_AT)]
    proved = np.array([frozen(w).spectrum() for w in extremes])
    chosen = [*extremes[proved == Spectrum.UNKNOWN][:_MAY_GROW]]
    chosen += [*extremes[proved == Spectrum.STABLE][: max(_MAY_RING - len(chosen), 0)]]
    vectors, unresolved, solves, factorisations = [start[:, :0]], [], 0, 0
    for w in chosen:
        operator = Factorised(frozen(w))
        searching = space if operator.has_solve else BlockKrylov()
        found = survey(searching, "A", operator, start, horizon, BUDGET)
        vectors.append(found.vectors)
        solves, factorisations = solves + found.solves, factorisations + operator.factorisations
        unresolved += [Growing(w, z) for z in found.suspects if z.real < -1 / horizon]
    return Modes(np.hstack(vectors), unresolved, solves, factorisations)


def _most_unlike(weights: Array, count: int) -> list[int]:
    """Rows that are far apart in direction, each the farthest from those before it."""
    scaled = weights / np.maximum(np.abs(weights).max(axis=0), np.finfo(float).tiny)
    sizes = np.linalg.norm(scaled, axis=1)
    directions = scaled / np.where(sizes > 0, sizes, 1)[:, None]
    # Of rows with one direction, the longest shows growth best.
    distances, chosen = np.where(sizes > 0, np.inf, 0), [int(sizes.argmax())]
    while len(chosen) < count:
        gaps = np.linalg.norm(directions - directions[chosen[-1]], axis=1)
        distances = np.minimum(distances, gaps)
        if distances.max() <= _ALIKE:
            break
        farthest = distances >= distances.max() - _ALIKE**2
        chosen.append(int(np.where(farthest, sizes, -1).argmax()))
    return chosen
