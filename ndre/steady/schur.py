"""The stabilising root of a small equation by the Schur method (Laub, 1979), from

    ℋ [I; X] = [I; X] (D - S X),    ℋ = [[D, -S], [Q, -A]].

Newton's method then takes it to its last bits.
"""

import numpy as np
import scipy.linalg as la

from ndre.accuracy import verdict
from ndre.accuracy.scales import SolutionPath
from ndre.answer import Answer
from ndre.integrators.small import SmallProblem, random_perturbation
from ndre.linalg.checks import Array
from ndre.linalg.machine import threads_for
from ndre.logs import logger
from ndre.reductions.full_matrices import full_projectors, in_full, perturbed_in_full, require_room
from ndre.reductions.units import Scaling, Units
from ndre.steady.equilibrium import Equilibrium
from ndre.steady.newton import polished_path
from ndre.task import Task
from ndre.trajectory import Lifted

_NOT_FOUND = (
    "no stabilising solution was found: the Hamiltonian matrix has eigenvalues on or near the "
    "imaginary axis, or the equation is too ill-conditioned for the Schur method"
)


def by_schur(task: Task) -> Answer:
    """The stabilising root, or a refusal."""
    logger.info("the Schur method solves an equation of shape %d×%d", *task.problem.shape)
    require_room(task)
    n, p = task.problem.shape
    with threads_for(max(n, p)):
        units = _balanced(in_full(task.problem))
        task = units.apply(task)
        small, measured = in_full(task.problem), None
        if (root := _root(small)) is not None:
            guess = SolutionPath(Equilibrium(small, root, 1.0), task.times, task.norm)
            perturbed = perturbed_in_full(task.problem, small, random_perturbation(0))
            measured = polished_path(guess, perturbed)
        if measured is None:
            return Answer().refuse(_NOT_FOUND)
        path, errors = measured
        lifted = Lifted.on(np.eye(n), np.eye(p), path.flow, rounding=errors.interval)
        result = verdict.judge(path, errors, task.rtol, due_to_data=True)
        answer = lifted.answer(path, result, full_projectors(task.problem, small))
    units.restore(answer)
    answer.stats.update(method="Schur method", path="dense")
    return answer


def _balanced(small: SmallProblem) -> Units:
    """The units in which LAPACK balances the Hamiltonian."""
    H, p = small.hamiltonian(), len(small.D)
    exponents = np.log2(la.matrix_balance(H, permute=False, separate=True)[1][0])
    rows, columns = exponents[p:], -exponents[:p]
    if small.symmetric:
        rows = columns = np.round((rows + columns) / 2)
    left, right = (Scaling(len(x), slice(None), 2.0**x, 2.0**-x) for x in (rows, columns))
    return Units(left, left if small.symmetric else right)


def _root(small: SmallProblem) -> Array | None:
    """The root from the Schur vectors of the right half-plane; None unless they span [I; X]."""
    p = len(small.D)
    try:
        _, Z, count = la.schur(small.hamiltonian(), sort="rhp")
        Y = np.linalg.solve(Z[:p, :p].T, Z[p:, :p].T).T
    except np.linalg.LinAlgError:
        return None
    if count != p or not np.isfinite(Y).all():
        return None
    return (Y + Y.T) / 2 if small.symmetric else Y
