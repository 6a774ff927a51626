"""A user's file with a space, an integrator that is no dataclass, and a kind of problem."""

import dataclasses
import math

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import ndre


@ndre.register
@dataclasses.dataclass(frozen=True)
class ShiftInvert(ndre.Space):
    shift: float = 1.0

    def basis(self, operator, start, horizon=math.inf):
        return ShiftInvertBasis(operator, start, self.shift)


class ShiftInvertBasis(ndre.Basis):
    def __init__(self, operator, start, shift):
        super().__init__(operator)
        self.solve = operator.solver(shift)
        self.continue_from(start)

    def extend(self, remaining):
        self.append(self.solve(self.V[:, self.last_block :]))


@ndre.register(name="RungeKutta")
class Adaptive(ndre.Integrator):
    def __init__(self, tol=1e-13):
        self.tol = tol

    def integrate(self, problem, duration):
        return AdaptiveFlow(problem, duration, self.tol)


class AdaptiveFlow(ndre.Flow):
    def __init__(self, problem, duration, tol):
        super().__init__(problem, duration)

        def rhs(t, y):
            return problem.rhs(y.reshape(problem.Y0.shape)).ravel()

        options = {"rtol": tol, "atol": tol / 1000, "dense_output": True}
        self.run = solve_ivp(rhs, (0, duration), problem.Y0.ravel(), "DOP853", **options)

    def values(self, times):
        return [self.run.sol(t).reshape(self.problem.Y0.shape) for t in times]


@ndre.register
class Decay(ndre.Problem):
    """xᵢ' = 1 - rate·i·xᵢ."""

    def __init__(self, n, rate=1.0):
        self.rates = rate * np.arange(1.0, n + 1)
        super().__init__(sp.diags_array(self.rates), 0, 0, np.ones(n))

    def exact(self, t):
        return (-np.expm1(-self.rates * t) / self.rates)[:, None]
