"""What one side of a projection knows of its modes, so that no search is made twice.

A varying operator Σ φₖ(t) Aₖ is frozen at a few times at which its values differ most from one
another. Diagonal dominance survives sums with positive weights, so where it holds at those times,
it holds throughout.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ndre.krylov.basis import Basis, Space
from ndre.linalg.checks import Array
from ndre.linalg.composite import Factorised
from ndre.linalg.operators import Spectrum, gershgorin
from ndre.logs import logger
from ndre.spectrum.criterion import Criterion
from ndre.spectrum.modes import DEFAULT_COLUMNS, Modes, Transient, find_modes

# Largest number of frozen operators whose entries are looked at for a proof of stability.
_MOST_FROZEN = 32
# Largest number of frozen operators that are searched for growth, as each search costs a few
# factorisations.
_MOST_SEARCHED_FOR_GROWTH = 8
# Largest number of frozen operators that are searched for ringing alone, which changes less from
# one time to another.
_MOST_SEARCHED_FOR_RINGING = 2
# Distance on the unit sphere within which two rows of weights give about the same operator.
_SAME_DIRECTION = 0.05
# Relative singular value below which the functions φₖ count as dependent.
_DEPENDENT_WEIGHTS = 1e-10
# Factor by which the cutoff has to rise before a side is searched again.
_CUTOFF_RISE = 1.2


class ModeSearch:
    """The searches of one side.

    Parameters
    ----------
    name : str
        "A" or "D", for messages.
    weights : ndarray
        The values of the φₖ, with a row for each time. A constant operator has a single 1.
    frozen : callable
        Gives the operator for one such row.
    start : ndarray
        Columns that drive the modes.

    Attributes
    ----------
    extremes : ndarray
        The rows of weights at which the operator is frozen.
    found : dict
        The Modes so far, by their row of `extremes`.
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
        self.name, self.frozen, self.space, self.start = name, frozen, space, start
        self.extremes = weights[_most_different_rows(weights)] if len(weights) > 1 else weights
        self.found: dict[int, Modes] = {}
        self.criterion, self.solves = Criterion(horizon), 0

    @functools.cached_property
    def spectra(self) -> list[Spectrum]:
        """What the entries prove of each frozen operator."""
        return [self.frozen(weights).spectrum() for weights in self.extremes]

    @property
    def vectors(self) -> Array:
        """The eigenvectors that have been found."""
        return np.hstack([self.start[:, :0], *(modes.vectors for modes in self.found.values())])

    @property
    def may_ring_unseen(self) -> bool:
        """Whether there may be ringing modes that no search has found."""
        return any(not (i in self.found and self.found[i].exhaustive) for i in self._unproved(True))

    def run(self, basis: Basis | None, ringing: bool, cutoff: float = 0.0) -> bool:
        """Search what is neither proved nor searched yet, and say whether that gave eigenvectors.

        An operator that is proved stable is searched only if `ringing` modes are wanted too.
        """
        chosen = [i for i in self._unproved(ringing) if i not in self.found]
        if cutoff > _CUTOFF_RISE * self.criterion.cutoff + 1 / self.criterion.horizon:
            self.criterion = self.criterion._replace(cutoff=cutoff)
            beyond = [i for i in range(len(self.extremes)) if not self._decays_faster(i, cutoff)]
            chosen = list(dict.fromkeys(chosen + beyond))[:_MOST_SEARCHED_FOR_GROWTH]
        return sum(self._search(i, basis, DEFAULT_COLUMNS).vectors.size for i in chosen) > 0

    def match_length(self, basis: Basis) -> None:
        """Repeat an unfinished search that has fewer columns than a basis made by products.

        Products reach a mode late, so such a search has to be at least as long as the basis.
        """
        for i, old in self.found.items():
            if basis.polynomial and not old.exhaustive and old.columns < basis.size:
                self._search(i, basis, 2 * basis.size)

    def _unproved(self, ringing: bool) -> list[int]:
        """The rows of `extremes` that may grow, and then those that may only ring."""
        unknown, stable = (
            [i for i, proved in enumerate(self.spectra) if proved is level]
            for level in (Spectrum.UNKNOWN, Spectrum.STABLE)
        )
        room = max(_MOST_SEARCHED_FOR_RINGING - len(unknown), 0) if ringing else 0
        return unknown[:_MOST_SEARCHED_FOR_GROWTH] + stable[:room]

    def _decays_faster(self, i: int, rate: float) -> bool:
        """Whether the entries prove that every mode decays faster than at this rate."""
        A, mass = self.frozen(self.extremes[i]).pencil()
        if mass is not None or (entries := A.as_entries()) is None:
            return False
        if entries.U.any() and entries.V.any():
            return False
        shifted = entries.matrix - rate * sp.eye_array(A.shape[0])
        return gershgorin(shifted) >= Spectrum.STABLE

    def _search(self, i: int, basis: Basis | None, most_columns: int) -> Modes:
        # Nothing but the basis shows which states of a LinearOperator the equation drives.
        states = np.asarray(basis.V.any(axis=1)) if basis and basis.polynomial else None
        modes = find_modes(
            self.frozen(self.extremes[i]),
            self.criterion,
            self.space,
            self.start,
            name=self.name,
            most_columns=most_columns,
            states=states,
        )
        old = self.found.get(i)
        if modes.transient is None and old is not None and old.transient is not None:
            # The transient growth that an earlier search has shown still holds.
            times, vectors = old.transient
            vectors = np.nan_to_num(vectors * np.exp((modes.cutoff - old.cutoff) * times))
            modes = modes._replace(transient=Transient(times, vectors))
        logger.info(
            "modes of %s that grow or ring: %s%d",
            self.name,
            "" if modes.exhaustive else "at least ",
            len(modes.values),
        )
        self.found[i] = modes
        self.solves += modes.solves
        return modes


def _most_different_rows(weights: Array) -> list[int]:
    """Rows that are far apart in direction, each the farthest from those before it.

    The functions are made orthonormal first, so that it does not matter how the sum is grouped.
    """
    scaled = weights / np.maximum(np.abs(weights).max(axis=0), np.finfo(float).tiny)
    U, sigma, _ = np.linalg.svd(scaled, full_matrices=False)
    U = U[:, sigma > _DEPENDENT_WEIGHTS * sigma[0]] * scaled.any(axis=1, keepdims=True)
    sizes = np.linalg.norm(U, axis=1)
    directions = U / np.where(sizes > 0, sizes, 1)[:, None]
    # Of rows with one direction, the longest shows growth best.
    distances, chosen = np.where(sizes > 0, np.inf, 0), [int(sizes.argmax())]
    while len(chosen) < _MOST_FROZEN:
        gaps = np.linalg.norm(directions - directions[chosen[-1]], axis=1)
        distances = np.minimum(distances, gaps)
        if distances.max() <= _SAME_DIRECTION:
            break
        farthest = distances >= distances.max() - _SAME_DIRECTION**2
        chosen.append(int(np.where(farthest, sizes, -1).argmax()))
    return chosen
