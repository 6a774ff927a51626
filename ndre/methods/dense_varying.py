"""The dense method for varying coefficients."""

import numpy as np
import scipy.sparse as sp

from ndre.answer import Answer
from ndre.fitted import FittedEquation
from ndre.integrators.base import Integrator
from ndre.integrators.radau.tableau import STAGES
from ndre.integrators.small_varying import VaryingProblem
from ndre.linalg.composite import mass_solver
from ndre.linalg.lowrank import LowRank
from ndre.linalg.machine import require_memory, threads_for
from ndre.methods.step_refinement import integrate_and_judge, refined_flow
from ndre.reductions.full_matrices import full_projectors
from ndre.task import Record, Task, as_columns
from ndre.trajectory import Lifted

# Rough number of matrices that a step stores for each stage: coefficients, values, residuals and
# corrections.
_MATRICES_PER_STAGE = 16


def solve_dense(task: Task, equation: FittedEquation, integrator: Integrator) -> Answer:
    """Solve the varying equation by `integrator` on full matrices, and estimate the error."""
    n, p = equation.shape
    parts = equation.profile.series.shape[2]
    matrices = _MATRICES_PER_STAGE * STAGES + 2.0 * parts
    floats = matrices * max(n, p) ** 2 + 2.0 * len(task.times) * n * p
    require_memory(floats, f"the dense method at n = {n}, p = {p}", "use the default method")
    with threads_for(max(n, p)):
        small = _in_full(equation)
        found = refined_flow(lambda: small, task, task.norm)
        path, result = integrate_and_judge(found, integrator, task)
        records: list[Record] = []
        task.report(records, step=1, dimension=max(n, p), error_estimate=result.estimate)
        lifted = Lifted.on(np.eye(n), np.eye(p), path.flow, rounding=found.rounding)
        projectors = full_projectors(equation.constant, path.flow.problem)
        return lifted.answer(path, result, projectors, history=as_columns(records))


def _in_full(equation: FittedEquation) -> VaryingProblem:
    """The equation with full matrices, and with its mass matrices inverted into the terms."""
    left, right = (mass_solver(side.operator) for side in equation.constant.sides())
    A = [left(part.toarray()) for part in equation.A.parts]
    D = [right(part.toarray()).T for part in equation.Dt.parts]
    S = [
        (Z.left, Z.right) if isinstance(Z, LowRank) else Z.toarray() if sp.issparse(Z) else Z
        for Z in equation.S.parts
    ]
    Q = [(left(Z.left), right(Z.right)) for Z in equation.Q.parts]
    X0 = equation.constant.X0
    return VaryingProblem.of(
        equation.profile, [A, D, S, Q], (X0.left, X0.right), equation.structure, equation.S.rank
    )
