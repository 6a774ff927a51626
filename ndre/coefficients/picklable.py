"""Replace a function of t that cannot be pickled, such as a lambda, by a fit that can."""

import functools
from typing import Any

import numpy as np

from ndre.coefficients.expansion import Span, evaluated, expand
from ndre.coefficients.functions import Varying, checked_matrix, is_function
from ndre.coefficients.piecewise import Piecewise
from ndre.linalg.checks import can_be_pickled


def picklable(term: Any, name: str, start: float, end: float) -> Any:
    """The term in a form that can be pickled: itself, or else its fit on [start, end].

    The fit is accurate to rounding.
    """
    if not is_function(term) or can_be_pickled(term):
        return term
    term = term if isinstance(term, Varying) else Varying([(1, term)])
    shape = evaluated(term, end, name, checked_matrix).shape
    span = Span(start, end, np.empty(0), strict=True)
    profile, parts, *_ = expand(term, name, checked_matrix, shape, span)
    weights = (functools.partial(_weight, profile, k) for k in range(len(parts)))
    return Varying(zip(weights, parts, strict=True), profile.breaks)


def _weight(profile: Piecewise, k: int, t: float) -> float:
    """The k-th function of the profile at t. At a jump it has the value from the right."""
    piece = int(profile.pieces(np.array(t), "right"))
    return float(profile.on_piece(piece, np.array(t - profile.breaks[piece]))[k])
