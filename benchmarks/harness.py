"""Timing, and a figure beside its target."""

import enum
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

import ndre


class Rounds(np.ndarray):
    """A figure from each round of a measurement. It prints as their median."""

    def __format__(self, form: str) -> str:
        return format(median(self), form)


def median(rounds: Any) -> float:
    return float(np.median(np.asarray(rounds)))


class Verdict(enum.StrEnum):
    MET = "met"
    CLOSE = "too close to call"
    MISSED = "MISSED"
    NONE = "–"


class Race(NamedTuple):
    """One problem, solved by ndre and by a peer. `error` is ndre's, against another method."""

    problem: str
    peer: str
    ours: Any
    theirs: Any
    error: float


class Ratio(NamedTuple):
    """A measured figure, or its Rounds, and the bound that it has to keep, if any."""

    case: str
    value: Any
    relation: str = ""
    target: float = np.nan
    detail: str = ""

    @property
    def verdict(self) -> Verdict:
        """Missed if every round misses, and met only by more than half the rounds' range."""
        if not self.relation:
            return Verdict.NONE
        sign = 1 if self.relation == "≤" else -1
        margins = sign * (self.target - np.asarray(self.value))
        if not margins.max() >= 0:
            return Verdict.MISSED
        clear = margins.min() >= 0 and median(margins) >= np.ptp(margins) / 2
        return Verdict.MET if clear else Verdict.CLOSE

    def __str__(self) -> str:
        target = f"{self.relation} {self.target:g}" if self.relation else "–"
        cells = (
            self.case,
            f"{self.value:.3g}",
            spread(self.value),
            target,
            self.verdict,
            self.detail,
        )
        return "| " + " | ".join(cells) + " |"


def spread(rounds: Any) -> str:
    values = np.asarray(rounds)
    return f"{values.min():.3g} to {values.max():.3g}" if values.size > 1 else "–"


def _clear_caches() -> None:
    """All of ndre's, except what it knows of the machine, which is read once like an import."""
    for name, module in list(sys.modules.items()):
        if name.startswith("ndre.") and name != "ndre.linalg.machine":
            for value in vars(module).values():
                if hasattr(value, "cache_clear") and value.__module__ == name:
                    value.cache_clear()


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds of one cold call, and its result."""
    _clear_caches()
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def side_by_side(*works: Callable[[], Any], rounds: int = 3, calls: int = 1) -> list[Any]:
    """The Rounds of each, taken in turns so that a busy spell of the machine hits all alike.

    A round of work that is too short to time once is the median of so many `calls`.
    """
    times = [[[timed(work)[0] for work in works] for _ in range(calls)] for _ in range(rounds)]
    return [each.view(Rounds) for each in np.median(times, axis=1).T]


def fastest(times: Iterable[Any]) -> int:
    """The index of the Rounds with the least median."""
    return int(np.argmin([median(each) for each in times]))


def in_own_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """So that the peak memory is this work's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def qr(n: int, columns: int = 64) -> Callable[[], Any]:
    """One economic QR factorisation of an n×columns matrix."""
    Z = np.random.default_rng(0).standard_normal((n, columns))
    return lambda: la.qr(Z, mode="economic")


def error(X: Any, exact: Any) -> float:
    """The relative Frobenius distance of two arrays, or of two LowRanks."""
    if isinstance(X, ndre.LowRank):
        return float((X - exact).norm() / exact.norm())
    return float(np.linalg.norm(X - exact) / np.linalg.norm(exact))


def worst_gain(gains: Any, exact: Any) -> float:
    """The largest relative error, after the first gain, which is zero."""
    return max(map(error, gains[1:], exact[1:]))
