"""A layer of up to a few mean free paths along every direction, exact to rounding.

It spares most of the doublings, where no direction is very grazing. The sum u and the difference v
of the intensities going down and up solve u' = -a v and v' = -b u, in units of half the thickness.
With f = tanh(√(ab))/√(ab), light that is the same on both faces has v = b f u there, and light of
opposite signs has u = f a v. That gives R + T and R - T. The function f is taken as a polynomial.

The directions are the nodes and one beam. The beam has the weight 1, and nothing scatters into it.
"""

import functools
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ndre.linalg.checks import Array
from ndre.problems.scattering.layers import Layer, Medium, diagonals

# Longest optical path through the layer. The eigenvalues of a b are then in [0, 4].
_LONGEST_PATH = 4.0
# Number of powers in each block of Paterson and Stockmeyer's scheme, and the number of blocks. The
# degree is then 24, and each degree gains a factor 4.2.
_BLOCK = 5
# Number of terms of Lambert's continued fraction, which is then exact to rounding on [0, 4].
_FRACTION_TERMS = 16


def thickest_layer(medium: Medium) -> Any:
    """The largest thickness that `exact_layer` takes, which backward scattering lowers."""
    backwards = medium.albedo * np.maximum(-medium.mode.least, 0)
    return _LONGEST_PATH / (medium.rates.max(axis=-1) * (1 + backwards))


def exact_layer(medium: Medium, h: Array) -> Layer:
    """The layers of the thicknesses h. Their last rows, for the beam's direction, are zero."""
    mode, path, weights = medium.mode, h[..., None] * medium.rates, np.r_[medium.mode.W, 1.0]
    half = path / 2
    gained = medium.albedo[..., None] * half
    gained[..., -1] = 0
    scale = np.einsum("...i,...j->...ij", -gained, medium.rates * weights)
    a, b = (mode.within - mode.across) * scale, (mode.within + mode.across) * scale
    scattering_a, scattering_b = diagonals(a).copy(), diagonals(b).copy()
    diagonals(a)[...] += half
    diagonals(b)[...] += half
    ab = a @ b
    phi = _polynomial(ab)  # (1 - f)/(a b)
    f = _plus_identity(-(ab @ phi), 1)
    even, odd = b @ f, f @ a
    difference = odd - even
    # On the diagonal the extinction cancels, and would take the digits of weak scattering with it.
    diagonals(a)[...], diagonals(b)[...] = scattering_a, scattering_b
    diagonals(difference)[...] = _diagonal_of_product(f, a) - _diagonal_of_product(b, f)
    X, Y = (np.linalg.inv(_plus_identity(Z, 1)) for Z in (even, odd))
    per_weight = np.tile(1 / weights, (len(weights), 1))
    R, T = X @ difference @ Y * per_weight, _plus_identity(X + Y, -1 - np.exp(-path)) * per_weight
    T[..., -1, :] = 0
    absorbing = (medium.absorbing[..., None] * path * weights)[..., None, :]
    absorbed, moment = (absorbing @ f @ X)[..., 0, :] / weights, None
    if medium.emits:
        diagonals(a)[...] += half
        moment = (absorbed - (absorbing @ phi @ a @ Y)[..., 0, :] / weights) / 2
    return Layer(R, T, absorbed, h, path, moment)


def _polynomial(x: Array) -> Array:
    """(1 - tanh(√x)/√x)/x for matrices x."""
    # One large allocation makes glibc keep its pages, which spares later batches their faults.
    powers, blocks = np.empty((2, _BLOCK, *x.shape))
    y = _plus_identity(np.multiply(x, 0.5, out=powers[0]), -1)
    for k in range(1, _BLOCK):
        np.matmul(powers[k - 1], y, out=powers[k])
    coefficients = _coefficients()
    np.matmul(coefficients[:, 1:], powers.reshape(_BLOCK, -1)[:-1], out=blocks.reshape(_BLOCK, -1))
    total = _plus_identity(blocks[-1], coefficients[-1, 0])
    for k in reversed(range(_BLOCK - 1)):
        total = total @ powers[-1]
        total += _plus_identity(blocks[k], coefficients[k, 0])
    return np.asarray(total)


@functools.cache
def _coefficients() -> Array:
    """That function's coefficients in the powers of y = x/2 - 1, with a row for each block."""

    def function(y: Any) -> Any:
        x, tail = 2 * (y + 1), 0 * y
        for k in range(_FRACTION_TERMS, 0, -1):
            tail = 1 / (2 * k + 1 + x * tail)
        return tail / (1 + x * tail)

    series = chebyshev.chebinterpolate(function, _BLOCK**2 - 1)
    return np.reshape(chebyshev.cheb2poly(series), (_BLOCK, _BLOCK))


def _diagonal_of_product(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("...ik,...ki->...i", first, second))


def _plus_identity(Z: Array, factor: Any) -> Array:
    """Z, with the factor added to its diagonals in place."""
    diagonals(Z)[...] += factor
    return Z
