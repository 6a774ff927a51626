"""Memory and run time for a scheduler, from the method and the problem.

The constants are fitted from above to measured runs, with room for a slower node. `make test-slurm`
checks each job's peak against its request.
"""

import math
from typing import Any, NamedTuple

# Python with the package, and on a cluster the two Snakemake processes around it.
_BASE_MB = 600
# A problem is copied as it is read, checked, saved and loaded.
_COPIES = 8
# Number of factorisations that a rational basis keeps. They may be complex.
_KEPT_FACTORISATIONS = 8
_BYTES_PER_FILL = 24
_FLOPS = 1e9
# Assumed largest count of numbers for each state of a generated problem.
_NUMBERS_PER_STATE = 12


class Footprint(NamedTuple):
    """The larger order, the rank of Q and X0, the terms' bytes, and the entries of their LUs."""

    order: int
    rank: int
    bytes: int
    fill: int


def assumed(order: int) -> Footprint:
    """For a problem that has not been made yet."""
    return Footprint(order, 1, 8 * _NUMBERS_PER_STATE * order, order)


def _is_dense(solver: str, size: Footprint) -> bool:
    few_columns = size.order <= min(max(64, 12 * size.rank), 2000)
    return solver.startswith("Dense") or (solver.startswith("Auto") and few_columns)


def _columns(solver: str, size: Footprint) -> float:
    n, width = size.order, max(size.rank, 1)
    if _is_dense(solver, size):
        return n
    if solver.startswith("BDFNewton"):
        return min(n, 400 * width)
    if "BlockKrylov" in solver:
        return min(n, 2000)
    return min(n, 2000, 8 * n**0.35 * width if "ExtendedKrylov" in solver else 90 + 60 * width)


def problem_mb(matrix_bytes: float) -> int:
    """For making a problem whose terms take so many bytes."""
    return math.ceil(_BASE_MB + _COPIES * matrix_bytes / 1e6)


def run_mb(job: Any, size: Footprint) -> int:
    """The problem, its factorisations, the bases with their copies, and the doubling's levels."""
    k, solver = _columns(job.solver, size), job.solver
    # Measuring a residual takes several more copies of the bases.
    bases = (14 if job.measure else 4) * size.order * k
    outputs = job.outputs * (k * k + 2 * min(k, 150) * size.order * job.keep_factors)
    kept = _KEPT_FACTORISATIONS if "Auto" in solver or "Rational" in solver else 3
    fill = 0 if _is_dense(solver, size) else kept * _BYTES_PER_FILL * size.fill
    return problem_mb(size.bytes) + math.ceil(
        (8 * (bases + 400 * k * k + 2 * outputs) + fill) / 1e6
    )


def run_minutes(job: Any, size: Footprint) -> int:
    """Never much beyond the run's own time limit."""
    n, k = size.order, _columns(job.solver, size)
    work = 1000 * n * k * k if job.solver.startswith("BDFNewton") else 20 * n * k * k + 1000 * k**3
    seconds = min((work + 20 * size.fill**2 / n) / _FLOPS, job.time_limit)
    return math.ceil(3 + job.repeats * seconds / 60)
