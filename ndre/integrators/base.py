"""What an integrator has to do: turn a small dense equation into its flow t ↦ Y(t)."""

from __future__ import annotations

import abc
from collections.abc import Iterator

import numpy as np

from ndre.errors import UnsuitableError
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.registry import Role

#: Memory limit in bytes for a flow's stored steps. Steps that do not fit are computed again.
MAX_STORED_BYTES = 2e8


class Flow(abc.ABC):
    """The solution of a `SmallProblem` on [0, duration].

    Attributes
    ----------
    counts : dict
        Counts of the work, which go into the solution's `stats`. Nothing depends on them.

    Examples
    --------
    An integrator returns a flow. A subclass needs only `values`. Here y' = 1 - y², so y = tanh t.

    >>> import numpy as np
    >>> import ndre
    >>> zero, one = np.zeros((1, 1)), np.ones((1, 1))
    >>> problem = ndre.SmallProblem(A=zero, D=zero, S=-one, Q=one, Y0=zero)
    >>> flow = ndre.Doubling().integrate(problem, 2.0)
    >>> [Y] = flow.values(np.array([0.5]))
    >>> print(f"{Y[0, 0]:.8f} {np.tanh(0.5):.8f}")
    0.46211716 0.46211716
    """

    #: The integrator that made this flow, and can make it again.
    integrator: Integrator
    #: The flow comes from doubling, against which all other flows are measured.
    is_reference = False
    #: Perturbations grow along the flow, or Y shrinks far, so that rounding has to be measured.
    amplifies = False
    #: The number of doublings that it took, which is the measure of its cost.
    doublings: int | None = None
    #: On an infinite interval, the time by which Y has reached its limit.
    settling_time = 0.0
    #: The ends of adaptive steps, which show where Y has features.
    landmarks: Array = np.empty(0)
    #: The time up to which S is truncated to `cut_rank`, which leaves out its rounding errors.
    cut_until = 0.0
    #: The rank that S was given with.
    cut_rank = 0

    def __init__(self, problem: SmallProblem, duration: float) -> None:
        self.problem, self.duration = problem, duration
        self.counts: dict[str, float] = {}
        self.reference: Flow | None = None

    @abc.abstractmethod
    def values(self, times: Array) -> list[Array]:
        """Y at increasing times."""

    def derivatives(self, times: Array, values: list[Array]) -> list[Array]:
        """Y' at the times, given Y there. By default it is the equation's right-hand side."""
        return [self.problem.at(t).rhs(Y) for t, Y in zip(times, values, strict=True)]


class Integrator(abc.ABC):
    """A way to solve a `SmallProblem`. For equal steps, derive from `FixedStep`.

    Attributes
    ----------
    exact : bool
        The integrator claims to have no time-stepping error, so that `rtol` applies to it. That
        error is measured either way, and is part of the solution's estimate.
    takes_varying : bool
        The integrator can solve an equation whose coefficients are ``problem.at(t)``.

    Examples
    --------
    An integrator that calls SciPy, on x' = 1 - x², whose solution is tanh t:

    >>> import numpy as np
    >>> from scipy.integrate import solve_ivp
    >>> import ndre
    >>> class SciPyFlow(ndre.Flow):
    ...     def values(self, times):
    ...         return [self.interpolant(t).reshape(self.problem.Y0.shape) for t in times]
    >>> class SciPy(ndre.Integrator):
    ...     def integrate(self, problem, duration):
    ...         def rhs(t, y):
    ...             return problem.rhs(y.reshape(problem.Y0.shape)).ravel()
    ...         options = {"rtol": 1e-10, "atol": 1e-12, "dense_output": True}
    ...         flow = SciPyFlow(problem, duration)
    ...         flow.interpolant = solve_ivp(rhs, (0, duration), problem.Y0.ravel(), **options).sol
    ...         return flow
    >>> problem = ndre.Problem(A=0, D=0, S=-1, Q=1)
    >>> solution = ndre.solve(problem, (0, 1), method=ndre.Dense(SciPy()), rtol=1e-6)
    >>> print(f"{solution(1).toarray()[0, 0]:.6f} {np.tanh(1):.6f}")
    0.761594 0.761594
    """

    _role = Role.INTEGRATOR
    exact = True
    takes_varying = False

    @property
    def safe(self) -> bool:
        """False if the user allowed steps that lose accuracy, so that rtol does not apply."""
        return True

    def attempts(self, rtol: float) -> Iterator[Integrator]:
        """Ever more accurate forms of this integrator, to be tried until one meets rtol."""
        return iter([self])

    @abc.abstractmethod
    def integrate(self, problem: SmallProblem, duration: float) -> Flow:
        """Solve on [0, duration], or raise a `SolverError`."""


def require_varying(integrator: Integrator) -> None:
    """Refuse an integrator that needs constant coefficients."""
    if not integrator.takes_varying:
        raise UnsuitableError(
            f"{type(integrator).__name__} needs constant coefficients; "
            "use Radau(), which the default method picks for varying ones"
        )


def integrate_with(integrator: Integrator, problem: SmallProblem, duration: float) -> Flow:
    """The integrator's flow on [0, duration], with its `integrator` attribute set."""
    if problem.varies:
        require_varying(integrator)
    flow = integrator.integrate(problem, duration)
    flow.integrator = integrator
    return flow
