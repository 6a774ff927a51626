"""A slab whose albedo varies with depth.

Where it is constant, a layer is added. Elsewhere every entry z of R and T solves z' = -λ z + G,
with λ its extinction and G its gain by scattering. On a step, G is a polynomial through Chebyshev
points, and the exponential is integrated exactly, so that no cosine is too grazing. G is found by
fixed-point iteration, each round of which adds an order of scattering.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import roots_laguerre

from ndre.coefficients.piecewise import Piecewise, nodes, polynomials, to_series
from ndre.linalg.checks import EPS, TINY, Array
from ndre.problems.scattering.layers import Critical
from ndre.problems.scattering.phase import Mode
from ndre.problems.scattering.quadrature import gauss_legendre
from ndre.problems.scattering.stacks import SlabMedium, Stack

# Degree of the polynomial G for each digit of the tolerance. Each level of refinement thus adds
# about one degree.
_DEGREE_PER_DIGIT = 1.15
# Digits of the tolerance that are not counted in the degree.
_UNCOUNTED_DIGITS = 2.0
# Least degree of G, which serves the loosest tolerances.
_MIN_DEGREE = 3
# Largest degree of G. A step's work and memory grow with its square.
_MAX_DEGREE = 24
# Longest step, in optical depth, on which G is close to a polynomial.
_MAX_STEP = 0.5
# Longest step / the width of a piece of the albedo's profile, on which G is close to a polynomial.
_MAX_STEP_FRACTION = 0.25
# Number of decay lengths after which a step's start has no effect.
_DECAY_LENGTHS = 45.0
# Number of Gauss nodes that integrate an exponential over up to `_DECAY_LENGTHS`.
_GAUSS_NODES = 32
# Bound on the logarithmic factor in a first step's error, which is otherwise of order h²/μ, or h
# if that is less.
_FIRST_STEP_ERROR_FACTOR = 100.0
# Largest number of fixed-point iterations in a step. Beyond it, half the step is cheaper.
_MAX_ITERATIONS = 40
# Largest factor by which a spherical albedo above 1 may grow in a step. Faster growth is too near
# a pole for a polynomial.
_MAX_GROWTH_PER_STEP = 1.2
# Shortest step. One that fails even at this length has met a pole.
_MIN_STEP = 1e-9
# Relative rounding error of an iteration's sums, below which it cannot converge.
_ITERATION_ROUNDING = 64 * EPS
# Relative variation up to which an albedo counts as constant. It is the rounding of its fit.
_CONSTANT_ALBEDO_TOLERANCE = 32 * EPS


class CriticalAtHeight(Critical):
    """A graded slab becomes critical: R has a pole at this `height` above the floor."""

    def __init__(self, height: float) -> None:
        self.height = height


def graded_stack(mode: Mode, stack: Stack, profile: Piecewise, tol: float) -> Stack:
    """The `stack` with a slab on top, whose albedo at each height is the `profile`."""
    digits = -math.log10(tol) - _UNCOUNTED_DIGITS
    degree = min(max(round(_DEGREE_PER_DIGIT * digits), _MIN_DEGREE), _MAX_DEGREE)
    stepper = _Stepper(mode, degree, tol)
    since_edge = 0.0  # the height above the albedo's last jump or kink
    for piece, (start, end) in enumerate(zip(profile.breaks, profile.breaks[1:], strict=False)):
        series = profile.series[piece, :, 0]
        if profile.edges[piece]:
            since_edge = 0.0
        if np.abs(series[1:]).sum() <= _CONSTANT_ALBEDO_TOLERANCE * series[0]:
            conservative = abs(series[0] - 1) <= _CONSTANT_ALBEDO_TOLERANCE
            medium = SlabMedium(mode, 1.0 if conservative else series[0], tol)
            try:
                (stack,) = medium.stacks(stack, [end - start])
            except Critical:
                raise CriticalAtHeight(start + medium.critical_thickness(stack)) from None
        else:
            albedo = functools.partial(profile.on_piece, piece)
            stack = stepper.integrate_piece(stack, albedo, start, end - start, since_edge)
        since_edge += end - start
    return stack


class _Stepper:
    """Exponential collocation steps for one Fourier mode, with polynomials of this degree."""

    def __init__(self, mode: Mode, degree: int, tol: float) -> None:
        self.mode, self.degree, self.tol, self.n = mode, degree, tol, len(mode.W)
        self.rates = rates = 1 / mode.mu
        #: The extinction of each entry of R and, in the rows below, of T and `through`.
        self.decay = np.vstack(
            [rates[:, None] + rates, np.tile(rates, (len(rates) - self.n + 1, 1))]
        )
        self._distinct_decays, self._decay_index = np.unique(self.decay, return_inverse=True)
        self._weights = functools.lru_cache(maxsize=2)(self._weights_for)
        self.within, self.across = (rates[:, None] * p * rates for p in (mode.within, mode.across))

    def integrate_piece(
        self,
        stack: Stack,
        albedo: Callable[[Array], Array],
        start: float,
        width: float,
        since_edge: float,
    ) -> Stack:
        """The stack with one smooth piece on top, which spans `width` from the height `start`.

        `albedo` takes heights within the piece. The piece begins `since_edge` above the last jump.
        R behaves as t log t at a jump, so the steps start small there, and double.
        """
        grazing = min(self.mode.mu[self.n :].min(initial=1), 1)
        first = min(width, 1) * max(
            self.tol / _FIRST_STEP_ERROR_FACTOR,
            math.sqrt(self.tol * grazing / _FIRST_STEP_ERROR_FACTOR),
        )
        done, longest = 0.0, min(_MAX_STEP, _MAX_STEP_FRACTION * width)
        if not stack.thickness:  # where the direct beam sets in, at once if it is grazing
            done = min(first, width)
            medium = SlabMedium(self.mode, float(albedo(np.array([done / 2])).item()), self.tol)
            stack = medium.added(medium.thin_layer(done * medium.extinction), stack)
        while done < width:
            h = min(longest, max(since_edge + done, first), stack.thickness)
            h = min(2.0 ** math.floor(math.log2(h)), width - done)
            above = self._step(stack, albedo(done + h * nodes(self.degree))[:, 0], h)
            if above is None:
                longest = h / 2
                if longest < _MIN_STEP:
                    raise CriticalAtHeight(start + done)
            else:
                stack = above
                done = width if h == width - done else done + h
        return stack._replace(lost=1 - self.mode.W @ stack.R[: self.n])

    def _step(self, stack: Stack, c: Array, h: float) -> Stack | None:
        """The stack one step higher, for the albedos c at its points, or None if h is too long.

        For each point, the iterate Z has the rows of R, then those of T, and then `through`.
        """
        n, size, W, rates = self.n, len(self.rates), self.mode.W, self.rates
        # The forward peak lowers the extinction. As λ is fixed, the difference goes into G.
        extinction, weights = 1 - c * self.mode.peak, self._weights(h)
        heights = stack.thickness + h * (_integration_matrix(self.degree) @ extinction)
        free = np.exp(-h * nodes(self.degree)[:, None, None] * self.decay)
        free *= np.vstack([stack.R, stack.T, stack.through])
        direct = np.exp(-heights[:, None, None] * rates[n:, None])
        c, Z = c[:, None, None], free
        for _ in range(_MAX_ITERATIONS):
            WR, ZW = W[:, None] * Z[:, :n], Z[:, :, :n] * W
            down = self.within + self.across[:, :n] @ WR
            G = ZW @ down[:, :n]
            G[:, :size] += self.across + self.within[:, :n] @ WR
            G[:, size:-1] += direct * down[:, n:]
            if self.mode.peak:
                G += self.mode.peak * self.decay * Z
            new = free + np.einsum("klij,lij->kij", weights, c * G)
            change, Z = np.abs(new[-1] - Z[-1]), new
            if (change <= max(self.tol * h, _ITERATION_ROUNDING) * np.abs(Z[-1]) + TINY).all():
                R, T, through = Z[-1, :size], Z[-1, size:-1], Z[-1, -1]
                before, after = (W @ each[:n, :n] @ W for each in (stack.R, R))
                if after > _MAX_GROWTH_PER_STEP * max(before, 1):
                    return None
                return Stack(R, T, through, stack.lost, float(heights[-1]))
        return None

    def _weights_for(self, h: float) -> Array:
        """∫ exp(-λ(tₖ - s)) ℓₗ(s) ds up to each point tₖ, for the Lagrange polynomials ℓₗ."""
        fractions = nodes(self.degree)
        (x, w), (u, v) = _gauss_and_laguerre_rules(self.degree)
        weights = np.zeros((len(fractions), len(fractions), len(self._distinct_decays)))
        for k, fraction in enumerate(fractions[1:], 1):
            z = h * fraction * self._distinct_decays
            # Gauss–Legendre serves a slow decay, and Gauss–Laguerre a fast one.
            near, far = z[z < _DECAY_LENGTHS], z[z >= _DECAY_LENGTHS, None]
            slow = (np.exp(-np.outer(near, x)) * w) @ polynomials(fraction * (1 - x), self.degree)
            # The recurrence is several times faster than the cosines of `polynomials`.
            at_nodes = chebvander(np.maximum(2 * fraction * (1 - u / far) - 1, -1), self.degree)
            fast = np.einsum("zq,zqd->zd", v / far, at_nodes)
            weights[k] = h * fraction * (np.vstack([slow, fast]) @ to_series(self.degree)).T
        # Unlike an index, `take` gives the memory order in which a step's sum is fastest.
        return weights.take(self._decay_index.reshape(self.decay.shape), axis=2)


@functools.cache
def _gauss_and_laguerre_rules(degree: int) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    return gauss_legendre(_GAUSS_NODES), roots_laguerre(degree // 2 + 1)


@functools.cache
def _integration_matrix(degree: int) -> Array:
    """The matrix that takes values at the Chebyshev points to their integrals up to each point."""
    x, w = _gauss_and_laguerre_rules(degree)[0]
    sums = [fraction * w @ polynomials(fraction * x, degree) for fraction in nodes(degree)]
    return np.array(sums) @ to_series(degree)
