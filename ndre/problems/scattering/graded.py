"""A slab whose albedo varies with depth.

Where it is constant, a layer is added. Elsewhere every entry z of R and T solves z' = -λ z + G,
with λ its extinction and G its gain by scattering. On a step, G is a polynomial through Chebyshev
points, and the exponential is integrated exactly, so that no cosine is too grazing. G is found by
iteration, each round of which adds an order of scattering.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import roots_laguerre

from ndre.accuracy.scales import UNDERFLOW
from ndre.coefficients.expansion import Span, evaluated, expand
from ndre.coefficients.fitting import DEGREE
from ndre.coefficients.functions import Varying
from ndre.coefficients.piecewise import Piecewise, nodes, polynomials, to_series
from ndre.linalg.checks import EPS, TINY, Array, real_number
from ndre.problems.scattering.layers import Critical, Medium, Stack
from ndre.problems.scattering.phase import Mode
from ndre.problems.scattering.quadrature import gauss_legendre

# G has about a degree for each digit of the tolerance. Every level of refinement thus adds one.
_DEGREES_PER_DIGIT, _DIGITS_FOR_FREE, _DEGREES = 1.15, 2.0, (3, 24)
# Longest step on which G is such a polynomial: in optical depth, and as a fraction of a piece.
_LONGEST_STEP, _SHARE_OF_PIECE = 0.5, 0.25
# Number of decay lengths after which a step's start has no effect; and of Gauss nodes up to there.
_FORGOTTEN, _GAUSS_NODES = 45.0, 32
# A first step's error is of order h²/μ, or h if that is less, times a logarithm below this.
_SAFETY = 100.0
# An iteration that takes more rounds is cheaper with half the step.
_MOST_ROUNDS = 40
# An albedo above 1 that grows by more than this in a step is too near a pole for a polynomial.
_MOST_GROWTH = 1.2
# A step that fails although it is this short has met a pole.
_SHORTEST = 1e-9
# The sums of an iteration round by this.
_ITERATION_NOISE = 64 * EPS
# An albedo is constant if it varies by no more than the rounding of its fit.
_CONSTANT = 32 * EPS
# Noise of an albedo / rtol that is tolerated, since nothing here measures its effect.
_NOISE_SHARE = 0.1
# Albedo / the peak of its piece, below which the series' rounding costs it over three digits.
_FAINT = 1e-3
# The least optical thickness of a piece that is halved, which ends the halving at a zero.
_THINNEST_PIECE = 1 / 64
# The number of last coefficients that show a series' noise. One alone may be small by luck.
_NOISE_TERMS = 8
# Noise / the largest of those coefficients, with room for the scatter of the earlier ones.
_NOISE_MARGIN = 4
# A piece is sampled four last bits inside its ends, to be on its own side of a jump there.
_INSIDE_BITS = 4
# The relative error above which a piece's ends count as jumps. It is a tenth of the default rtol.
_VISIBLE_ERROR = 1e-12


class Pole(Critical):
    """R blows up at this `height` above the floor."""

    def __init__(self, height: float) -> None:
        self.height = height


def profile_of(c: Callable[[float], Any], tau: float, rtol: float) -> Piecewise:
    """The albedo as a function of the height above the floor. Its jumps and kinks are found."""

    def checked(depth: float) -> float:
        if (value := real_number(c(depth), "its value")) < 0:
            raise ValueError(f"its value is {value}; expected an albedo of zero or more")
        return value

    one = np.ones((1, 1))
    term = Varying([(checked, one)], c.jumps if isinstance(c, Varying) else ())
    span = Span(0.0, tau, np.empty(0), _NOISE_SHARE * rtol)
    fit = expand(term, "c", lambda value, name: value, (1, 1), span)
    return _with_relative_accuracy(fit.profile, checked).since(tau, -1)


def _with_relative_accuracy(profile: Piecewise, c: Callable[[float], float]) -> Piecewise:
    """The profile, fitted again on shorter pieces where it is faint.

    Grazing light leaves in proportion to the albedo at the surface, however small that is. The
    rounding of a series with a far higher peak would keep two results from ever agreeing.
    """
    profile = profile.on(profile.breaks, DEGREE)
    values = profile.at_nodes().reshape(len(profile.series), -1)
    pieces: list[tuple[float, Array, float]] = []
    for k, (start, end) in enumerate(zip(profile.breaks, profile.breaks[1:], strict=False)):
        if end - start > _THINNEST_PIECE and _is_faint(values[k], values.max()):
            pieces += _halved(c, start, end)
        else:
            pieces.append((start, profile.series[k, :, 0], 0.0))
    starts, series, errors = map(np.array, zip(*pieces, strict=True))
    breaks, owners = np.r_[starts, profile.breaks[-1]], profile.pieces(starts, "right")
    rough = errors > _VISIBLE_ERROR
    edges = (
        np.isin(breaks, profile.breaks[profile.edges]) | np.r_[rough, False] | np.r_[False, rough]
    )
    errors = np.maximum(errors, profile.error[owners])
    return Piecewise(breaks, series[:, :, None], edges, profile.longest_step[owners], errors)


def _is_faint(values: Array, peak: float) -> bool:
    """Whether a quarter of the values are far below the peak. A simple zero has fewer near it."""
    return bool(np.percentile(np.abs(values), 25) < _FAINT * peak)


def _halved(
    c: Callable[[float], float], start: float, end: float
) -> Iterator[tuple[float, Array, float]]:
    """The start, series and relative error of pieces that are not faint beside their own peaks."""
    inside = _INSIDE_BITS * np.spacing(end)
    depths = np.clip(start + (end - start) * nodes(DEGREE), start + inside, end - inside)
    values = np.array([evaluated(c, depth, "c", real_number) for depth in depths.tolist()])
    if (peak := values.max()) < UNDERFLOW:
        yield start, np.zeros(DEGREE + 1), 0.0
    elif end - start > _THINNEST_PIECE and _is_faint(values, peak):
        yield from _halved(c, start, middle := (start + end) / 2)
        yield from _halved(c, middle, end)
    else:
        series = to_series(DEGREE) @ values
        noise = _NOISE_MARGIN * np.abs(series[-_NOISE_TERMS:]).max()
        series[np.flatnonzero(np.abs(series) > noise).max(initial=0) + 1 :] = 0
        yield start, series, noise / peak


def climbed(mode: Mode, stack: Stack, profile: Piecewise, tol: float) -> Stack:
    """The floor with the whole slab on it."""
    degree = np.clip(round(_DEGREES_PER_DIGIT * (-math.log10(tol) - _DIGITS_FOR_FREE)), *_DEGREES)
    stepper, since_edge = _Stepper(mode, int(degree), tol), 0.0
    for piece, (start, end) in enumerate(zip(profile.breaks, profile.breaks[1:], strict=False)):
        series, since_edge = profile.series[piece, :, 0], since_edge * (not profile.edges[piece])
        if np.abs(series[1:]).sum() <= _CONSTANT * series[0]:
            medium = Medium(mode, 1.0 if abs(series[0] - 1) <= _CONSTANT else series[0], tol)
            try:
                (stack,) = medium.stacks(stack, [end - start])
            except Critical:
                raise Pole(start + medium.critical_thickness(stack)) from None
        else:
            albedo = functools.partial(profile.on_piece, piece)
            stack = stepper.across(stack, albedo, start, end - start, since_edge)
        since_edge += end - start
    return stack


class _Stepper:
    def __init__(self, mode: Mode, degree: int, tol: float) -> None:
        self.mode, self.degree, self.tol, self.n = mode, degree, tol, len(mode.W)
        self.rates = rates = 1 / mode.mu
        #: The extinction of each entry of R and, in the rows below, of T and `through`.
        self.decay = np.vstack(
            [rates[:, None] + rates, np.tile(rates, (len(rates) - self.n + 1, 1))]
        )
        self._distinct, self._where = np.unique(self.decay, return_inverse=True)
        self._weights = functools.lru_cache(maxsize=2)(self._weights_for)
        self.within, self.across_ = (rates[:, None] * p * rates for p in (mode.within, mode.across))

    def across(
        self,
        stack: Stack,
        albedo: Callable[[Array], Array],
        start: float,
        width: float,
        since: float,
    ) -> Stack:
        """One piece, `since` above the last jump. Steps double from there, where R has t log t."""
        grazing = min(self.mode.mu[self.n :].min(initial=1), 1)
        first = max(self.tol / _SAFETY, math.sqrt(self.tol * grazing / _SAFETY)) * min(width, 1)
        done, longest = 0.0, min(_LONGEST_STEP, _SHARE_OF_PIECE * width)
        if not stack.thickness:  # where the direct beam sets in, at once if it is grazing
            done = min(first, width)
            medium = Medium(self.mode, float(albedo(np.array([done / 2])).item()), self.tol)
            stack = medium.added(medium.thin(done * medium.extinction), stack)
        while done < width:
            h = min(longest, max(since + done, first), stack.thickness)
            h = min(2.0 ** math.floor(math.log2(h)), width - done)
            if (above := self._step(stack, albedo(done + h * nodes(self.degree))[:, 0], h)) is None:
                if (longest := h / 2) < _SHORTEST:
                    raise Pole(start + done)
            else:
                stack, done = above, width if h == width - done else done + h
        return stack._replace(lost=1 - self.mode.W @ stack.R[: self.n])

    def _step(self, stack: Stack, c: Array, h: float) -> Stack | None:
        n, size, W, rates = self.n, len(self.rates), self.mode.W, self.rates
        # The peak takes from the extinction, and so adds to G.
        extinction, weights = 1 - c * self.mode.peak, self._weights(h)
        heights = stack.thickness + h * (_integrals(self.degree) @ extinction)
        free = np.exp(-h * nodes(self.degree)[:, None, None] * self.decay)
        free *= np.vstack([stack.R, stack.T, stack.through])
        direct = np.exp(-heights[:, None, None] * rates[n:, None])
        c, Z = c[:, None, None], free
        for _ in range(_MOST_ROUNDS):
            WR, ZW = W[:, None] * Z[:, :n], Z[:, :, :n] * W
            down = self.within + self.across_[:, :n] @ WR
            G = ZW @ down[:, :n]
            G[:, :size] += self.across_ + self.within[:, :n] @ WR
            G[:, size:-1] += direct * down[:, n:]
            if self.mode.peak:
                G += self.mode.peak * self.decay * Z
            new = free + np.einsum("klij,lij->kij", weights, c * G)
            change, Z = np.abs(new[-1] - Z[-1]), new
            if (change <= max(self.tol * h, _ITERATION_NOISE) * np.abs(Z[-1]) + TINY).all():
                R, T, through = Z[-1, :size], Z[-1, size:-1], Z[-1, -1]
                before, after = (W @ each[:n, :n] @ W for each in (stack.R, R))
                if after > _MOST_GROWTH * max(before, 1):
                    return None
                return Stack(R, T, through, stack.lost, float(heights[-1]))
        return None

    def _weights_for(self, h: float) -> Array:
        """∫ exp(-λ(tₖ - s)) ℓₗ(s) ds up to each point tₖ, for the Lagrange polynomials ℓₗ."""
        shares, (x, w), (u, v) = nodes(self.degree), *_rules(self.degree)
        weights = np.zeros((len(shares), len(shares), len(self._distinct)))
        for k, share in enumerate(shares[1:], 1):
            z = h * share * self._distinct
            near, far = z[z < _FORGOTTEN], z[z >= _FORGOTTEN, None]
            slow = (np.exp(-np.outer(near, x)) * w) @ polynomials(share * (1 - x), self.degree)
            # The recurrence is several times faster than the cosines of `polynomials`.
            at_nodes = chebvander(np.maximum(2 * share * (1 - u / far) - 1, -1), self.degree)
            fast = np.einsum("zq,zqd->zd", v / far, at_nodes)
            weights[k] = h * share * (np.vstack([slow, fast]) @ to_series(self.degree)).T
        # Unlike an index, `take` gives the memory order in which a step's sum is fastest.
        return weights.take(self._where.reshape(self.decay.shape), axis=2)


@functools.cache
def _rules(degree: int) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    return gauss_legendre(_GAUSS_NODES), roots_laguerre(degree // 2 + 1)


@functools.cache
def _integrals(degree: int) -> Array:
    """What takes values at the points to their integrals up to each."""
    x, w = _rules(degree)[0]
    sums = [share * w @ polynomials(share * x, degree) for share in nodes(degree)]
    return np.array(sums) @ to_series(degree)
