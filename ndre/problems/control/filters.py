"""The Kalman–Bucy filter for E x' = A x + G w and y = C x + v.

Its covariance P solves the regulator's equation for the transposed plant, forwards in time:

    E P' Eᵀ = A P Eᵀ + E P Aᵀ - E P CᵀV⁻¹C P Eᵀ + G W Gᵀ.

The gain L = E P CᵀV⁻¹ is that regulator's gain, transposed, and the estimate solves its adjoint
equation E x̂' = (A - L C) x̂ + L y.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ndre.accuracy.verdict import FLOOR_SLACK
from ndre.coefficients.checks import real_coefficient, real_mass_matrix
from ndre.coefficients.expansion import Expansion
from ndre.coefficients.functions import is_function
from ndre.coefficients.products import product
from ndre.errors import AccuracyWarning, ConvergenceError, warn_caller
from ndre.linalg.checks import Array
from ndre.linalg.lowrank import LowRank
from ndre.problems.control import loops, weights
from ndre.problems.control.horizon import checked_horizon
from ndre.problems.control.loops import Clock, VaryingLoop
from ndre.problems.control.matrices import Matrices, column, signal, transposed
from ndre.problems.control.plant import Plant
from ndre.problems.control.solved import SolvedPlant
from ndre.solution import Solution

# Relative error of an estimate up to which it is returned with a warning, and not refused. A wide
# prior amplifies rounding, and its user seldom needs ten digits.
_LARGEST_WARNED_ERROR = 1e-4
# What the words of a regulator's refusals mean for a filter.
_DUAL_WORDS = {
    "no gain can stabilise this plant": "no filter can follow this plant",
    "B cannot reach it": "C does not see it",
    "the cost does not see": "the noise does not drive",
    "a weight in Q or C": "some noise in W or G",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class KalmanFilter:
    """The estimator E x̂' = A x̂ + L(t) (y - C x̂). `kalman` makes one.

    Attributes
    ----------
    solution : Solution
        The covariance of the differential states, with its error estimate.
    t_span : (float, float) or None
        None for the steady filter.

    Examples
    --------
    A constant that is measured in noise of intensity 1, with a prior variance of 1, has the
    variance 1/(1 + t). If y stays at 3, the estimate from zero is 3t/(1 + t):

    >>> import ndre
    >>> estimator = ndre.problems.kalman(0, 1, W=0, V=1, prior=1, t_span=(0, 4))
    >>> print(f"{estimator.covariance(4)[0, 0]:.6f} {estimator.estimate(3, 0, [4])[0, 0]:.6f}")
    0.200000 2.400000
    """

    solution: Solution
    t_span: tuple[float, float] | None
    _solved: SolvedPlant

    def covariance(self, t: Any = None) -> LowRank:
        """P(t), the covariance of the estimate's error. A steady filter needs no t.

        Noise that drives an algebraic state directly has no finite variance, and is left out.
        """
        if np.ndim(t):
            raise ValueError(f"t has shape {np.shape(t)}; expected one time")
        solved, (t,) = self._solved, self._solved.horizon.checked_times(t)
        P, change = solved.X(t), solved.form.at(t).T
        if solved.form.constraints is None:
            return P
        V = change.states(P.V)
        return LowRank.from_core(V, P.Y, V if P.W is P.V else change.states(P.W))

    def gain(self, t: Any = None) -> Array:
        """L(t), of shape (n, q). For a vector of times, time is one more axis, the first."""
        return self._solved.gain(t).swapaxes(-1, -2)

    def estimate(self, y: Any, x0: Any, t_eval: Any) -> Array:
        """x̂, with a row for each of the increasing times `t_eval`.

        Parameters
        ----------
        y : function of t, Varying, or (times, values)
            The measurements. `values` has a row for each time, and is interpolated linearly;
            `Varying.from_samples` gives other interpolations.
        x0 : vector
            The estimate at the start of `t_span`, or for a steady filter at t = 0.
        """
        solved, given, start = self._solved, self._solved.form.given, self._solved.horizon.limits[0]
        z0 = solved.regular_state(start, column(x0, "x0", given.n), [np.zeros((given.n, 1))])
        times, y = solved.horizon.checked_outputs(t_eval), signal(y, "y", given.m)
        if times[-1] == start:
            states = [z0] * len(times)
        else:
            check = functools.partial(column, length=given.m)
            forcings = self._times_gain(Clock(start, times[-1]).fit(y, "y", check))
            found = loops.adjoint(
                solved.loop(), forcings, z0, times - start, solved.rtol, None, "return"
            )
            states = [X.toarray() for X in _accepted(found, solved.rtol).X]
        if solved.form.constraints is not None:
            states = [solved.form.at(t).T.states(z) for t, z in zip(times, states, strict=True)]
        return np.hstack(states).T

    def _times_gain(self, y: Expansion) -> list[Expansion]:
        """Terms that add up to L y, in the regular coordinates."""
        plant, loop = self._solved.plant, self._solved.loop()
        if not isinstance(loop, VaryingLoop):
            return [y.map(self._solved.gains(np.zeros(1))[0].T.__matmul__)]
        gains = [loop.transposed_gain]
        if plant.has_cross_term:
            gains.append(loop.clock.fit(plant.matrices.term("NR", plant.N_over_R), "the gain"))
        end = min(y.profile.breaks[-1], loop.clock.duration)
        return [product(L._replace(profile=L.profile.between(0.0, end)), y) for L in gains]

    def __repr__(self) -> str:
        given, limits = self._solved.form.given, self._solved.horizon.limits
        return f"<KalmanFilter of {given.n} states and {given.m} measurements on {limits}>"


def _accepted(found: Solution, rtol: float) -> Solution:
    """The estimate; with a warning if it has missed rtol at an output, but is still of use.

    Just after a wide prior, rounding moves the estimate by far more than it does later. Only the
    outputs are returned, so only they are judged.
    """
    if found.converged:
        return found
    error = found.errors.max() if found.X and found.status != "blow_up" else math.inf
    if not error <= _LARGEST_WARNED_ERROR:
        raise ConvergenceError(f"the estimate failed; a larger rtol may help. {found.message}")
    if error > FLOOR_SLACK * rtol:
        warn_caller(f"this estimate has a relative error of up to {error:.0e}", AccuracyWarning)
    return found


def kalman(
    A: Any,
    C: Any,
    W: Any,
    V: Any,
    *,
    G: Any = None,
    E: Any = None,
    prior: Any = 0,
    t_span: Any = None,
    rtol: float = 1e-10,
) -> KalmanFilter:
    """The Kalman–Bucy filter for ``E x' = A x + G w`` and ``y = C x + v``.

    On a finite interval all but `prior` may be functions of t, or `Varying`. A number for W, V or
    `prior` is that multiple of the identity.

    Parameters
    ----------
    A, C : matrices of the shapes (n, n) and (q, n)
    W, V : matrices
        The intensities of the independent white noises w and v. V is positive definite.
    G : matrix with n rows, optional
        By default the identity. A large plant needs G W Gᵀ of low rank.
    E : matrix, optional
        It may be singular or vary, as for `regulator`.
    prior : matrix or LowRank
        The covariance at the start of `t_span`.
    t_span : (float, float), optional
        Without it the filter is steady, and its error decays.

    Raises
    ------
    ConvergenceError
        If there is no steady filter, with the mode that is to blame; or if `rtol` was not met.

    Examples
    --------
    The position of a double integrator is measured, and noise drives its velocity:

    >>> import ndre
    >>> estimator = ndre.problems.kalman([[0, 1], [0, 0]], [1, 0], W=1, V=1, G=[0, 1])
    >>> print(*(f"{k:.6f}" for k in estimator.gain()[:, 0]))
    1.414214 1.000000
    """
    if hasattr(A, "dt"):
        raise ValueError(f"A is a {type(A).__name__}; expected its matrices A and C")
    has_prior = not (prior is None or (np.isscalar(prior) and prior == 0))
    horizon = checked_horizon(t_span, prior=prior if has_prior else None)
    plant = _transposed_plant(A, C, W, V, G, E, prior if has_prior else 0, horizon)
    try:
        solved = SolvedPlant.of(plant, rtol)
    except ConvergenceError as error:
        message = functools.reduce(
            lambda text, pair: text.replace(*pair), _DUAL_WORDS.items(), str(error)
        )
        raise type(error)(message, error.solution) from None
    return KalmanFilter(solved.form.in_given_states(solved.solution), horizon, solved)


def _transposed_plant(
    A: Any, C: Any, W: Any, V: Any, G: Any, E: Any, prior: Any, horizon: tuple[float, float] | None
) -> Plant:
    """The plant whose regulator is the filter. The arguments are checked by their own names."""
    given = Matrices(horizon)

    def add(name: str, value: Any, check: Any) -> Any:
        given.add(name, value, check)
        return given.at(name, given.end)

    n = add("A", A, real_coefficient).shape[0]
    outputs = len(add("C", C, lambda C, name: weights.varying_outputs(C, n, name)))
    add("V", V, lambda V, name: weights.definite_weight(V, outputs, name))
    add("E", E, lambda E, name: real_mass_matrix(E, n, name))
    first_G = add("G", G, lambda G, name: G if G is None else weights.thin_matrix(G, n, name, 0))
    noises = n if first_G is None else first_G.shape[1]
    add("W", W, lambda W, name: weights.covariance(W, noises, name))
    if is_function(prior):
        raise ValueError("prior is a function; expected the covariance at the start")

    def noise(t: float) -> LowRank:
        (Z, d), G = given.at("W", t), given.at("G", t)
        return weights.FactoredWeight(Z if G is None else G @ Z, d).matrix()

    return Plant(
        transposed(A),
        given.term("C", lambda t: given.at("C", t).T),
        Q=given.term("GW", noise),
        R=given.term("V", functools.partial(given.at, "V")),
        E=None if E is None else given.term("E", lambda t: given.at("E", t).T),
        terminal=weights.covariance(prior, n, "prior").matrix(),
        horizon=horizon,
        forwards=True,
    )
