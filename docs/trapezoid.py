import dataclasses

import numpy as np
import scipy.linalg as la

import ndre


@ndre.register
@dataclasses.dataclass(frozen=True)
class Trapezoid(ndre.FixedStep):
    """The trapezoidal rule, with one Newton iteration a step."""

    step: float = 0.01
    order = 2

    def stepper(self, problem, h):
        A, D, S = problem.A, problem.D, problem.S

        def advance(recent):
            Y = recent[-1]
            left = A - Y @ S + np.eye(len(A)) / h
            right = D - S @ Y + np.eye(len(D)) / h
            return Y + la.solve_sylvester(left, right, 2 * problem.rhs(Y))

        return advance
