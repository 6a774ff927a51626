"""Sum the Fourier modes, and refine the directions until two results agree."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ndre.accuracy.scales import UNDERFLOW
from ndre.accuracy.verdict import FLOOR_SLACK
from ndre.coefficients.piecewise import Piecewise
from ndre.errors import ConvergenceError, Supercritical
from ndre.linalg.checks import EPS, Array
from ndre.linalg.machine import require_memory, threads_for
from ndre.problems.scattering.graded import Pole, climbed
from ndre.problems.scattering.layers import Critical, Medium, Stack
from ndre.problems.scattering.phase import Mode, fourier_mode
from ndre.problems.scattering.rules import LEAST_TERMS, Rule, fixed_rule, graded_rule

_Result = TypeVar("_Result", bound=tuple[Any, ...])
# Tolerance of the thin start and the steps / rtol; and the factor by which each level tightens it.
_SHARE, _TIGHTER = 0.5, 8.0
# Largest factor by which one level lowers the error. Two that agree better do so by luck.
_BEST_GAIN = 100.0
# In a slab that is thinner than the first, cosines below the second times its thickness graze it.
_THIN, _GRAZES = 1e-3, 1e3
# The cube of the nodes, times the modes, that takes about half a minute.
_MOST_WORK = 1.5e9
# Largest number of nodes, at which the azimuthal mean alone takes seconds.
_MOST_NODES = 450
# Relative distance below which results may differ by rounding alone; and the number of levels
# without progress that shows it.
_LOUDEST_NOISE, _PATIENCE = 1e-9, 3
# Factor by which the first rule shrinks until the second is affordable.
_BACK_OFF = 0.9
# Least scale for an intensity's error / its beam's flux, since an intensity may pass through zero.
_FAINT = 1e-3
# The layers of a ladder, each with two matrices, and the work space.
_MATRICES = 150


class Light(NamedTuple):
    """The first axis is the thickness. The two functions have the azimuth as their second."""

    reflection: Array
    transmission: Array
    plane_albedo: Array
    plane_transmission: Array
    spherical_albedo: Array
    spherical_transmission: Array


@dataclasses.dataclass(frozen=True)
class Setting:
    """`c` is one albedo, or a profile for each of the `depths` that is not zero."""

    c: float | dict[float, Piecewise]
    depths: list[float]
    mu: Array
    beta: Array
    floor: float
    azimuths: Array | None

    def rules(self, n: int | None, rtol: float) -> Iterator[Rule]:
        """Intensities need every term that is above rtol. Fluxes do with far fewer."""
        tails = np.cumsum(np.abs(self.beta[::-1]))[::-1]
        needed = int(np.count_nonzero(tails > rtol)) if len(self.mu) else 0
        thinnest = min(filter(None, self.depths), default=1.0)
        grazed = thinnest < _THIN and (self.mu < _GRAZES * thinnest).any()
        return rules(len(self.beta), n, needed, self.modes, thinnest if grazed else None)

    def modes(self, rule: Rule) -> int:
        """Light along the normal has no azimuth."""
        return rule.terms if self.azimuths is not None and (self.mu < 1).any() else 1

    def light(self, rule: Rule, tol: float) -> Light:
        n, size = len(rule.nodes), len(rule.nodes) + len(self.mu)
        require_memory((_MATRICES + 2 * len(self.depths)) * size**2, f"a slab with {size} cosines")
        mean = fourier_mode(0, self.beta, rule, self.mu)
        stacks, W = self._stacks(mean, tol), mean.W
        angles = np.zeros(1) if self.azimuths is None else self.azimuths
        R, T = (np.repeat(Z, len(angles), axis=1) for Z in _functions(stacks, n))
        small = 0
        for m in range(1, self.modes(rule)):
            parts = _functions(self._stacks(fourier_mode(m, self.beta, rule, self.mu), tol), n)
            factors = 2 * np.cos(m * angles)[:, None, None]
            R, T = R + factors * parts[0], T + factors * parts[1]
            negligible = all(
                (abs(P) <= tol / 10 * abs(Z)).all() for P, Z in zip(parts, (R, T), strict=True)
            )
            if (small := (small + 1) * negligible) > 2:
                break
        back, on = np.array([W @ s.R[:n] for s in stacks]), np.array([s.through for s in stacks])
        return Light(R, T, back[:, n:], on[:, n:], back[:, :n] @ W, on[:, :n] @ W)

    def _stacks(self, mode: Mode, tol: float) -> list[Stack]:
        floor = Stack.floor(mode, self.floor)
        if isinstance(profiles := self.c, dict):
            found = {tau: climbed(mode, floor, c, tol) for tau, c in profiles.items()}
            return [found.get(tau, floor) for tau in self.depths]
        return Medium(mode, profiles, tol).stacks(floor, self.depths)


def _functions(stacks: list[Stack], n: int) -> tuple[Array, Array]:
    R, T = np.array([s.R[n:, n:] for s in stacks]), np.array([s.T[:, n:] for s in stacks])
    return R[:, None], T[:, None]


def solved(setting: Setting, n: int | None, rtol: float) -> tuple[Light, float]:
    """The light, and its largest relative error."""
    try:
        return refined(setting.light, _distance, setting.rules(n, rtol), len(setting.beta), rtol)
    except Pole as pole:
        raise Supercritical(
            f"the slab is supercritical: its lowest {pole.height:.4g} of optical thickness are "
            "critical by themselves",
            pole.height,
        ) from None
    except Critical:
        assert not isinstance(setting.c, dict)
        if setting.c <= 1:
            raise ConvergenceError("the slab is too thick for double precision") from None
        thickness = critical(setting.c, setting.beta, setting.floor, n, max(rtol, _LOUDEST_NOISE))
        raise Supercritical(
            f"the slab is supercritical: at c = {setting.c:.15g} its critical thickness is "
            f"{thickness:.9g}, and tau reaches {max(setting.depths):g}",
            thickness,
        ) from None


def critical(c: float, beta: Array, floor: float, n: int | None, rtol: float) -> float:
    """The thickness at which the mean mode has its first pole."""

    def thickness(rule: Rule, tol: float) -> tuple[float]:
        mode = fourier_mode(0, beta, rule, np.empty(0))
        try:
            return (Medium(mode, c, tol).critical_thickness(Stack.floor(mode, floor)),)
        except Critical:  # the peak alone multiplies, and the next rule has a lower one
            return (math.nan,)

    def distance(new: tuple[float], old: tuple[float]) -> float:
        return abs(new[0] / old[0] - 1)

    return refined(thickness, distance, rules(len(beta), n), len(beta), rtol)[0][0]


def refined(
    work: Callable[[Rule, float], _Result],
    distance: Callable[[_Result, _Result], float],
    rules: Iterator[Rule],
    terms: int,
    rtol: float,
) -> tuple[_Result, float]:
    """The result of `work`, and its distance from that of the level before."""
    old, best, errors, was_critical = None, None, [math.inf], False
    for level, rule in enumerate(rules):
        with threads_for(len(rule.nodes)), np.errstate(all="ignore"):
            try:
                new, was_critical = work(rule, _SHARE * rtol / _TIGHTER**level), False
            except Critical:
                if was_critical:  # a coarse level alone can be wrong about that
                    raise
                old, was_critical = None, True
                continue
            error = math.inf if old is None else max(float(distance(new, old)), EPS)
        if errors[-1] < math.inf:
            error = max(error, errors[-1] / _BEST_GAIN)
        if error <= rtol:
            return new, error
        best = new if error < min(errors) else best
        errors.append(error if error < math.inf else math.inf)
        if min(errors[:-_PATIENCE], default=1) < min(_LOUDEST_NOISE, 2 * min(errors[-_PATIENCE:])):
            break
        old = new
    if best is not None and min(errors) <= FLOOR_SLACK * rtol:
        return best, min(errors)
    sharp = rule.terms < terms and min(errors) > _LOUDEST_NOISE
    cause = "the phase function is too sharp" if sharp else "rounding is too strong"
    raise ConvergenceError(
        f"{cause} for rtol = {rtol:.1e}: about {min(errors):.1e} can be reached, with "
        f"{len(rule.nodes)} nodes; raise rtol" + ", or leave out mu for the fluxes alone" * sharp
    )


def rules(
    terms: int,
    n: int | None,
    needed: int = 0,
    modes: Callable[[Rule], int] = lambda rule: 1,
    thin: float | None = None,
) -> Iterator[Rule]:
    """Ever finer rules for as long as they are affordable, from the `needed` terms if that is."""
    if n is not None:
        return iter([fixed_rule(n, terms)] * (2 * _PATIENCE + 2))

    def is_affordable(rule: Rule) -> bool:
        return len(rule.nodes) <= _MOST_NODES and modes(rule) * len(rule.nodes) ** 3 <= _MOST_WORK

    first = max(min(needed, 2 * _MOST_NODES), LEAST_TERMS)
    while not is_affordable(graded_rule(1, terms, first, thin)):
        first = int(first * _BACK_OFF)
    finer = (graded_rule(level, terms, first, thin) for level in itertools.count())
    return itertools.takewhile(is_affordable, finer)


def _distance(new: Light, old: Light) -> float:
    """The largest relative difference of any number."""
    worst = 0.0
    fluxes = new.plane_albedo, new.plane_transmission
    for k, (ours, theirs) in enumerate(zip(new, old, strict=True)):
        scale = np.abs(ours) + UNDERFLOW
        if k < len(fluxes) and (ours < 0).any():
            scale = np.maximum(scale, _FAINT * fluxes[k][:, None, None])
        worst = np.max(np.abs(ours - theirs) / scale, initial=worst)
    return float(worst)
