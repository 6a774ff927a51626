"""Memory and run time for a scheduler, from the method and the size.

The constants are fitted from above to the runs on transport, with room for a slower node.
"""

import math
from typing import Any


def _columns(solver: str, n: int) -> float:
    if solver.startswith("Dense"):
        return n
    if solver.startswith("BDFNewton"):
        return min(n, 400)
    if "BlockKrylov" in solver:
        return min(n, 2000)
    return min(n, 8 * n**0.35 if "ExtendedKrylov" in solver else 150)


def memory_mb(spec: dict[str, Any], n: int) -> int:
    """The bases with their copies, the residual's factors, and the levels of the doubling."""
    k = _columns(spec["solver"], n)
    copies = 14 if spec["keep_factors"] else 2
    return math.ceil(
        400
        + 8e-6 * (copies * n * k + 300 * k * k + 300 * n * spec["outputs"] * spec["keep_factors"])
    )


def minutes(spec: dict[str, Any], n: int) -> int:
    """At 1 Gflop/s, and never much beyond the run's own time limit."""
    solver, k = spec["solver"], _columns(spec["solver"], n)
    work = 1000 * n * k * k if solver.startswith("BDFNewton") else 20 * n * k * k + 1000 * k**3
    seconds = min(work / 1e9, spec["time_limit"])
    return math.ceil(3 + spec["timing"]["repeats"] * seconds / 60)
