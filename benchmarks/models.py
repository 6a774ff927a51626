"""The problems that several cases share."""

import functools
from pathlib import Path
from typing import Any

import scipy.io
import scipy.sparse as sp


def line(m: int, wind: float) -> Any:
    """-u'' + wind·u' by central differences at m inner points of the unit interval."""
    second = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m)) * (m + 1) ** 2
    first = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(m, m)) * (m + 1)
    return second + wind * first


def grid(m: int, winds: tuple[float, ...]) -> Any:
    """-Δu + winds·∇u on the unit square or cube. The first direction varies fastest."""
    return sp.csc_array(functools.reduce(sp.kronsum, (line(m, wind) for wind in winds)))


def system(path: Path) -> tuple[Any, Any, Any, Any]:
    """A, B, C and E from a MATLAB file; E may be None."""
    data = scipy.io.loadmat(path)
    A, E = (sp.csr_array(data[name], dtype=float) if name in data else None for name in "AE")
    B, C = (sp.csr_array(data[name]).toarray().astype(float) for name in "BC")
    return A, B, C, E
