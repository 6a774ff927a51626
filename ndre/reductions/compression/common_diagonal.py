"""The compression of varying coefficients, where each diagonal is a multiple of one."""

import numpy as np

from ndre.coefficients.expansion import Expansion
from ndre.linalg.checks import Array
from ndre.linalg.diagonal import DiagonalPlusLowRank
from ndre.linalg.operators import Operator
from ndre.linalg.sums import proportionality_factors
from ndre.reductions.compression.octaves import OctaveBasis


def common_form(term: Expansion) -> DiagonalPlusLowRank | None:
    """The diagonal at its largest, with the low-rank parts of all times; None if there is none.

    It must not change its sign, since octaves that grow are not compressed.
    """
    forms = [form for A in term.parts if (form := A.as_diagonal()) is not None]
    factors = (
        proportionality_factors([form.d for form in forms])
        if len(forms) == len(term.parts)
        else None
    )
    if factors is None:
        return None
    scales = term.profile.at_nodes() @ factors
    peak = scales[np.abs(scales).argmax()]
    if (scales * peak < 0).any():
        return None
    used = [form for form in forms if form.U.any() and form.V.any()] or forms[:1]
    U, V = np.hstack([form.U for form in used]), np.hstack([form.V for form in used])
    return DiagonalPlusLowRank(peak * forms[int(np.abs(factors).argmax())].d, U, V)


def compressed_parts(term: Expansion, basis: OctaveBasis, small: Array) -> Expansion:
    """Each part on the basis, in which the common diagonal has become `small`."""
    whole = basis.operator.d
    place = np.abs(whole).argmax()

    def compressed(A: Operator) -> Operator:
        form = A.as_diagonal()
        assert form is not None
        factor = form.d[place] / (whole[place] or 1.0)
        return DiagonalPlusLowRank(factor * small, basis.restrict(form.U), basis.restrict(form.V))

    return term.map(compressed)
