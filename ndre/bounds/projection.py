"""The perturbed equation that a projection solves, and the bound on its error.

These are the paper's Theorems 3.2 and 3.3, equations (3.7) to (3.22):

    ‖X - Xₘ‖₂ ≤ 2a₁ / (1 + √(1 - 4a₀a₁))   if   a₀a₁ ≤ 1/4.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.linalg as la

from ndre.integrators.base import Flow
from ndre.linalg.checks import Array, refuse_complex, whole_number
from ndre.linalg.compress import as_lowrank
from ndre.linalg.lowrank import LowRank, triangular_factor
from ndre.linalg.machine import require_memory
from ndre.linalg.user_operators import as_operator
from ndre.problem import Problem, require_constant, require_real
from ndre.solution import Solution
from ndre.trajectory import Trajectory

# Number of full matrices in memory at once: A, D, a closed loop, its symmetric part, LAPACK's copy.
_FULL_MATRICES = 5.0
# Cap on an exponent, so that its exponential does not overflow.
_MAX_EXPONENT = 300.0
# Cap on ν and κ, so that the products in a₀a₁ stay finite.
_MAX_GROWTH = 1e150


def perturbations(problem: Problem, solution: Solution) -> tuple[LowRank, LowRank]:
    """Δᴬ and Δᴰ of the paper's Theorem 3.2, for an untruncated solution from `Projection`.

    With them ``Xₘ' = -(A - Δᴬ) Xₘ - Xₘ (D - Δᴰ) + Xₘ S Xₘ + Q``. They are
    Δᴬ = (I - VVᵀ) A VVᵀ = V_{m+1} T_{m+1,m} Vₘᵀ, and Δᴰ = WWᵀ D (I - WWᵀ).

    Examples
    --------
    Without Δᴬ and Δᴰ the projected solution leaves a residual; with them it leaves none.

    >>> import numpy as np
    >>> import ndre
    >>> problem = ndre.problems.transport(40, 0.5, 0.5)
    >>> method = ndre.Projection(ndre.ExtendedKrylov(), ndre.Doubling(), "residual", check_every=1)
    >>> solution = ndre.solve(problem, (0, 1), method=method, rtol=1e-2)
    >>> dA, dD = (Z.toarray() for Z in ndre.bounds.perturbations(problem, solution))
    >>> A, D, S, Q = (Z.toarray() for Z in (problem.A, problem.D, problem.S, problem.Q))
    >>> X, X_dot = solution.X[-1].toarray(), solution.X_dot[-1].toarray()
    >>> residual = X_dot + A @ X + X @ D - X @ S @ X - Q
    >>> print(np.allclose(residual, 0), np.allclose(residual - dA @ X - X @ dD, 0))
    False True
    """
    require_constant(problem, "the paper's theory")
    require_real(problem)
    if problem.has_mass:
        raise ValueError("problem has mass matrices, which the paper's theory does not cover")
    small = _flow(problem, solution).problem
    X, (t0, t1) = solution.X[-1], solution.t_span

    def perturbation(operator: Any, V: Array, T: Array) -> LowRank:
        AV = operator @ V
        if X.orthonormal:
            return LowRank.from_core(AV - V @ (V.T @ AV), None, V)
        # The bases are orthonormal in other units, in which the projection was made.
        Q, R = np.linalg.qr(V)
        residual = AV - V @ T * np.sign(t1 - t0)
        return LowRank.from_core(la.solve_triangular(R, residual.T, trans="T").T, None, Q)

    A, Dt = as_operator(problem.A, "A"), as_operator(problem.D, "D").T
    return perturbation(A, X.V, small.A), perturbation(Dt, X.W, small.D.T).T


@dataclasses.dataclass(frozen=True)
class ErrorBound:
    """The paper's Theorem 3.3: ‖X(t) - Xₘ(t)‖₂ ≤ `bound` on the whole interval.

    It holds if ``a0 * a1 <= 1/4``. If not, `applies` is False and `bound` is infinite.

    Attributes
    ----------
    nu, kappa : float
        Bounds on how much the linearised equation amplifies a residual, and an initial error.
    a0 : float
        ν‖S‖, the weight of the quadratic term.
    a1 : float
        The bound on the error to first order.

    Examples
    --------
    >>> import ndre
    >>> print(ndre.bounds.ErrorBound(nu=1.0, kappa=1.0, a0=2.0, a1=0.08))
    the error is at most 0.1 in the 2-norm
    >>> print(ndre.bounds.ErrorBound(nu=1.0, kappa=1.0, a0=2.0, a1=0.5))
    the bound does not apply: a₀a₁ = 1 exceeds 1/4
    """

    nu: float
    kappa: float
    a0: float
    a1: float

    @property
    def applies(self) -> bool:
        return self.a0 * self.a1 <= 0.25

    @property
    def bound(self) -> float:
        if not self.applies:
            return math.inf
        return 2 * self.a1 / (1 + math.sqrt(1 - 4 * self.a0 * self.a1))

    def __str__(self) -> str:
        if self.applies:
            return f"the error is at most {self.bound:.3g} in the 2-norm"
        return f"the bound does not apply: a₀a₁ = {self.a0 * self.a1:.3g} exceeds 1/4"


def error_bound(
    problem: Problem, solution: Solution, form: str = "residual", samples: int = 32
) -> ErrorBound:
    """The nonlocal bound, with ν and κ from the logarithmic norms of -(A - XₘS) and -(D - SXₘ).

    Maxima and integrals over time are taken on a grid, so it is not a proof. Each of its points
    costs an eigenvalue of full matrices of orders n and p.

    Parameters
    ----------
    problem : Problem
    solution : Solution
        From `Projection` with `Doubling` or `DavisonMaki`, forwards in time.
    form : {"residual", "printed"}
        What drives the error: max‖Rₘ(t)‖, or the paper's larger ‖Xₘ‖(‖Δᴬ‖ + ‖Δᴰ‖).
    samples : int
        The number of equal parts of the interval. The first part is also halved repeatedly, down
        to the fastest time scale.

    Examples
    --------
    >>> import ndre
    >>> problem = ndre.problems.transport(40, 0.5, 0.5)
    >>> method = ndre.Projection(ndre.ExtendedKrylov(), ndre.Doubling(), "residual", check_every=1)
    >>> solution = ndre.solve(problem, (0, 1), method=method, rtol=1e-2)
    >>> result = ndre.bounds.error_bound(problem, solution)
    >>> exact = ndre.solve(problem, (0, 1), method=ndre.Dense())
    >>> error = (solution(1) - exact(1)).singular_values()[0]
    >>> print(result.applies, error < result.bound)
    True True
    """
    if form not in ("residual", "printed"):
        raise ValueError(f"form is {form!r}; expected 'residual' or 'printed'")
    DA, DD = perturbations(problem, solution)
    (t0, t1), flow = solution.t_span, _flow(problem, solution)
    if t1 < t0 or not flow.integrator.exact:
        raise ValueError("solution has time-stepping error or runs backwards; use Doubling()")
    require_memory(_FULL_MATRICES * max(problem.shape) ** 2, "the logarithmic norms")
    first = (t1 - t0) / whole_number(samples, "samples")
    halvings = math.ceil(math.log2(max(first * flow.problem.rate, 2)))
    times = np.r_[0, first * 0.5 ** np.arange(halvings, 0, -1), first * np.arange(1, samples + 1)]
    path = [solution(min(t0 + t, t1)) for t in times]
    nu, kappa = _nu_and_kappa(times, _log_norms(problem, path))
    RA, RD = triangular_factor(DA.V), triangular_factor(DD.W)
    X = path[0]
    left, right = (np.eye(Z.shape[1]) if X.orthonormal else np.linalg.qr(Z)[1] for Z in (X.V, X.W))
    cores = [left @ X.Y @ right.T for X in path]
    if form == "printed":
        forcing = max(la.norm(Y, 2) for Y in cores) * (la.norm(RA, 2) + la.norm(RD, 2))
    else:
        forcing = max(max(la.norm(RA @ Y, 2), la.norm(Y @ RD.T, 2)) for Y in cores)
    a1 = nu * forcing + kappa * _spectral_norm(path[0] - problem.X0)
    return ErrorBound(nu, kappa, nu * _spectral_norm(as_lowrank(problem.S, "S")), float(a1))


def _flow(problem: Problem, solution: Solution) -> Flow:
    """The flow of the projected equation behind a solution. Raises ValueError if there is none."""
    for X in solution.X[-1:]:
        refuse_complex(X, "solution")
    if not isinstance(solution.trajectory, Trajectory) or solution.X[-1].shape != problem.shape:
        raise ValueError("solution has no bases for this problem; expected one from Projection")
    return solution.trajectory.flow


def _spectral_norm(X: LowRank) -> float:
    return float(X.singular_values()[0]) if X.rank else 0.0


def _log_norms(problem: Problem, path: list[LowRank]) -> Array:
    """For each X of the path, the sum of the logarithmic norms of -(A - XS) and -(D - SX)."""
    A, D = (as_operator(Z, "A").toarray() for Z in (problem.A, problem.D))

    def log_norm(P: Array) -> float:
        return float(la.eigvalsh(P + P.T, subset_by_index=[len(P) - 1] * 2)[0] / 2)

    S = problem.S
    return np.array(
        [log_norm(X.left @ (S.T @ X.W).T - A) + log_norm((S @ X.left) @ X.W.T - D) for X in path]
    )


def _nu_and_kappa(times: Array, rates: Array) -> tuple[float, float]:
    """ν and κ: the maxima of ∫₀ᵗ exp(∫_τᵗ λ) dτ and of exp(∫₀ᵗ λ).

    λ has the values `rates` at the `times`. Between two times it is taken as the larger of them.
    """
    integral, growth, nu, kappa = 0.0, 1.0, 0.0, 1.0
    for h, rate in zip(np.diff(times), np.maximum(rates[1:], rates[:-1]), strict=True):
        x = min(h * rate, _MAX_EXPONENT)
        integral = min(integral * math.exp(x) + h * (math.expm1(x) / x if x else 1.0), _MAX_GROWTH)
        growth = min(growth * math.exp(x), _MAX_GROWTH)
        nu, kappa = max(nu, integral), max(kappa, growth)
    return float(nu), float(kappa)
