"""A slab's reflection and transmission as sums of Fourier modes, and its critical thickness."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ndre.accuracy.scales import UNDERFLOW
from ndre.coefficients.piecewise import Piecewise
from ndre.errors import ConvergenceError, Supercritical
from ndre.linalg.checks import Array
from ndre.linalg.machine import require_memory
from ndre.problems.scattering.graded import CriticalAtHeight, graded_stack
from ndre.problems.scattering.layers import Critical, Medium, Stack
from ndre.problems.scattering.phase import Mode, fourier_mode
from ndre.problems.scattering.refinement import MAX_ROUNDING_ERROR, refined, rule_sequence
from ndre.problems.scattering.rules import Rule

# Optical thickness below which a slab needs a rule of its own for grazing light.
_THIN_SLAB = 1e-3
# Cosine / thickness below which light grazes a thin slab.
_GRAZING_RATIO = 1e3
# Least scale for an intensity's error / its beam's flux, since an intensity may pass through zero.
_MIN_INTENSITY_SCALE = 1e-3
# Number of full matrices that are held at once: two for each doubled layer, and the work space.
_MATRICES_IN_MEMORY = 150
# tol / the relative size of a negligible Fourier mode. It leaves room for the modes left out.
_NEGLIGIBLE_MODE_MARGIN = 10
# Number of negligible Fourier modes in a row that ends the sum. One may be small by chance.
_NEGLIGIBLE_MODES = 3


class Light(NamedTuple):
    """The arrays of a `Slab`, for one albedo.

    The first axis is the thickness. `reflection` and `transmission` have the azimuth as the second.
    """

    reflection: Array
    transmission: Array
    plane_albedo: Array
    plane_transmission: Array
    spherical_albedo: Array
    spherical_transmission: Array


@dataclasses.dataclass(frozen=True)
class SlabProblem:
    """The checked arguments of `slab`, for one albedo.

    `c` is a number, or a profile for each of the optical thicknesses in `depths` that is not zero.
    `beta` has the phase function's Legendre coefficients.
    """

    c: float | dict[float, Piecewise]
    depths: list[float]
    mu: Array
    beta: Array
    floor: float
    azimuths: Array | None

    def rules(self, n: int | None, rtol: float) -> Iterator[Rule]:
        """The quadrature rules to try in turn."""
        # Intensities need every Legendre term that is above rtol. Fluxes need far fewer.
        tails = np.cumsum(np.abs(self.beta[::-1]))[::-1]
        needed = int(np.count_nonzero(tails > rtol)) if len(self.mu) else 0
        thinnest = min(filter(None, self.depths), default=1.0)
        grazed = thinnest < _THIN_SLAB and (self.mu < _GRAZING_RATIO * thinnest).any()
        thin = thinnest if grazed else None
        return rule_sequence(len(self.beta), n, needed, self.mode_count, thin)

    def mode_count(self, rule: Rule) -> int:
        """The largest number of Fourier modes to sum. Light along the normal has only the mean."""
        return rule.terms if self.azimuths is not None and (self.mu < 1).any() else 1

    def light(self, rule: Rule, tol: float) -> Light:
        """The result with one quadrature rule. Errors from other sources are below `tol`."""
        n = len(rule.nodes)
        size = n + len(self.mu)
        matrices = _MATRICES_IN_MEMORY + 2 * len(self.depths)
        require_memory(matrices * size**2, f"a slab with {size} cosines")
        mean = fourier_mode(0, self.beta, rule, self.mu)
        stacks, W = self._stacks(mean, tol), mean.W
        angles = np.zeros(1) if self.azimuths is None else self.azimuths
        R, T = (np.repeat(Z, len(angles), axis=1) for Z in _at_user_cosines(stacks, n))
        negligible_in_a_row = 0
        for m in range(1, self.mode_count(rule)):
            mode = fourier_mode(m, self.beta, rule, self.mu)
            Rm, Tm = _at_user_cosines(self._stacks(mode, tol), n)
            factors = 2 * np.cos(m * angles)[:, None, None]
            R, T = R + factors * Rm, T + factors * Tm
            bound = tol / _NEGLIGIBLE_MODE_MARGIN
            negligible = (abs(Rm) <= bound * abs(R)).all() and (abs(Tm) <= bound * abs(T)).all()
            negligible_in_a_row = negligible_in_a_row + 1 if negligible else 0
            if negligible_in_a_row == _NEGLIGIBLE_MODES:
                break
        reflected = np.array([W @ stack.R[:n] for stack in stacks])
        through = np.array([stack.through for stack in stacks])
        return Light(
            R, T, reflected[:, n:], through[:, n:], reflected[:, :n] @ W, through[:, :n] @ W
        )

    def _stacks(self, mode: Mode, tol: float) -> list[Stack]:
        """The slab on its floor, for each of the `depths`."""
        floor = Stack.floor(mode, self.floor)
        if isinstance(self.c, dict):
            found = {tau: graded_stack(mode, floor, c, tol) for tau, c in self.c.items()}
            return [found.get(tau, floor) for tau in self.depths]
        return Medium(mode, self.c, tol).stacks(floor, self.depths)


def _at_user_cosines(stacks: list[Stack], n: int) -> tuple[Array, Array]:
    """R and T without the n quadrature nodes, on the axes (stack, azimuth, μ, μ₀)."""
    R = np.array([stack.R[n:, n:] for stack in stacks])
    T = np.array([stack.T[:, n:] for stack in stacks])
    return R[:, None], T[:, None]


def solve_slab(problem: SlabProblem, n: int | None, rtol: float) -> tuple[Light, float]:
    """The light that leaves the slab, and an estimate of its largest relative error."""
    try:
        return refined(problem.light, _distance, problem.rules(n, rtol), len(problem.beta), rtol)
    except CriticalAtHeight as critical:
        raise Supercritical(
            f"the slab is supercritical: its lowest {critical.height:.4g} of optical thickness are "
            "critical by themselves",
            critical.height,
        ) from None
    except Critical:
        assert not isinstance(problem.c, dict)
        if problem.c <= 1:
            raise ConvergenceError("the slab is too thick for double precision") from None
        loose = max(rtol, MAX_ROUNDING_ERROR)
        thickness = find_critical_thickness(problem.c, problem.beta, problem.floor, n, loose)
        raise Supercritical(
            f"the slab is supercritical: at c = {problem.c:.15g} its critical thickness is "
            f"{thickness:.9g}, and tau reaches {max(problem.depths):g}",
            thickness,
        ) from None


def find_critical_thickness(
    c: float, beta: Array, floor: float, n: int | None, rtol: float
) -> float:
    """The optical thickness at which the mean mode has its first pole."""

    def thickness(rule: Rule, tol: float) -> tuple[float]:
        mode = fourier_mode(0, beta, rule, np.empty(0))
        try:
            return (Medium(mode, c, tol).critical_thickness(Stack.floor(mode, floor)),)
        except Critical:  # the forward peak alone is supercritical; the next rule's is lower
            return (math.nan,)

    def distance(new: tuple[float], old: tuple[float]) -> float:
        return abs(new[0] / old[0] - 1)

    (found,), _ = refined(thickness, distance, rule_sequence(len(beta), n), len(beta), rtol)
    return found


def _distance(new: Light, old: Light) -> float:
    """The largest relative difference between two results, in any of their numbers."""
    worst = 0.0
    fluxes = new.plane_albedo, new.plane_transmission
    for k, (ours, theirs) in enumerate(zip(new, old, strict=True)):
        scale = np.abs(ours) + UNDERFLOW
        is_intensity = k < len(fluxes)
        if is_intensity and (ours < 0).any():
            scale = np.maximum(scale, _MIN_INTENSITY_SCALE * fluxes[k][:, None, None])
        worst = np.max(np.abs(ours - theirs) / scale, initial=worst)
    return float(worst)
