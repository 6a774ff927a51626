"""The routes for a regulator's limit, and for the root with which A - X S and D - S X are stable.

The limit from zero is that stabilising root, unless the cost does not see a mode that grows.
The cost *sees* a mode if that mode is observable through Q. The module `hautus` finds the unseen
modes, and `mirror` then gives the root. `schur` is the last resort, and also serves where X(t) has
no limit.
"""

from ndre.answer import Answer, Solve
from ndre.errors import StabilityWarning, warn_caller
from ndre.logs import logger
from ndre.problem import claimed_structure
from ndre.steady.hautus import HautusTest
from ndre.steady.mirror import mirrored
from ndre.steady.schur import by_schur
from ndre.steady.stability import Eigenvalue, Stability, closed_loop
from ndre.task import Task

# Order up to which the Schur method takes about a minute, and so is tried if nothing else has
# worked.
_LARGEST_SCHUR = 1000


def regulator_limit(task: Task, rest: Solve) -> Answer | None:
    """A regulator's limit from zero, with a warning if its gain does not stabilise."""
    if (hautus := HautusTest.of(task.problem)) is None:
        return None
    logger.info("route: the limit from zero; the plant is %s", hautus.system.stability)
    for value in hautus.uncontrollable():
        if hautus.adds_to_the_cost(value):
            return Answer().refuse(f"X(t) has no limit: {_uncontrollable(value)}")
    if (answer := rest(task)).failed:
        if weak := hautus.weakly_observed():
            answer.message += (
                f". The cost hardly sees the growing mode at {weak[0]}; "
                "steady_state(stabilising=True) does not depend on that"
            )
        return answer
    # The eigenvalues that this gain leaves unstable are among the plant's own.
    loop = closed_loop(task.problem, answer.X[0]) if hautus.unstable else hautus.system.stability
    _record(answer, loop)
    if loop.eigenvalues:
        warn_caller(
            f"this gain does not stabilise: the closed loop is {loop}, which the cost does not "
            "see; steady_state(stabilising=True) and problems.regulator seek one that does",
            StabilityWarning,
        )
    return answer


def stabilising_root(task: Task, rest: Solve) -> Answer:
    """The stabilising root, or a refusal that says why there is none."""
    logger.info("route: the stabilising root")
    order, hautus = max(task.problem.shape), HautusTest.of(task.problem, thorough=True)
    if hautus is not None and (reason := _why_there_is_no_root(hautus)):
        return Answer().refuse(reason)
    if hautus is None or not hautus.weakly_observed():
        answer = _checked(task, rest(task), _stays_stable(task, hautus))
    else:
        answer = _checked(task, mirrored(task, rest, hautus.system.scaling))
    if answer.failed and order <= _LARGEST_SCHUR:
        other = _checked(task, by_schur(task))
        answer = answer if other.failed and answer.X else other
    return _with_warning(answer)


def _why_there_is_no_root(hautus: HautusTest) -> str | None:
    for value in hautus.uncontrollable():
        return f"no gain can stabilise this plant: {_uncontrollable(value)}"
    for value in hautus.unobservable_on_the_axis():
        return (
            f"there is no stabilising solution: the cost does not see the mode at {value}, "
            "which neither grows nor decays; give it a weight in Q or C"
        )
    return None


def _stays_stable(task: Task, hautus: HautusTest | None) -> bool:
    """Whether the plant is stable, and the weights semidefinite. The closed loop is then too."""
    semidefinite = claimed_structure(task.problem).has_one_stable_root
    return semidefinite and hautus is not None and bool(hautus.system.stability.stable)


def _checked(task: Task, answer: Answer, is_stable: bool = False) -> Answer:
    """The answer, refused if its closed loop is unstable."""
    if not answer.failed:
        loop = (
            Stability([], True)
            if is_stable
            else closed_loop(task.problem, answer.X[0], thorough=True)
        )
        _record(answer, loop)
        if loop.eigenvalues:
            answer.refuse(f"no stabilising solution was found: the closed loop stays {loop}")
    return answer


def _with_warning(answer: Answer) -> Answer:
    """The answer, after a warning if its stability could not be settled."""
    if not answer.failed and "stable" not in answer.stats:
        warn_caller(
            "the closed loop shows no unstable eigenvalue, but it has too many lightly damped "
            "ones, or A has no solve, so that its stability could not be confirmed",
            StabilityWarning,
        )
    return answer


def _record(answer: Answer, loop: Stability) -> None:
    if loop.stable is not None:
        answer.stats["stable"] = loop.stable


def _uncontrollable(value: Eigenvalue) -> str:
    return f"the mode at {value} does not decay, and B cannot reach it, to within rounding"
