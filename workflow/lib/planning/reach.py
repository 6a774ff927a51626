"""The parts of the package that only some jobs can reach, so that an edit to one spares the rest.

A job's code is what its script imports, less the modules listed here that it has no use for.
tests/workflow/test_reach.py traces every kind of run, and fails if one executes what is left out.
"""

import enum
from collections.abc import Iterable, Sequence
from typing import Any

from ndre.coefficients.expansion import expand
from ndre.fitted import FittedEquation
from ndre.integrators.radau import Radau
from ndre.krylov.block import BlockKrylov
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.multigrid import Multigrid
from ndre.methods.auto import Auto
from ndre.methods.default import by_projection
from ndre.methods.dense_varying import solve_dense
from ndre.methods.projection.error_estimator import ErrorEstimator
from ndre.methods.projection.varying_estimator import VaryingEstimator
from ndre.methods.projection.varying_galerkin import VaryingGalerkin
from ndre.problem import Problem
from ndre.reductions.balancing import choose_units
from ndre.reductions.compression import solve_compressed
from ndre.reductions.compression.common_diagonal import compressed_parts
from ndre.reductions.fitting import fit
from ndre.reductions.penalties import find_penalties
from ndre.solving import solve
from ndre.steady.queues import by_entries
from ndre.steady.small_regulator import small_regulator_root
from ndre.steady.stabilising import stabilising_root
from workflow.lib.planning import sources
from workflow.lib.planning.code_hash import file_hashes, modules_of


class Need(enum.StrEnum):
    """What a job's problem or method asks of the package."""

    VARYING = "varying"
    SPARSE = "sparse"
    STEADY = "steady"
    ERROR_CONTROL = "error-control"
    DEFAULT_METHOD = "default-method"


_REACHED_ONLY_WITH: dict[Need, tuple[Any, ...]] = {
    Need.VARYING: (
        *(expand, fit, FittedEquation, VaryingGalerkin, VaryingEstimator),
        *(solve_dense, compressed_parts, Radau),
    ),
    Need.SPARSE: (Multigrid,),
    Need.STEADY: (stabilising_root, small_regulator_root, by_entries),
    Need.DEFAULT_METHOD: (by_projection, solve_compressed),
    Need.ERROR_CONTROL: (ErrorEstimator, choose_units, find_penalties),
}
# These run only where the config names them. The package itself takes the first where it is given
# no method, and the second for an operator that has no entries, which no problem file can hold.
_REACHED_ONLY_BY_NAME = Auto, BlockKrylov
#: Assumed of a problem that cannot be looked at before its job has run.
ANY_PROBLEM = Need.SPARSE, Need.VARYING


def needs_of_problem(problem: Problem) -> tuple[Need, ...]:
    if problem.varies:
        return ANY_PROBLEM
    structured = all(isinstance(Z, DiagonalPlusLowRank) for Z in (problem.A, problem.D))
    return () if structured and not problem.has_mass else (Need.SPARSE,)


def code_of_problem(roots: tuple[str, ...], needs: Iterable[str]) -> dict[str, str]:
    """A kind that calls the solver to make its terms may do so in any way."""
    code = file_hashes(roots, _out_of_reach(needs))
    return file_hashes(roots) if sources.modules()[solve.__module__].name in code else code


def code_of_run(
    scripts: tuple[str, ...], method: Any, steady: bool, of_problem: Sequence[str]
) -> dict[str, str]:
    """A steady state may be checked by further solves. A plug-in may use any of the package."""
    parts = tuple(modules_of(method))
    if not all(module.startswith("ndre.") for module in parts):
        return file_hashes((*scripts, *parts))
    own = {
        Need.STEADY: steady,
        Need.ERROR_CONTROL: steady or method.balances or Need.VARYING in of_problem,
        Need.DEFAULT_METHOD: isinstance(method, Auto),
    }
    needs = [*of_problem, *(need for need, needed in own.items() if needed)]
    return file_hashes((*scripts, *parts), _out_of_reach(needs))


def _out_of_reach(needs: Iterable[str]) -> frozenset[str]:
    """The modules into which a job with these needs follows no import."""
    unused = (parts for need, parts in _REACHED_ONLY_WITH.items() if need not in needs)
    return frozenset(
        part.__module__ for parts in (_REACHED_ONLY_BY_NAME, *unused) for part in parts
    )
