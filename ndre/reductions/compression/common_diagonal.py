"""The compression of a varying coefficient whose diagonal is at all times a multiple of one."""

import numpy as np

from ndre.coefficients.expansion import Expansion
from ndre.linalg.checks import Array
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.operators import Operator
from ndre.linalg.sums import proportionality_factors
from ndre.reductions.compression.octaves import OctaveBasis


def common_form(term: Expansion) -> DiagonalPlusLowRank | None:
    """The common diagonal at its largest, with the low-rank terms of all the parts; or None.

    The multiple must not change its sign, since octaves that grow are not compressed.
    """
    forms = [form for A in term.parts if (form := A.as_diagonal()) is not None]
    if len(forms) < len(term.parts):
        return None
    if (factors := proportionality_factors([form.d for form in forms])) is None:
        return None
    scales = term.profile.at_nodes() @ factors
    peak = scales[np.abs(scales).argmax()]
    if (scales * peak < 0).any():
        return None
    used = [form for form in forms if form.U.any() and form.V.any()] or forms[:1]
    U, V = np.hstack([form.U for form in used]), np.hstack([form.V for form in used])
    return DiagonalPlusLowRank(peak * forms[int(np.abs(factors).argmax())].d, U, V)


def compressed_parts(term: Expansion, basis: OctaveBasis, compressed_diagonal: Array) -> Expansion:
    """The term with each part projected onto the basis, given the common diagonal's projection."""
    diagonal = basis.operator.d
    largest = np.abs(diagonal).argmax()

    def compressed(A: Operator) -> Operator:
        form = A.as_diagonal()
        assert form is not None
        factor = form.d[largest] / (diagonal[largest] or 1.0)
        return DiagonalPlusLowRank(
            factor * compressed_diagonal, basis.restrict(form.U), basis.restrict(form.V)
        )

    return term.map(compressed)
