"""A slab's reflection and transmission as sums of Fourier modes, and its critical thickness."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from ndre.coefficients.piecewise import Piecewise
from ndre.errors import ConvergenceError, Supercritical
from ndre.linalg.checks import Array
from ndre.linalg.machine import require_memory
from ndre.problems.scattering.fourier import Directions, relative_distance
from ndre.problems.scattering.graded import CriticalAtHeight, graded_stack
from ndre.problems.scattering.layers import Critical
from ndre.problems.scattering.peaks import peak_correction
from ndre.problems.scattering.phase import Mode, fourier_mode
from ndre.problems.scattering.refinement import MAX_ROUNDING_ERROR, refined, rule_sequence
from ndre.problems.scattering.rules import Rule
from ndre.problems.scattering.stacks import SlabMedium, Stack

# Number of full matrices that are held at once: two for each doubled layer, and the work space.
_MATRICES_IN_MEMORY = 150


class Light(NamedTuple):
    """The arrays of a `Slab`, for one albedo.

    The first axis is the thickness. `reflection` and `transmission` have the azimuth as the last.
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

    @property
    def directions(self) -> Directions:
        return Directions(self.mu, self.mu, self.azimuths)

    def light(self, rule: Rule, tol: float) -> Light:
        """The result with one quadrature rule. Errors from other sources are below `tol`."""
        n = len(rule.nodes)
        size = n + len(self.mu)
        matrices = _MATRICES_IN_MEMORY + 2 * len(self.depths)
        require_memory(matrices * size**2, f"a slab with {size} cosines")
        mean = fourier_mode(0, self.beta, rule, self.mu)
        stacks, W = self._stacks(mean, tol), mean.W

        def mode(m: int) -> tuple[Array, Array]:
            return _at_user_cosines(self._stacks(fourier_mode(m, self.beta, rule, self.mu), tol), n)

        R, T = self.directions.summed(_at_user_cosines(stacks, n), mode, rule, tol)
        if rule.corrected:
            self._correct_peak(R, T, rule)
        reflected = np.array([W @ stack.R[:n] for stack in stacks])
        through = np.array([stack.through for stack in stacks])
        return Light(
            R, T, reflected[:, n:], through[:, n:], reflected[:, :n] @ W, through[:, :n] @ W
        )

    def _correct_peak(self, R: Array, T: Array, rule: Rule) -> None:
        """Add what the rule leaves out of the phase function, in place."""
        assert not isinstance(self.c, dict)
        for (k, tau), (j, mu0) in itertools.product(enumerate(self.depths), enumerate(self.mu)):
            layer = np.array([tau]), np.array([self.c]), self.beta[None]
            up, down = peak_correction(*layer, rule, self.mu, mu0, self.azimuths)
            R[k, :, j] += up[0]
            T[k, :, j] += down[1]

    def _stacks(self, mode: Mode, tol: float) -> list[Stack]:
        """The slab on its floor, for each of the `depths`."""
        floor = Stack.floor(mode, self.floor)
        if isinstance(self.c, dict):
            found = {tau: graded_stack(mode, floor, c, tol) for tau, c in self.c.items()}
            return [found.get(tau, floor) for tau in self.depths]
        return SlabMedium(mode, self.c, tol).stacks(floor, self.depths)


def _at_user_cosines(stacks: list[Stack], n: int) -> tuple[Array, Array]:
    """R and T without the n quadrature nodes, on the axes (stack, μ, μ₀)."""
    R = np.array([stack.R[n:, n:] for stack in stacks])
    T = np.array([stack.T[:, n:] for stack in stacks])
    return R, T


def solve_slab(problem: SlabProblem, n: int | None, rtol: float) -> tuple[Light, float]:
    """The light that leaves the slab, and an estimate of its largest relative error."""
    corrected = n is None and not isinstance(problem.c, dict) and problem.c <= 1
    thinnest = min(filter(None, problem.depths), default=1.0)
    rules = problem.directions.rules(problem.beta, thinnest, n, rtol, corrected)
    try:
        return refined(problem.light, _distance, rules, len(problem.beta), rtol)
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
            return (SlabMedium(mode, c, tol).critical_thickness(Stack.floor(mode, floor)),)
        except Critical:  # the forward peak alone is supercritical; the next rule's is lower
            return (math.nan,)

    def distance(new: tuple[float], old: tuple[float]) -> float:
        return abs(new[0] / old[0] - 1)

    (found,), _ = refined(thickness, distance, rule_sequence(len(beta), n), len(beta), rtol)
    return found


def _distance(new: Light, old: Light) -> float:
    """The largest relative difference between two results, in any of their numbers."""
    fluxes = [Z[:, None, :, None] for Z in (new.plane_albedo, new.plane_transmission)]
    return float(np.max([*map(relative_distance, new, old, [*fluxes, None, None, None, None])]))
