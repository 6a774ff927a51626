"""Repeated doubling from one starting value, for as long as no pole can be stepped over."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ndre.errors import ConvergenceError
from ndre.integrators.base import SmallProblem
from ndre.integrators.doubling.flowmap import FlowMap, Split, series_radius
from ndre.linalg.checks import EPS, Array
from ndre.linalg.doubledouble import DoubleDouble, norm, plus_diagonal, rounded, solve
from ndre.linalg.lowrank import frobenius

#: A sum may be this much smaller than its terms, at the price of two digits.
CANCELLATION = 100.0
# A pole needs an eigenvalue 1; this much leaves room for what happens between the times tried.
_SAFE_RADIUS = 0.4
# Growth of E and U by this much, like a J K of this size, costs the other modes three digits.
_MOST_GROWTH = 1e3
# An oscillation that lasts for this share of 1/eps radians may be damped by rounding alone.
_LONGEST_RINGING = 1e-3
# No steady state is awaited for longer than this, in units of the fastest time scale.
_LONGEST_WAIT = 1e24
# The rounding of a vector's coordinates in a basis, in units of eps.
_BASIS_NOISE = 30.0


class Ladder:
    """The maps of the steps h, 2h, 4h, … of the equation centred on `start`.

    `monotone` says that Y can only rise in the semidefinite order, which rules out a pole.

    Attributes
    ----------
    settled : bool
        Y no longer changes after the top step.
    shrank : bool
        The ladder ended because Y fell far below `start`.
    rate_of_growth : float
        Where the ladder ended because the next step overflows, how fast Y grows; otherwise zero.
    growth : float
        The most by which a step amplifies a small change in Y, roughly.
    """

    _keeps_decay = False

    def __init__(self, problem: SmallProblem, start: Any, span: float, monotone: bool) -> None:
        self.start, self.problem, self.monotone = start, problem.centred(start), monotone
        self.h, doublings = _base_step(self._rate(), series_radius(problem), span)
        self.maps = [FlowMap.short_step(self.problem, self.h, self._keeps_decay)]
        self.settled, self.shrank, self.growth = False, False, 1.0
        self.rate_of_growth = 0.0
        self._first_gain, self._start_size = self.maps[0].gain(), norm(start)
        self._begin()
        while len(self.maps) <= doublings and not self.settled and self._climb():
            if span == math.inf:
                self._watch_limit()

    @property
    def length(self) -> float:
        """How far the top step reaches. It is below `span` where doubling on was unsafe."""
        return self.h * 2.0 ** (len(self.maps) - 1)

    def _rate(self) -> float:
        return self.problem.rate

    def _begin(self) -> None:
        self.settled = not self.problem.Q.any()

    def _climb(self) -> bool:
        top = self.maps[-1]
        JK = top.J @ top.K
        if not self._clear_of_poles(rounded(JK)):
            return False
        doubled = top.doubled(JK, self.problem.symmetric)
        gain = doubled.gain()
        before, after = norm(top.K), norm(doubled.K)
        # Where Y grows as E and U do, a restart would only centre on a huge Y.
        if not (gain < 1e60 or after > before / EPS) or not after + norm(doubled.J) < math.inf:
            earlier = norm(self.maps[-2].K) if len(self.maps) > 1 else math.inf
            if not after < math.inf and 0 < earlier < EPS * before:
                self.rate_of_growth = math.log(before / earlier) / (self.length / 2)
            return False
        if not self._accept(doubled, gain):
            return False
        self.maps.append(doubled)
        self.growth = max(self.growth, gain / self._first_gain)
        return True

    def _accept(self, doubled: FlowMap, gain: float) -> bool:
        """Whether Y after this step is accurate. If so, see whether it has settled."""
        if self._start_size:
            self.shrank = CANCELLATION * norm(self.start + doubled.K) < self._start_size
        self.settled = gain < EPS / 16 and not self.shrank
        return not self.shrank

    def _clear_of_poles(self, JK: Array) -> bool:
        """A pole in the second half of the step is an eigenvalue 1 of J(s) K for some s ≤ h.

        The spectral radius sees double poles and pairs of poles, which a determinant's sign
        misses. Shorter steps' J are tried too, as an oscillating J may be small at h by chance.
        """
        if self.monotone:
            # Only rounding gives J K a positive eigenvalue.
            return -_MOST_GROWTH < np.trace(JK) < _SAFE_RADIUS
        K = rounded(self.maps[-1].K)
        if norm(self.maps[-1].J) * frobenius(K) < 0.05:
            return True
        return _radius_below(JK) and all(_radius_below(rounded(m.J) @ K) for m in self.maps[-3:-1])

    def _watch_limit(self) -> None:
        """On an endless interval, tell a limit from a motion that only rounding would end."""
        if len(self.maps) < 3:
            return
        older, old, new = (m.K for m in self.maps[-3:])
        # Modes that nothing excites never decay from E and U.
        self.settled |= self._same(new, old) and self._same(old, older)
        t = self.length
        radians = t * self.problem.rate
        longest = _LONGEST_RINGING / (EPS if self.problem.projected else self.problem.eps)
        if self.settled or 0 < radians < min(longest, _LONGEST_WAIT):
            return
        top = self.maps[-1]
        speed = frobenius(rounded(top.U.full) @ rounded(self.problem.Q) @ rounded(top.E.full))
        too_late = radians > _LONGEST_WAIT or not radians
        # Growth that sets in so late is that of a zero eigenvalue, moved by rounding.
        too_late |= self.problem.projected and top.gain() > _MOST_GROWTH * self._first_gain
        if too_late or t * speed > longest * norm(self.start + new):
            raise ConvergenceError(
                "X(t) has no limit that double precision can resolve: it goes on oscillating or "
                "growing for so long that only rounding could stop it"
            )

    def _same(self, Y: Any, Z: Any) -> bool:
        """Entry by entry, as a faint slow mode changes nothing else for a long time."""
        change, size = np.abs(rounded(Y - Z)), np.abs(rounded(Y))
        if self.problem.extended:
            return bool(change.max() <= 16 * self.problem.eps * size.max())
        if self.problem.projected and frobenius(change) <= _BASIS_NOISE * EPS * frobenius(size):
            return self._only_rounding_drives()
        return bool((change <= EPS * (size + EPS * size.max())).all())

    def _only_rounding_drives(self) -> bool:
        """Whether Y' = (U F)(EᵀG)ᵀ is left with no more of F or G than a projection's rounding."""
        if self.problem.Q_factors is None:
            return self.maps[-1].gain() < 1
        (F, G), top = self.problem.Q_factors, self.maps[-1]
        shares = norm(top.U.full @ F) / frobenius(F), norm(top.E.full.T @ G) / frobenius(G)
        # Eigenvectors round with the stiffness, which is a few dozen times less than this.
        noise = EPS * (_BASIS_NOISE + self.length * self.problem.rate / 1000)
        return min(shares) * max(1, *shares) <= noise

    def end(self) -> Any:
        """Y after the top step."""
        return self.start + self.maps[-1].K

    def values(self, offsets: Array) -> Iterator[Any]:
        """Y at increasing offsets from the start."""
        if (stride := self._stride(offsets)) is not None:
            Z = self._departure(offsets[0])
            yield self.start + Z
            yield from (self.start + Y for Y in stride.repeat(Z, len(offsets) - 1))
            return
        for offset in offsets:
            yield self.start + self._departure(offset)

    def _stride(self, offsets: Array) -> FlowMap | None:
        """The one map that evenly spaced times share."""
        gaps = np.diff(offsets)
        if len(gaps) > 3 and gaps[0] > 0 and np.ptp(gaps) <= 8 * EPS * offsets[-1]:
            stride = self._reaching(float(gaps.mean()))
            if stride.settled or stride.length == gaps.mean():
                return stride.maps[-1]
        return None

    def _reaching(self, span: float) -> "Ladder":
        return Ladder(self.problem, self.problem.Y0, span, self.monotone)

    def _departure(self, offset: float) -> Any:
        steps = list(self._steps(offset))
        Z = steps[0].K if steps else self.problem.Y0
        for step in steps[1:]:
            Z = step(Z)
        return Z

    def _steps(self, offset: float) -> Iterator[FlowMap]:
        """Maps whose lengths add up to `offset`."""
        if offset >= self.length:
            yield self.maps[-1]
            return
        whole = round(offset / self.h)
        if abs(offset - whole * self.h) > 2 * EPS * offset:
            whole = math.floor(offset / self.h)  # a step backwards could meet a pole
            yield FlowMap.short_step(self.problem, offset - whole * self.h)
        while whole:
            lowest = whole & -whole
            yield self.maps[lowest.bit_length() - 1]
            whole -= lowest


class UncentredLadder(Ladder):
    """The flow from L Rᵀ as ``K + U L (I - RᵀJ L)⁻¹ RᵀE``, with the maps of the flow from zero.

    Centring on a start that is far above the answer would cancel the answer's digits.
    """

    _keeps_decay = True

    def __init__(self, problem: SmallProblem, factors: tuple[Any, Any], span: float) -> None:
        L, R = factors
        if problem.extended and not isinstance(L, DoubleDouble):
            L = DoubleDouble(L)
        zero = 0.0 * problem.Y0
        self.first = Split(zero, L, plus_diagonal(0.0 * (R.T @ (problem.S @ L))), R.T)
        self._size = norm(L @ R.T)
        super().__init__(problem, zero, span, problem.pole_free)

    def _rate(self) -> float:
        """The search for poles has to begin before the quadratic term has acted."""
        return self.problem.rate + (0.0 if self.monotone else norm(self.problem.S) * self._size)

    def _reaching(self, span: float) -> Ladder:
        return UncentredLadder(self.problem, (self.first.L, self.first.R.T), span)

    def _begin(self) -> None:
        self._reached = self.maps[0].carry(self.first)

    def _accept(self, doubled: FlowMap, gain: float) -> bool:
        if not gain <= _MOST_GROWTH * self._first_gain:
            return False
        Y = doubled.carry(self.first)
        if not (self.monotone or self._remainder_is_clear(Y)):
            return False
        if gain < EPS / 16 or not self.monotone:
            remainder = Y.remainder()
            if not norm(Y.K) <= CANCELLATION * norm(Y.K + remainder):
                return False
            self.settled = gain < EPS / 16 and norm(remainder) <= EPS / 16 * norm(Y.K)
        self._reached = Y
        return True

    def _remainder_is_clear(self, after: Split) -> bool:
        """G is singular at a pole. It may grow at any pace, but neither shrink fast nor turn."""
        before = self._reached
        for G in [after.G, *(m.carry(before).G for m in self.maps[-3:-1])]:
            change = rounded(solve(before.G, G - before.G))
            if not np.isfinite(change).all():
                return False
            if frobenius(change) > _SAFE_RADIUS:
                z = np.linalg.eigvals(change)
                if not ((np.abs(z) < _SAFE_RADIUS) | (z.real > np.abs(z.imag))).all():
                    return False
        return True

    def end(self) -> Any:
        return self._joined(self._reached)

    def values(self, offsets: Array) -> Iterator[Any]:
        stride, Y = self._stride(offsets), None
        for offset in offsets:
            steps = self._steps(offset) if stride is None or Y is None else [stride]
            Y = self.first if stride is None or Y is None else Y
            for step in steps:
                Y = step.carry(Y)
            yield self._joined(Y)

    def _joined(self, Y: Split) -> Any:
        Z = Y.K + Y.remainder()
        return (Z + Z.T) * 0.5 if self.problem.symmetric else Z


def _base_step(rate: float, radius: float, span: float) -> tuple[float, float]:
    """The first step, and the number of doublings that takes it to `span`."""
    if span == math.inf:
        return radius / (rate or 1.0), math.inf
    doublings = math.ceil(math.log2(max(span * rate / radius, 1.0)))
    return math.ldexp(span, -doublings), doublings


def _radius_below(Z: Array) -> bool:
    """Whether the norm of Z, or of one of its first powers, proves a safe spectral radius."""
    Z = Z / _SAFE_RADIUS
    for _ in range(6):
        size = frobenius(Z)
        if not 1 <= size < 1e100:
            return size < 1
        Z = Z @ Z
    return False
