"""A basis for a varying operator that no Krylov space serves: it grows along the error."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ndre.krylov.basis import Basis
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised
from ndre.linalg.lowrank import frobenius

#: Number of columns that count as one step, and so the least by which such a basis grows.
COLUMNS_PER_STEP = 6
# Singular value / the largest one down to which the Gram matrix is accurate enough.
_LEADING_SINGULAR_VALUE = 1e-4


class GreedyBasis(Basis):
    """A basis that grows by the leading directions of `error_samples`, which its caller sets.

    Parameters
    ----------
    operator : Factorised
        A typical value of the varying operator.
    product : callable
        Multiplies a block by the operator of a random time.
    shifted_solve : callable
        Takes a shift and a block, and solves with the typical operator.
    random_images : callable
        Takes a number of columns, and gives random combinations of A(t) V and of Q's factor.
    """

    operator: Factorised

    def __init__(
        self,
        operator: Factorised,
        product: Callable[[Array], Array],
        shifted_solve: Callable[[complex, Array], Array],
        random_images: Callable[[int], Array],
    ) -> None:
        super().__init__(operator)
        self._product, self._shifted_solve = product, shifted_solve
        self._random_images = random_images
        self.error_samples = self.V

    def restart(self, invariant: Array, start: Array) -> None:
        super().restart(invariant, start)
        self.steps = math.ceil(self.size / COLUMNS_PER_STEP)

    def extend(self, remaining: int) -> None:
        """Add all the remaining steps at once, since they come from the same samples."""
        columns = remaining * COLUMNS_PER_STEP
        target, block = self.size + columns, self._leading_errors(columns)
        # An error of low rank is continued as in a Krylov space, by A at random times.
        shifts = itertools.cycle([s for s in self.operator.solvers if not s.imag] or [None])
        while (before := self.size) < target - columns // 2 and not self.complete:
            if not self.append(block[:, : target - before]):
                self.complete = not self.append(self._random_images(target - before))
            self.complete |= self.size == self.n
            block = self._product(self.V[:, before:])
            if (shift := next(shifts)) is not None and block.size:
                block = self._shifted_solve(shift, block)
        self.steps = math.ceil(self.size / COLUMNS_PER_STEP)

    def _leading_errors(self, most: int) -> Array:
        """Up to `most` leading singular directions of the samples' part outside the basis."""
        block = self.error_samples - self.V @ (self.V.T @ self.error_samples)
        if not (size := frobenius(block)):
            return block
        squares, Z = np.linalg.eigh((block / size).T @ (block / size))
        leading = np.flatnonzero(squares > _LEADING_SINGULAR_VALUE**2 * squares[-1])[::-1][:most]
        return block @ Z[:, leading]
