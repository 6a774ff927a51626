"""Timing, and the printing of a ratio beside its target."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

import ndre


class Ratio(NamedTuple):
    """A measured figure and the bound that it has to keep."""

    case: str
    value: float
    relation: str
    target: float
    detail: str = ""

    @property
    def met(self) -> bool:
        return self.value <= self.target if self.relation == "≤" else self.value >= self.target

    def __str__(self) -> str:
        verdict = "met" if self.met else "MISSED"
        target = f"{self.relation} {self.target:g}"
        return f"| {self.case} | {self.value:.3g} | {target} | {verdict} | {self.detail} |"


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The best of several times, and the last result."""
    best, result = float("inf"), None
    for _ in range(repeats):
        result = None  # frees the last result before the next is made
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def side_by_side(*works: Callable[[], Any], repeats: int = 3) -> list[float]:
    """The best time of each, taken in turns so that a busy spell of the machine hits all alike."""
    rounds = [[timed(work, 1)[0] for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def qr(n: int, columns: int = 64) -> Callable[[], Any]:
    """One economic QR factorisation of an n×columns matrix."""
    Z = np.random.default_rng(0).standard_normal((n, columns))
    return lambda: la.qr(Z, mode="economic")


def error(X: ndre.LowRank, exact: ndre.LowRank) -> float:
    """The relative Frobenius distance."""
    return (X - exact).norm() / exact.norm()
