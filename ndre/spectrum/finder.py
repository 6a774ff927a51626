"""One side's search for the modes that can outgrow X, or that ring.

A varying operator is frozen at the times at which it is most unlike itself. Diagonal dominance
survives sums with positive weights, so where it holds at those, it holds throughout.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ndre.krylov.basis import Basis, Space
from ndre.krylov.block import BlockKrylov
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised
from ndre.linalg.operators import Spectrum, gershgorin
from ndre.spectrum.search import BUDGET, Survey, survey

# Frozen operators whose entries are looked at.
_LOOKED_AT = 32
# Of those, the most that are surveyed for growth, as each survey costs a few factorisations.
_MAY_GROW = 8
# The most that are surveyed only for ringing, which changes less from one time to another.
_MAY_RING = 2
# Distance on the unit sphere within which two rows of weights give about the same operator.
_ALIKE = 0.05
# Relative singular value below which the weights count as dependent.
_DEPENDENT = 1e-10
# Factor by which the cutoff has to rise before a side is surveyed again.
_HIGHER_EDGE = 1.2


class ModeSearch:
    """`weights` has the values of the operator's functions by rows, and `frozen` its value for one.

    `start` is what drives the modes.

    Attributes
    ----------
    found : dict
        The surveys so far, by their row of `extremes`.
    cutoff : float
        They have sought the eigenvalues whose real parts are below this.
    """

    def __init__(
        self,
        name: str,
        weights: Array,
        frozen: Callable[[Array], Factorised],
        space: Space,
        start: Array,
        horizon: float,
    ) -> None:
        self.name, self.frozen, self.space = name, frozen, space
        self.start, self.horizon = start, horizon
        self.extremes = weights[_most_unlike(weights)] if len(weights) > 1 else weights
        self.found: dict[int, Survey] = {}
        self.cutoff, self.solves = 0.0, 0

    @functools.cached_property
    def spectra(self) -> list[Spectrum]:
        return [self.frozen(weights).spectrum() for weights in self.extremes]

    @property
    def vectors(self) -> Array:
        """The eigenvectors that have been found."""
        return np.hstack([self.start[:, :0], *(found.vectors for found in self.found.values())])

    @property
    def may_ring_unseen(self) -> bool:
        """Whether there may be ringing modes that no survey has named."""
        return any(not (i in self.found and self.found[i].exhaustive) for i in self._doubtful(True))

    def run(self, basis: Basis | None, ringing: bool, cutoff: float = 0.0) -> bool:
        """Survey what is not proved or surveyed yet, and say whether that found eigenvectors."""
        chosen = [i for i in self._doubtful(ringing) if i not in self.found]
        if cutoff > _HIGHER_EDGE * self.cutoff + 1 / self.horizon:
            self.cutoff = cutoff
            beyond = [i for i in range(len(self.extremes)) if not self._decays_faster(i, cutoff)]
            chosen = list(dict.fromkeys(chosen + beyond))[:_MAY_GROW]
        return sum(self._survey(i, basis, BUDGET).vectors.size for i in chosen) > 0

    def keep_up(self, basis: Basis) -> None:
        """Products reach a mode late, so a survey by products has to keep up with the basis."""
        for i, old in self.found.items():
            if basis.polynomial and not old.exhaustive and old.columns < basis.size:
                self._survey(i, basis, 2 * basis.size)

    def _doubtful(self, ringing: bool) -> list[int]:
        unknown, stable = (
            [i for i, proved in enumerate(self.spectra) if proved is level]
            for level in (Spectrum.UNKNOWN, Spectrum.STABLE)
        )
        return unknown[:_MAY_GROW] + stable[: ringing * max(_MAY_RING - len(unknown), 0)]

    def _decays_faster(self, i: int, rate: float) -> bool:
        """Whether the entries prove that every mode does."""
        A, mass = self.frozen(self.extremes[i]).pencil()
        if mass is not None or (entries := A.as_entries()) is None:
            return False
        if entries.U.any() and entries.V.any():
            return False
        shifted = entries.matrix - rate * sp.eye_array(A.shape[0])
        return gershgorin(shifted) >= Spectrum.STABLE

    def _survey(self, i: int, basis: Basis | None, budget: int) -> Survey:
        operator = self.frozen(self.extremes[i])
        # Nothing else shows which states of a LinearOperator the equation drives.
        reached = np.asarray(basis.V.any(axis=1)) if basis and basis.polynomial else None
        space = self.space if operator.has_solve else BlockKrylov()
        arguments = self.name, operator, self.start, self.horizon, budget, reached, self.cutoff
        found, old = survey(space, *arguments), self.found.get(i)
        if old is not None and not len(found.carried_for):  # its transient growth still holds
            carried = old.carried * np.exp((found.cutoff - old.cutoff) * old.carried_for)
            found = found._replace(carried=np.nan_to_num(carried), carried_for=old.carried_for)
        self.found[i] = found
        self.solves += found.solves
        return found


def _most_unlike(weights: Array) -> list[int]:
    """Rows that are far apart in direction, each the farthest from those before it.

    The functions are made orthonormal first, so that it does not matter how the sum is grouped.
    """
    scaled = weights / np.maximum(np.abs(weights).max(axis=0), np.finfo(float).tiny)
    U, sigma, _ = np.linalg.svd(scaled, full_matrices=False)
    U = U[:, sigma > _DEPENDENT * sigma[0]] * scaled.any(axis=1, keepdims=True)
    sizes = np.linalg.norm(U, axis=1)
    directions = U / np.where(sizes > 0, sizes, 1)[:, None]
    # Of rows with one direction, the longest shows growth best.
    distances, chosen = np.where(sizes > 0, np.inf, 0), [int(sizes.argmax())]
    while len(chosen) < _LOOKED_AT:
        gaps = np.linalg.norm(directions - directions[chosen[-1]], axis=1)
        distances = np.minimum(distances, gaps)
        if distances.max() <= _ALIKE:
            break
        farthest = distances >= distances.max() - _ALIKE**2
        chosen.append(int(np.where(farthest, sizes, -1).argmax()))
    return chosen
