"""The flow from a start L Rᵀ that may be far above the answer,

    Y = K + U L (I - RᵀJ L)⁻¹ RᵀE,

with the maps of the flow from zero. Centring on such a start would cancel the answer's digits.
"""

from collections.abc import Iterator
from typing import Any

from ndre.integrators.doubling.flowmap import MOST_GROWTH, FlowMap, Split
from ndre.integrators.doubling.poles import remainder_is_clear
from ndre.integrators.doubling.sequence import CANCELLATION, NEGLIGIBLE, DoublingSequence
from ndre.integrators.small import SmallProblem
from ndre.linalg.checks import Array
from ndre.linalg.doubledouble import DoubleDouble, norm, plus_diagonal


class UncentredSequence(DoublingSequence):
    """A ladder from zero, which carries the start along in a Split."""

    _keeps_decay = True

    def __init__(self, problem: SmallProblem, factors: tuple[Any, Any], span: float) -> None:
        L, R = factors
        if problem.extended and not isinstance(L, DoubleDouble):
            L = DoubleDouble(L)
        zero = 0.0 * problem.Y0
        self.first = Split(zero, L, plus_diagonal(0.0 * (R.T @ (problem.S @ L))), R.T)
        self._size, self._can_have_pole = norm(L @ R.T), problem.structure.can_have_pole
        super().__init__(problem, zero, span, problem.structure.rises_from_zero)

    def _rate(self) -> float:
        """The search for poles has to begin before the quadratic term has acted."""
        quadratic = norm(self.problem.S) * self._size if self._can_have_pole else 0.0
        return self.problem.rate + quadratic

    def _reaching(self, span: float) -> DoublingSequence:
        return UncentredSequence(self.problem, (self.first.L, self.first.R.T), span)

    def _begin(self) -> None:
        self._reached = self.maps[0].carry(self.first)

    def _accept(self, doubled: FlowMap, gain: float) -> bool:
        if not gain <= MOST_GROWTH * self._first_gain:
            return False
        Y = doubled.carry(self.first)
        if self._can_have_pole and not remainder_is_clear(self.maps, self._reached, Y):
            return False
        # Two semidefinite parts cannot cancel.
        if gain < NEGLIGIBLE or not self.monotone:
            remainder = Y.remainder()
            if not norm(Y.K) <= CANCELLATION * norm(Y.K + remainder):
                return False
            self.settled = gain < NEGLIGIBLE and norm(remainder) <= NEGLIGIBLE * norm(Y.K)
        self._reached = Y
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
