"""The flow from an initial value L Rᵀ that may be far larger than the later Y,

    Y = K + U L (I - RᵀJ L)⁻¹ RᵀE,

with the maps of the flow from zero. Centring on such a value would cancel the digits of Y.
"""

from collections.abc import Iterator
from typing import Any

from ndre.integrators.doubling.flowmap import MAX_GROWTH, FlowMap, Split
from ndre.integrators.doubling.poles import remainder_is_clear
from ndre.integrators.doubling.sequence import MAX_CANCELLATION, NEGLIGIBLE, DoublingSequence
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.doubledouble import DoubleDouble, norm, plus_diagonal


class UncentredSequence(DoublingSequence):
    """The doublings of the flow from zero, with the initial value carried along in a Split."""

    _keeps_decay = True

    def __init__(self, problem: SmallProblem, factors: tuple[Any, Any], span: float) -> None:
        L, R = factors
        if problem.extended and not isinstance(L, DoubleDouble):
            L = DoubleDouble(L)
        zero = 0.0 * problem.Y0
        identity = plus_diagonal(0.0 * (R.T @ (problem.S @ L)))  # in the working precision
        self.initial = Split(zero, L, identity, R.T)
        self._initial_norm, self._can_have_pole = norm(L @ R.T), problem.structure.can_have_pole
        super().__init__(problem, zero, span, problem.structure.rises_from_zero)

    def _rate(self) -> float:
        """The rate, plus the quadratic term's if Y can blow up, so the first step has no pole."""
        quadratic = norm(self.problem.S) * self._initial_norm if self._can_have_pole else 0.0
        return self.problem.rate + quadratic

    def _with_span(self, span: float) -> DoublingSequence:
        return UncentredSequence(self.problem, (self.initial.L, self.initial.R.T), span)

    def _begin(self) -> None:
        self._reached = self.maps[0].carry(self.initial)

    def _accept(self, doubled: FlowMap, gain: float) -> bool:
        if not gain <= MAX_GROWTH * self._first_gain:
            return False
        Y = doubled.carry(self.initial)
        if self._can_have_pole and not remainder_is_clear(self.maps, self._reached, Y):
            return False
        # Two semidefinite parts cannot cancel.
        if gain < NEGLIGIBLE or not self.monotone:
            remainder = Y.remainder()
            if not norm(Y.K) <= MAX_CANCELLATION * norm(Y.K + remainder):
                return False
            self.settled = gain < NEGLIGIBLE and norm(remainder) <= NEGLIGIBLE * norm(Y.K)
        self._reached = Y
        return True

    def end(self) -> Any:
        return self._joined(self._reached)

    def values(self, offsets: Array) -> Iterator[Any]:
        gap_map, Y = self._map_for_equal_gaps(offsets), None
        for offset in offsets:
            if gap_map is None or Y is None:
                Y = self.initial
                for step in self._steps(offset):
                    Y = step.carry(Y)
            else:
                Y = gap_map.carry(Y)
            yield self._joined(Y)

    def _joined(self, Y: Split) -> Any:
        """Y as one matrix."""
        Z = Y.K + Y.remainder()
        return (Z + Z.T) * 0.5 if self.problem.symmetric else Z
