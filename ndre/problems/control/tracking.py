"""The feedforward for a reference r, a disturbance w and a terminal target.

They add -2 qᵀx - 2 ρᵀu to the running cost, and so 2 sᵀE x to the cost to go. In the time to go,

    Eᵀ s' = (A - B K)ᵀ s + EᵀX w + Kᵀρ - q,        u = -K x + R⁻¹(ρ - Bᵀs).

X and K do not depend on any of this. They are solved for first, and keep their own digits.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from ndre.accuracy.scales import Gain
from ndre.coefficients.expansion import Expansion
from ndre.coefficients.functions import Varying
from ndre.coefficients.piecewise import joined
from ndre.coefficients.products import product
from ndre.linalg.checks import Array
from ndre.problems.control import loops
from ndre.problems.control.horizon import in_elapsed_time
from ndre.problems.control.loops import Clock, ConstantLoop, VaryingLoop
from ndre.problems.control.matrices import Matrices, column, signal
from ndre.problems.control.plant import Plant
from ndre.problems.control.solved import SolvedPlant
from ndre.solution import Solution

SIGNALS = "reference", "disturbance"


def checked_signals(plant: Plant, reference: Any, disturbance: Any, target: Any) -> Matrices:
    """The three by name, as columns. Any that is None is zero."""
    signals, C = Matrices(plant.horizon), plant.C(plant.matrices.end)
    lengths = plant.n if C is None else len(C), plant.n, plant.n
    given = reference, disturbance, target
    for name, value, length in zip((*SIGNALS, "target"), given, lengths, strict=True):
        value = 0 if value is None else signal(value, name, length)
        signals.add(name, value, functools.partial(column, length=length))
        signals.at(name, signals.end)  # so that a wrong shape is reported before any work
    if signals.varies(["target"]):
        raise ValueError("target is a function; expected the state to aim for at the end")
    if signals["target"].any() and not len(plant.terminal.d):
        raise ValueError("target is given, but nothing weighs it; expected a terminal weight too")
    return signals


class _Terms(NamedTuple):
    """The regular plant's w, ρ and R⁻¹ρ, and the `source` N R⁻¹ρ - q, which is free of X."""

    w: Any
    rho: Any
    direct: Any
    source: Any


class Tracking:
    """The solution s of the adjoint equation, and the feedforward that it gives.

    Its `terms` are columns, or over a finite horizon expansions in the time to go.
    """

    def __init__(self, solved: SolvedPlant, signals: Matrices) -> None:
        self.solved, self.signals = solved, signals
        steady = signals.horizon is None
        self.terms = self._terms_at(0.0) if steady else self._expansions()
        self.solution = self._limit() if steady else self._transient()

    def feedforward(self, t: float) -> Array:
        """R⁻¹(ρ - Bᵀs), as a column."""
        if (horizon := self.signals.horizon) is None:
            s, direct = self.solution.X[0], self.terms.direct
        else:
            s, direct = self.solution(horizon[1] - t), self._terms_at(t).direct
        return direct - self.solved.plant.B_over_R(t).T @ s.toarray()

    @functools.cached_property
    def feedforward_terms(self) -> list[Expansion]:
        """Expansions in the time to go, whose sum is the feedforward over a finite horizon."""
        loop = self.solved.loop()
        assert isinstance(loop, VaryingLoop)
        return [loop.inputs_of(self.solution), self.terms.direct]

    def forcings(self) -> list[Any]:
        """The terms that drive the closed loop: B times the feedforward, and w."""
        if isinstance(loop := self.solved.loop(), VaryingLoop):
            return [*map(loop.through_inputs, self.feedforward_terms), self.terms.w]
        return [self.solved.plant.B(0) @ self.feedforward(0), self.terms.w]

    def reference_breaks(self) -> Array:
        """Times between which the reference is close to a polynomial of moderate degree.

        A part of it that the inputs cannot follow has no effect on the steps of a response.
        """
        clock = Clock(*self.solved.solution.t_span)
        fitted = clock.fit(self.signals["reference"], "reference", self.signals.check("reference"))
        breaks = clock.origin - fitted.profile.breaks
        return np.r_[breaks, (breaks[1:] + breaks[:-1]) / 2]

    def _terms_at(self, t: float) -> _Terms:
        return self._terms(t, *(self.signals.at(name, t) for name in SIGNALS))

    def _terms(self, t: float, r: Array, w: Array) -> _Terms:
        """The terms for these values of the signals. They are linear in r and w."""
        form = self.solved.form
        given, plant, change = form.given, form.plant, form.at(t)
        if (C := given.C(t)) is not None:
            q, rho = C.T @ r, np.zeros((given.m, 1)) if given.D is None else given.D.T @ r
        else:
            q, rho = given.Q(t) @ r, _cross(given, t).T @ r
        if form.constraints is not None:  # x = T z + F B u + F w
            moved = form.feedthrough(t, w) if w.any() else w
            q = q - given.Q(t) @ moved
            rho = rho - _cross(given, t).T @ moved + form.input_feedthrough(t).T @ q
        direct = np.linalg.solve(plant.R(t), rho)
        return _Terms(
            change.forcing(w), rho, direct, _cross(plant, t) @ direct - change.T.forcing(q)
        )

    def _expansions(self) -> _Terms:
        signals, form, clock = self.signals, self.solved.form, Clock(*self.solved.solution.t_span)
        r, w = (clock.fit(signals[name], name, signals.check(name)) for name in SIGNALS)
        if (known := form.constraints) is not None and known.index == 2:
            _require_constant(w.map(lambda part: part[~known.partition.rows]).without_zeros())
        if not form.given.varies():  # the terms are then sums of the same functions as r and w
            pairs = [(Z, 0 * w.parts[0]) for Z in r.parts] + [(0 * r.parts[0], Z) for Z in w.parts]
            values = zip(*(self._terms(clock.origin, *pair) for pair in pairs), strict=True)
            profile = joined([r.profile, w.profile])
            return _Terms(*(Expansion(profile, [*parts]).without_zeros() for parts in values))
        jumps = np.r_[signals.jumps(SIGNALS), form.given.matrices.jumps("ABCQRNE")]
        terms_at = functools.cache(self._terms_at)  # the fits ask for the same times
        functions = (lambda t, k=k: terms_at(t)[k] for k in range(len(_Terms._fields)))
        return _Terms(*(clock.fit(Varying([(1, f)], jumps), "the tracking") for f in functions))

    def _error_control(self) -> Gain:
        """The feedforward as the product whose error the solver is to control."""
        plant, direct = self.solved.plant, self.terms.direct
        inputs = in_elapsed_time(plant, lambda t: -plant.B_over_R(t), "BR")
        offset = functools.cache(lambda to_go: (direct(to_go) if plant.horizon else direct).T)
        return Gain(inputs, np.asarray, offset)

    def _limit(self) -> Solution:
        plant, (w, rho, _, source) = self.solved.plant, self.terms
        loop = self.solved.loop()
        assert isinstance(loop, ConstantLoop)
        pushed = self.solved.X(0) @ (w + plant.B_over_R(0) @ rho)
        forcing = source + (pushed if plant.E is None else plant.E.T @ pushed)
        return loop.adjoint_limit(forcing, self.solved.rtol, self._error_control())

    def _transient(self) -> Solution:
        w, rho, _, source = self.terms
        loop = self.solved.loop([] if w.is_zero else [w])
        assert isinstance(loop, VaryingLoop)
        forcings = [source, *loop.products]
        if not rho.is_zero:
            forcings.append(product(loop.transposed_gain, rho))
        times, gain = np.array([loop.clock.duration]), self._error_control()
        return loops.adjoint(loop, forcings, self._final_value(), times, self.solved.rtol, gain)

    def _final_value(self) -> Array:
        """s at the end of the horizon, which is -terminal · E · target."""
        form, end = self.solved.form, self.signals.end
        (V, d), w = form.given.terminal, self.signals.at("disturbance", end)
        miss = form.given.times_mass(end, self.signals["target"] - form.feedthrough(end, w))
        return -form.at(end).T.coordinates((V * d) @ (V.T @ miss))

    def running_cost(self, t: float, x: Array, u: Array) -> float:
        """The integrand of the cost, for columns x and u in the user's coordinates."""
        given, r = self.solved.form.given, self.signals.at("reference", t)
        if (C := given.C(t)) is None:
            return given.running_cost(t, x - r, u)
        # A sum of squares keeps its digits where the outputs are close to a large reference.
        miss, Du = C @ x - r, 0.0 if given.D is None else given.D @ u
        cross, R = _cross(given, t), given.R(t)
        if given.D is not None:
            cross, R = cross - C.T @ given.D, R - given.D.T @ given.D
        return float(((miss + Du).T @ (miss + Du) + u.T @ (2 * cross.T @ x + R @ u)).item())


def _require_constant(in_constraints: Expansion) -> None:
    if not (in_constraints.is_zero or in_constraints.is_constant):
        raise ValueError(
            "disturbance varies in the constraints of a descriptor system of index 2, so that its "
            "states would follow the derivative; expected zeros there"
        )


def _cross(plant: Plant, t: float) -> Array:
    """N, or zeros."""
    return np.zeros((plant.n, plant.m)) if (N := plant.N(t)) is None else N
