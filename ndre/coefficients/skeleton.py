"""The interpolative decomposition: write all samples of a matrix function in terms of a few.

Those few are its *skeleton*. They are chosen from the samples' sketches, and the result is checked
on the matrices themselves.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import LinearOperator

from ndre.linalg.checks import EPS, Array
from ndre.linalg.user_operators import as_operator

# Norm of a sketch after orthogonalising / the largest norm, below which only rounding is left.
_RANK_TOLERANCE = 16 * EPS
# Largest relative error of the sum in a product with random vectors. More shows a missed term.
_PRODUCT_TOLERANCE = 1e-10
# Number of times at which the sum is compared with the function. Each costs an evaluation.
_CHECKED_TIMES = 3


def choose_skeleton(
    sketches: Array, sizes: Array, targets: Array, noise: float = 0.0
) -> tuple[list[int], Array]:
    """The indices of a few rows of `sketches` that span all, by pivoted Gram–Schmidt, and weights.

    The weights give ``targets ≈ weights @ sketches[indices]``. Each sketch is first divided by its
    entry of `sizes`; a remainder with a norm below `noise` is then ignored.
    """
    rest = sketches / sizes[:, None]
    largest = np.linalg.norm(rest, axis=1).max()
    floor = max(_RANK_TOLERANCE * largest, min(noise, largest / 2))
    chosen: list[int] = []
    basis = rest[:0]
    while len(chosen) < min(rest.shape):
        squares = np.einsum("ij,ij->i", rest, rest)
        if not squares.max() > floor**2:
            break
        pivot = int(squares.argmax())
        v = rest[pivot] - (basis @ rest[pivot]) @ basis
        if not np.linalg.norm(v) > floor:  # it was only rounding
            break
        chosen.append(pivot)
        basis = np.vstack([basis, v / np.linalg.norm(v)])
        rest -= np.outer(rest @ basis[-1], basis[-1])
    if not chosen:
        return [0], np.zeros((len(targets), 1))
    R = basis @ (sketches[chosen] / sizes[chosen, None]).T
    return chosen, la.solve_triangular(R, basis @ targets.T).T / sizes[chosen]


def sum_matches(
    function: Callable[[float], Any], times: Array, parts: list[Any], weights: Array
) -> bool:
    """Whether ``function(times[j]) = Σ weights[j, k] · parts[k]`` at a few j, on random vectors."""
    rng = np.random.default_rng(len(parts))
    x = rng.standard_normal((parts[0].shape[1], 2))

    def product(matrix: Any) -> Array:
        return (as_operator(matrix, "A") if isinstance(matrix, LinearOperator) else matrix) @ x

    tried = rng.choice(len(times), min(len(times), _CHECKED_TIMES), replace=False)
    errors = np.array([product(function(times[j])) for j in tried])
    sizes = np.abs(errors)
    for column, part in zip(weights[tried].T, parts, strict=True):
        image = product(part)
        errors -= column[:, None, None] * image
        sizes += np.abs(image)
    return bool(np.abs(errors).max() <= _PRODUCT_TOLERANCE * sizes.max())
