"""The choice of units for each side of the equation, by the tools of `linalg.balance`.

A side's *ports* are, as in systems theory, its inputs and outputs: the columns `driven`, by which Q
and X0 drive its states, and the columns `seen`, through which S observes them. A vector x holds the
logarithms of the states' scales.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ndre.answer import Answer, Solve
from ndre.linalg import balance
from ndre.linalg.checks import Array
from ndre.linalg.compress import equilibration
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.explicit import rescaled, submatrix
from ndre.linalg.lowrank import LowRank, frobenius
from ndre.linalg.operators import Entries, Factoriser, Operator
from ndre.linalg.threads import helper_threads, parallel_map
from ndre.logs import logger
from ndre.problem import Problem, is_shareable, left_operator, right_operator
from ndre.reductions.units import Scaling, Units
from ndre.task import Task

# Largest / least diagonal entry of a mass matrix that is left unscaled, as on a graded mesh.
_MASS_SPREAD = 1e4
# Largest order at which an operator without entries is formed in full, to balance it, if products
# with it have shown bad units.
_LARGEST_FORMED_ORDER = 2000
# Largest order at which a full matrix is balanced as such. Beyond it, its zeros are worth skipping.
_LARGEST_FULL_ORDER = 200
# Number of a diagonal's entries from which its median is estimated.
_MEDIAN_SAMPLES = 1000
# Number of rounds of scaling by the ports. One may not do, since the relative sizes of the columns
# change with the scales.
_PORT_ROUNDS = 3


def in_better_units(task: Task, rest: Solve) -> Answer | None:
    """Solve with rescaled states, and without those that nothing drives; None if needless."""
    factorise = task.method is None or task.method.factorises
    if (units := choose_units(task.problem, task.duration, factorise)) is None:
        return None
    reduced = units.apply(task)
    logger.info(
        "reduction: in %s units, and on the states that Q and X0 drive, X is %d×%d",
        "the given" if units.left.states is None and units.right.states is None else "balanced",
        *reduced.problem.shape,
    )
    units.restore(answer := rest(reduced))
    return answer


def choose_units(problem: Problem, horizon: float, factorise: bool) -> Units | None:
    """Better units than the user's, or None if those are good enough.

    Without `factorise`, only the entries are looked at.
    """
    F, G = (np.hstack(Z) for Z in _driving_factors(problem))
    if not (F.any() and G.any()):
        return None
    S = problem.S
    ports = (S.right, S.left) if isinstance(S, LowRank) else (S.T @ G, S @ F)
    loop = _norm_bound(S) * (_norm_bound(problem.Q) + _norm_bound(problem.X0) / horizon)
    setting = _BothSides(horizon, factorise, problem._factorise, loop)
    sides = [(left_operator(problem), problem.M, F, ports[0])]
    if not problem.symmetric:
        mass = None if problem.N is None else problem.N.T
        sides.append((right_operator(problem), mass, G, ports[1]))
    with helper_threads(is_shareable(problem)):
        found = parallel_map(
            functools.partial(_scaling, setting=setting), *zip(*sides, strict=True)
        )
    left, right = found[0], found[-1]
    return None if left.trivial and right.trivial else Units(left, right)


def scaling_of(A: Operator, M: Any, factoriser: Factoriser) -> Scaling:
    """Units for M⁻¹A alone, with all its states."""
    ones, setting = np.ones((A.shape[0], 1)), _BothSides(math.inf, True, factoriser, 0.0)
    with np.errstate(all="ignore"):
        return _scaling(A, M, ones, 0 * ones, setting)


class _BothSides(NamedTuple):
    """The settings that both sides share.

    `factorise` says whether A may be factorised, which `factoriser` does. `loop` is about ‖S‖‖Q‖ in
    the user's units, with X0 / horizon counted as part of Q.
    """

    horizon: float
    factorise: bool
    factoriser: Factoriser
    loop: float


def _norm_bound(Z: Any) -> float:
    """An upper bound on the Frobenius norm of a full, sparse or low-rank matrix."""
    if isinstance(Z, LowRank):
        return frobenius(Z.V) * frobenius(Z.Y) * frobenius(Z.W)
    return frobenius(Z.data if sp.issparse(Z) else Z)


def _driving_factors(problem: Problem) -> tuple[list[Array], list[Array]]:
    """The factors of Q and X0 that drive each side. X0 does so through the mass matrix."""
    Z1, Z2 = problem.X0.left, problem.X0.right
    return (
        [problem.Q.left, Z1 if problem.M is None else problem.M @ Z1],
        [problem.Q.right, Z2 if problem.N is None else problem.N.T @ Z2],
    )


def _scaling(A: Operator, M: Any, driven: Array, seen: Array, setting: _BothSides) -> Scaling:
    """One side's scaling, by the way that suits the form of A."""
    if M is None and (diagonal := A.as_diagonal()) is not None:
        if (written_out := _as_sparse(diagonal)) is not None:
            return _for_entries(Entries.of(written_out), None, driven, seen, setting)
        return _for_diagonal(diagonal, driven, seen)
    if (entries := A.as_entries()) is not None:
        return _for_entries(entries, M, driven, seen, setting)
    return _for_products(A, driven, seen, setting) if M is None else Scaling(len(seen), slice(None))


def _for_entries(
    entries: Entries, M: Any, driven: Array, seen: Array, setting: _BothSides
) -> Scaling:
    """The scaling of an A whose entries are known: by M, by A's couplings, then by the ports."""
    A, n = entries.matrix, len(driven)
    if M is not None or n > _LARGEST_FULL_ORDER or sp.issparse(A):
        A = sp.csr_array(A)
    if entries.U.any() and entries.V.any():
        # The low-rank part is one more loop, from the states that V sees to those that U drives.
        sizes = frobenius(entries.U), frobenius(entries.V)
        driven = np.hstack([driven, entries.U * ((frobenius(driven) or 1.0) / sizes[0])])
        seen = np.hstack([seen, entries.V * ((frobenius(seen) or 1.0) / sizes[1])])
        setting = setting._replace(loop=setting.loop + (sizes[0] * sizes[1]) ** 2)
    kept = _reached(abs(A) if M is None else abs(A) + abs(M), driven)
    A, driven, seen = submatrix(A, kept, kept), driven[kept], seen[kept]
    states = equations = np.ones(A.shape[0])
    if M is not None:
        states, equations = _mass_scales(A, M := submatrix(sp.csr_array(M), kept, kept))
        A, M = (rescaled(Z, equations, states) for Z in (A, M))
    graph = balance.CouplingGraph(A, M, setting.horizon, setting.factoriser)
    x = np.zeros(len(states))
    if graph.is_imbalanced(x):
        x = graph.after_osborne(x)
    if setting.factorise and (without_drift := graph.without_drift(x)) is not None:
        x = graph.after_osborne(without_drift)
    if x.any() or np.ptp(states):
        # Only ratios within a component matter to A. No state is made smaller than the user's.
        labels = graph.components("weak")
        tops = np.full(labels.max() + 1, -np.inf)
        np.maximum.at(tops, labels, x + np.log(states))
        x -= tops[labels]
    if setting.factorise and driven.any() and seen.any():
        ports, d = (driven * equations[:, None], seen * states[:, None]), np.exp(x)[:, None]
        growth = frobenius(ports[0] / d) / frobenius(driven)
        growth *= frobenius(ports[1] * d) / frobenius(seen)
        # The other side's units or mass matrix may hide as large a factor again, hence the square.
        x = graph.with_balanced_loop(x, *ports, setting.loop * max(growth, growth**2))
    if not (x.any() or np.ptp(states) or np.ptp(equations)):
        return Scaling(n, kept)
    return Scaling(n, kept, states * np.exp(x), equations / np.exp(x))


def _reached(couplings: Any, forcing: Array) -> Array | slice:
    """The states to which a chain of couplings leads from those that `forcing` drives.

    The others stay zero. If they were kept, rounding could excite them, and an unstable one would
    then take over.
    """
    if (driven := forcing.any(axis=1)).all():
        return slice(None)
    couplings = sp.csr_array(couplings)
    couplings.eliminate_zeros()
    steps = dijkstra(couplings.T, indices=np.flatnonzero(driven), min_only=True, unweighted=True)
    return _selection(np.isfinite(steps))


def _selection(kept: Any) -> Array | slice:
    """A mask as indices, or as a slice if it selects everything."""
    return slice(None) if kept.all() else np.flatnonzero(kept)


def _mass_scales(A: Any, M: Any) -> tuple[Array, Array]:
    """Scales of the states and of the equations that bring M's diagonal to one, if it is uneven.

    Only the equations are scaled, unless scaling both alike leaves A and M more symmetric.
    """
    diagonal = np.abs(M.diagonal())
    if not diagonal.all():
        diagonal = 1 / np.multiply(*equilibration(M))
    ones = np.ones(len(diagonal))
    if diagonal.max() <= _MASS_SPREAD * diagonal.min():
        return ones, ones / diagonal.mean()

    def asymmetry(scales: tuple[Array, Array]) -> float:
        return sum(balance.asymmetry(rescaled(Z, scales[1], scales[0])) for Z in (A, M))

    return min((ones, 1 / diagonal), (diagonal**-0.5,) * 2, key=asymmetry)


def _as_sparse(A: DiagonalPlusLowRank) -> Any:
    """A as a sparse matrix, if its low-rank part has no more entries than one factor can hold.

    Such factors only pick out rows or columns, and do not show how the states are coupled.
    """
    entries = np.count_nonzero(A.U, axis=0) @ np.count_nonzero(A.V, axis=0)
    if not 0 < entries <= A.U.size:
        return None
    return sp.diags_array(A.d) + sp.csr_array(A.U) @ sp.csr_array(A.V.T)


def _for_diagonal(A: DiagonalPlusLowRank, driven: Array, seen: Array) -> Scaling:
    """The scaling of diag(d) + U Vᵀ, in which U and V count as further ports."""
    size = np.abs(A.d)
    typical = np.median(size[:: 1 + len(size) // _MEDIAN_SAMPLES]) or size.max() or 1.0
    response, d = typical / (size + typical), np.ones(())
    for _ in range(_PORT_ROUNDS):
        u = balance.row_sizes(A.U, driven, weight=response / d)
        step = balance.scales_from_ports(u, balance.row_sizes(A.V, seen, weight=response * d))
        if not step.any():
            break
        d = d * np.exp(step)
    kept = slice(None) if u.all() else _selection(A.U.any(axis=1) | driven.any(axis=1))
    if not d.ndim:  # no round has scaled anything
        return Scaling(len(size), kept)
    return Scaling(len(size), kept, d[kept], 1 / d[kept])


def _for_products(A: Operator, driven: Array, seen: Array, setting: _BothSides) -> Scaling:
    """The scaling of an operator of which only products are known."""
    n = A.shape[0]
    try:
        transposed = A.T
    except NotImplementedError:
        return Scaling(n, slice(None))
    x = balance.scales_from_probes(A.__matmul__, transposed.__matmul__, n)
    u, v = balance.row_sizes(driven), balance.row_sizes(seen)
    if n <= _LARGEST_FORMED_ORDER and (x is not None or balance.scales_from_ports(u, v).any()):
        entries = Entries.of(A.toarray())
        found = _for_entries(entries, None, driven, seen, setting._replace(factorise=True))
        if isinstance(found.kept, slice):
            return found
    if x is None:
        return Scaling(n, slice(None))
    return Scaling(n, slice(None), np.exp(x - x.max()), np.exp(x.max() - x))
